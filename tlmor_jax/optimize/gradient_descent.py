"""Gradient descent on the cost with an optax optimizer, in a compiled loop."""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.driver.model_problem import ModelProblem, TracedProblem
from tlmor_jax.driver.request import Outcome
from tlmor_jax.kernel.arrays import Matrix, select, while_loop
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.gramians import gramians, trace_formula
from tlmor_jax.kernel.moments import mean_error
from tlmor_jax.kernel.propagators import SPARE_LEVELS, Propagators, propagators
from tlmor_jax.kernel.status import STATUSES, Status, first_status
from tlmor_jax.models.lti import LTI
from tlmor_jax.runtime.programs import Compiled, compiled
from tlmor_jax.runtime.settings import jax_settings

FLAT = 1e-4
"""The descent has converged when ‖gradient‖ · ‖model‖ is below this share of the cost."""

STALL_STEPS = 300
"""Steps with no new best after which the optimizer has stalled. Adam can overshoot for a hundred or more."""

STEPS_PER_CALL = 50
"""The steps in one call from the host. Between calls it hears Ctrl-C."""


class _State(NamedTuple):
    rom: LTI
    memory: Any  # the optimizer's state
    best: LTI
    best_cost: Matrix
    idle: Matrix  # steps since the best
    flat: Matrix  # whether the gradient at the best was within the tolerance

    @property
    def going(self) -> Matrix:
        return ~self.flat & (self.idle < STALL_STEPS)

    @property
    def status(self) -> Matrix:
        """The `Status.code`. The zero model is flat too, but it is a saddle and no minimum."""
        minimum = self.flat & (self.best_cost < 1 - FLAT)
        return first_status({Status.CONVERGED: minimum, Status.MAX_STEPS: self.going}, Status.STALLED.code)


def _start(optimizer: Any, rom: Dense) -> _State:
    model = LTI.tree_unflatten(None, (*rom, None, None))
    return _State(model, optimizer.init(model), model, np.float64(np.inf), np.int64(0), np.False_)


def _cost(full: Propagators, criterion: Criterion, rom: LTI) -> jax.Array:
    """The squared relative error, with the best D̂. It is inf for a model that is far too fast."""
    model = Dense(rom.A, rom.B, rom.C)
    reduced = propagators(criterion.response_model(model), full.time)
    cost = trace_formula(1.0, full.C, reduced.C, *gramians(full, reduced, ["P2", "P_hat"]))
    return cost - (criterion.best_constant(model, partial(mean_error, full)) ** 2).sum()


def _length(tree: LTI) -> jax.Array:
    return jnp.sqrt(sum((leaf**2).sum() for leaf in jax.tree.leaves(tree)))


def _step(optimizer: Any, objective: Callable[[LTI], jax.Array], old: _State) -> tuple[_State, jax.Array]:
    import optax

    value, gradient = jax.value_and_grad(objective)(old.rom)
    update = optax.with_extra_args_support(optimizer).update
    updates, memory = update(gradient, old.memory, old.rom, value=value, grad=gradient, value_fn=objective)
    better = value < old.best_cost
    return _State(
        rom=optax.apply_updates(old.rom, updates),
        memory=memory,
        best=select(better, old.rom, old.best),
        best_cost=jnp.fmin(value, old.best_cost),
        idle=jnp.where(better, 0, jnp.where(jnp.isfinite(value), old.idle + 1, STALL_STEPS)),
        flat=better & (_length(gradient) * _length(old.rom) <= FLAT * value),
    ), value


def _loop(
    optimizer: Any, room: int, criterion: Criterion, full: Propagators, start: _State, max_steps: Matrix
) -> Any:
    """The state after at most `room` steps, their number, and the relative error before each."""

    def advance(carry: Any) -> Any:
        state, steps, errors = carry
        state, cost = _step(optimizer, functools.partial(_cost, full, criterion), state)
        return state, steps + 1, errors.at[steps].set(abs(cost) ** 0.5)

    limit, carry = jnp.minimum(max_steps, room), (start, jnp.zeros((), int), jnp.full(room, jnp.nan))
    return while_loop(lambda carry: carry[0].going & (carry[1] < limit), advance, carry)


@functools.lru_cache(maxsize=16)
def _program(optimizer: Any, criterion: Criterion) -> Compiled[Any]:
    return compiled(functools.partial(_loop, optimizer, STEPS_PER_CALL, criterion))


def check(optimizer: Any) -> None:
    """Refuse what is no optax optimizer, or one that cannot step a model from its gradient and cost."""
    if not all(hasattr(optimizer, name) for name in ("init", "update")):
        raise ValueError(
            f"optimizer must be an optax optimizer, such as optax.lbfgs(), but it is {optimizer!r}."
        )
    if "lookahead" in getattr(optimizer.init, "__qualname__", ""):
        raise ValueError(
            "optax.lookahead keeps two sets of parameters, and minimize has one. Pass its inner optimizer."
        )
    try:
        with jax_settings():
            jax.eval_shape(
                lambda rom: _step(optimizer, _length, _start(optimizer, rom))[1], Dense(*np.ones((3, 2, 2)))
            )
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            "optimizer needs more than the model, its gradient and its cost, as optax.contrib.sophia does "
            f"({error}). Choose another, or write your own loop around cost."
        ) from error


def descend(problem: ModelProblem, start: Dense, optimizer: Any, max_steps: int) -> Outcome:
    """Step until the gradient is flat, or there is no more gain."""
    if not math.isfinite(problem.error(start)):
        raise ValueError(
            "init has no finite error on this horizon: it overflows, or is unstable on an infinite one."
        )
    program = _program(optimizer, problem.criterion.in_units())
    spare = SPARE_LEVELS + max(int(problem.time.levels(start.A)) - problem.realisation.levels, 0)
    full, errors = program.keep(problem.realisation.parts(1, spare)[0]), np.zeros(0)
    with jax.core.eval_context():
        state = _start(optimizer, start)
    while len(errors) < max_steps and state.going:
        state, steps, more = program(full, state, max_steps - len(errors))
        errors, best = np.r_[errors, more[:steps]], Dense(state.best.A, state.best.B, state.best.C)
        problem.offer(Outcome(best, Status.MAX_STEPS, len(errors)), math.sqrt(abs(state.best_cost)))
        problem.progress.fraction = len(errors) / max_steps
    best = min(start, best, Dense(state.rom.A, state.rom.B, state.rom.C), key=problem.error)
    history = *errors[np.isfinite(errors)], problem.error(best)
    return Outcome(best, STATUSES[state.status], len(errors), history)


@functools.partial(jax.jit, static_argnames=("optimizer", "max_steps"))
def traced_descent(problem: TracedProblem, start: Dense, optimizer: Any, max_steps: int) -> Outcome:
    """The descent of `descend` in one program, with no call to the host."""
    full, criterion = problem.full, problem.criterion
    state, steps, errors = _loop(optimizer, max_steps, criterion, full, _start(optimizer, start), max_steps)
    best = select(_cost(full, criterion, state.rom) < state.best_cost, state.rom, state.best)
    return Outcome(Dense(best.A, best.B, best.C), state.status, steps, errors)
