"""The time-limited H2 norm, the error between two models, and their Gramians."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from tlmor_jax.analysis.comparison import (
    compare,
    differ_by_impulses,
    matching_models,
    paired_models,
    require_in_range,
)
from tlmor_jax.analysis.misfit import Misfit, weighted_norm
from tlmor_jax.analysis.six_gramians import checked_gramians, traced_gramians
from tlmor_jax.compression.adjoint.derivative import Span, with_sparse_derivative
from tlmor_jax.compression.response_of import close_response
from tlmor_jax.compression.traceable import stored_response, traceable_model, traceable_time
from tlmor_jax.kernel import gramians as kernel
from tlmor_jax.kernel.arrays import Matrix, frozen, varying_alike
from tlmor_jax.kernel.criterion import IMPULSE, Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.distance import error_and_norm
from tlmor_jax.kernel.gramians import Gramians
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.full_model import as_full_model, criterion_for, horizon_for
from tlmor_jax.models.host_calls import ordinary_call
from tlmor_jax.models.lti import LTI, is_traced_sparse
from tlmor_jax.models.samples import Samples, counted_until
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.interface import warn_if_uncertain
from tlmor_jax.runtime.arguments import as_traceable_horizon
from tlmor_jax.runtime.settings import is_traced, numerics
from tlmor_jax.runtime.tracing import with_derivative


def _evaluate(
    function: Callable[..., Any], systems: dict[str, LTI], horizon: Matrix, criterion: Criterion
) -> Any:
    """Run a kernel function on the response models of one or two `systems`, and on their time base.

    The keys of `systems` are their names in error messages. The result is inf for two traced systems whose
    responses differ by Dirac impulses.
    """
    horizon = as_traceable_horizon(horizon)
    first, *others = systems.values()
    with numerics(systems, horizon):
        time = traceable_time(first, horizon, criterion)
        models = [traceable_model(system, horizon, criterion, name) for name, system in systems.items()]
        value = _run_kernel(function, models, time, horizon)
        if others and is_traced(systems, horizon):
            return jnp.where(differ_by_impulses(first, others[0], criterion), jnp.inf, value)
    return value


def _evaluate_sparse(
    name: str,
    ordinary: Callable[..., Any],
    function: Callable[..., Any],
    systems: dict[str, LTI],
    horizon: Matrix,
    criterion: Criterion,
) -> Matrix:
    """`_evaluate` if one of the `systems` is traced and sparse.

    The value is that of the `ordinary` call on the systems and the horizon, which the log calls `name`. The
    kernel's `function` gives only its derivative.
    """
    with numerics(systems, horizon):
        sparse_role, sparse = next(item for item in systems.items() if is_traced_sparse(item[1]))
        time = traceable_time(sparse, horizon, criterion)
        models = [
            None if role == sparse_role else traceable_model(system, horizon, criterion, role)
            for role, system in systems.items()
        ]
        value = ordinary_call(name, ordinary, np.inf, *systems.values(), horizon)
        dense, span = Partial(with_dense_model, Partial(function)), Span(horizon, criterion)
        return with_sparse_derivative(name, value, dense, sparse, span, models, time, criterion)


def with_dense_model(
    function: Callable[..., Any],
    model: Dense,
    D: Matrix,
    models: list[Dense | None],
    time: TimeBase,
    criterion: Criterion,
) -> Any:
    """A kernel `function` of the response `models`, with that of `model` and D in place of the None."""
    return function(*(other or criterion.response_model(model, D) for other in models), time)


def _run_kernel(function: Callable[..., Any], models: list[Dense], time: TimeBase, horizon: Matrix) -> Any:
    """`function(*models, time)`. Untraced, it returns NumPy arrays, and an overflow raises an error.

    The user's `horizon` serves only the error message.
    """
    time = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), time)
    if is_traced(models, time):
        return function(*varying_alike((*models, time)))
    with jax.core.eval_context():  # compute at once, even if the caller is inside `jit`
        result = jax.tree.map(lambda x: np.array(x)[()], function(*models, time))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise ValueError(
            f"On the horizon {horizon:g}, the squared response of fom or rom is past the range or the "
            "precision of float64, or ‖A‖ · horizon is past 1e19. Choose a shorter horizon."
        )
    return result


def cost(fom: Any, rom: Any, horizon: Matrix | None = None, *, match: str | None = None) -> Matrix:
    """The squared time-limited H2 error, by the paper's Gramian formula.

        ∫₀ᵀ ‖h(t) − ĥ(t)‖² dt = tr(C P Cᵀ) + tr(Ĉ P̂ Ĉᵀ) − 2 tr(C P₂ Ĉᵀ)

    It works under `jit`, `grad`, `jvp`, `hessian` and `vmap`, in `rom`, `fom` and `horizon`. A traced sparse
    model of more than 512 states has first derivatives only. Traced values cannot raise an error: where an
    ordinary call would, the cost is inf and its derivatives are meaningless. The terms cancel, so below a
    relative error of 1e-7 a traced result is rounding noise; `h2_error` is not. An ordinary call notices
    that, and then uses the Gramians' square roots instead.

    Args:
        fom: The full model. If only `rom` is traced, `fom` is compressed and tr(C P Cᵀ) is found once.
            With `Samples`, which may be traced too, the cost is their weighted sum of squares.
        rom: The reduced model.
        horizon: T, or `math.inf` if both models are stable. For samples it is by default their last time.
        match: Compare the "impulse" responses (the default), or the "step" responses with their D. Samples
            set it themselves.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.cost(tl.LTI(0, 1, 3), tl.LTI(0, 1, 1), horizon=2):.6f}")  # ∫₀² (3 − 1)² dt
        8.000000
    """
    fom = as_full_model(fom)
    horizon, criterion = horizon_for(fom, horizon), criterion_for(fom, match)
    if isinstance(fom, Samples):
        return Misfit.of(fom, rom, horizon).cost
    fom, rom = matching_models(fom, rom, criterion)
    horizon = as_traceable_horizon(horizon)
    if not is_traced(fom, rom, horizon):
        return _plain_cost(fom, rom, horizon, criterion)
    systems = {"fom": fom, "rom": rom}
    if is_traced_sparse(fom) or is_traced_sparse(rom):
        ordinary = partial(cost, match=criterion.name)
        return _evaluate_sparse("cost", ordinary, kernel.cost, systems, horizon, criterion)
    if not is_traced(fom, horizon) and horizon < math.inf:
        return _cost_against_constant(fom, rom, horizon, criterion)
    return _evaluate(kernel.cost, systems, horizon, criterion)


def _plain_cost(fom: LTI, rom: LTI, horizon: float, criterion: Criterion) -> np.float64:
    """`cost` where nothing is traced: by the trace formula or, if its terms cancel, by square roots."""
    with numerics():
        time = traceable_time(fom, horizon, criterion)
        full = traceable_model(fom, horizon, criterion, "fom")
        reduced = traceable_model(rom, horizon, criterion, "rom")
        value, is_accurate = _run_kernel(kernel.cost_and_accuracy, [full, reduced], time, horizon)
        return value if is_accurate else np.square(DenseResponse.of(full, time, "fom").error(reduced))


def _cost_against_constant(fom: LTI, rom: LTI, horizon: float, criterion: Criterion) -> jax.Array:
    """`cost` where only `rom` is traced. All that depends on `fom` alone is found once, on the host."""
    with numerics(rom):
        full, squared_norm = stored_response(fom, horizon, criterion)
        reduced = traceable_model(rom, horizon, criterion, "rom")
        value = kernel.cost_against(*varying_alike((full, squared_norm, reduced)))
        return jnp.where(differ_by_impulses(fom, rom, criterion), jnp.inf, value)


def gramians(fom: Any, rom: Any, horizon: Matrix) -> Gramians:
    """The paper's six time-limited Gramians: `.P`, `.P2`, `.P_hat`, `.Q`, `.Q2` and `.Q_hat`.

    For instance P₂ = ∫₀ᵀ exp(At) B B̂ᵀ exp(Âᵀt) dt solves A P₂ + P₂ Âᵀ = −B B̂ᵀ + exp(AT) B B̂ᵀ exp(ÂᵀT).
    A model with E is read as (E⁻¹A, E⁻¹B, C). P and Q are dense and n × n.

    It can be traced as `cost` can. If nothing is traced, the responses of the states are compared with direct
    solves. A `ConvergenceWarning` says if they disagree, or if C P Cᵀ or Bᵀ Q B cancels and loses its digits.

    Args:
        fom: The full model.
        rom: The reduced model.
        horizon: T, or `math.inf` if both models are stable.

    Example:
        >>> import tlmor_jax as tl
        >>> G = tl.gramians(tl.examples.heat(), tl.LTI(-1, 1, 1), horizon=1)
        >>> G.P2.shape, G.Q2.shape
        ((200, 1), (1, 200))
    """
    fom, rom = paired_models(fom, rom)
    horizon = as_traceable_horizon(horizon)
    with numerics(fom, rom, horizon):
        if is_traced(fom, rom, horizon):
            return traced_gramians(fom, rom, horizon)
        return checked_gramians(fom, rom, horizon)


def h2_norm(system: Any, horizon: Matrix | None = None) -> Matrix:
    """The time-limited H2 norm, (∫₀ᵀ ‖C exp(At) B‖² dt)^½, with the Frobenius norm inside.

    In discrete time it is (Σ ‖C Aᵏ⁻¹B‖²)^½ over k = 1 … N. D is left out, as the methods keep it and it is no
    part of their errors. In continuous time its impulse has no finite norm. In discrete time it is the sample
    at k = 0, which python-control and pyMOR count: their norm is
    `np.hypot(h2_norm(system, math.inf), np.linalg.norm(system.D))`.

    It can be traced as `cost` can. If it is not traced, the response is compared with direct solves, and a
    `ConvergenceWarning` says if they disagree.

    Args:
        system: The model. Or `Samples`, whose norm is the root of their weighted sum of squares.
        horizon: T, or `math.inf` for a stable model. For samples it is by default their last time.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.h2_norm(tl.examples.heat(), horizon=1):.8e}")
        3.78667401e-04
    """
    system = as_full_model(system, "system")
    horizon = horizon_for(system, horizon)
    if isinstance(system, Samples):
        _, weights, values = counted_until(system, horizon)
        return weighted_norm(weights, values)
    if is_traced_sparse(system):
        return _evaluate_sparse("h2_norm", h2_norm, kernel.norm, {"system": system}, horizon, IMPULSE)
    if is_traced(system, horizon):
        return _evaluate(kernel.norm, {"system": system}, horizon, IMPULSE)
    with numerics(), np.errstate(over="ignore", invalid="ignore"):
        response = close_response(system, horizon, IMPULSE, "system")
        require_in_range("The response of system", response.norm)
    warn_if_uncertain(response)
    return np.float64(response.norm)


def h2_error(
    fom: Any, rom: Any, horizon: Matrix | None = None, relative: bool = False, *, match: str | None = None
) -> Matrix:
    """The time-limited H2 error, (∫₀ᵀ ‖h(t) − ĥ(t)‖² dt)^½, free of cancellation.

    It comes from a square-root factor of both models' joint Gramian, and is right to 2 % down to a relative
    error of 1e-10. It bounds the outputs: max ‖y(t) − ŷ(t)‖ ≤ error · ‖u‖ on [0, T], with the L² norm of u.
    It can be traced as `cost` can, but has first derivatives only.

    Args:
        fom: The full model. Or `Samples`: the error is then the root of the weighted sum of squared
            residuals, which gives no output bound.
        rom: The reduced model, from any tool.
        horizon: T, or `math.inf` if both models are stable. For samples it is by default their last time.
        relative: Divide by the norm of the response of `fom`.
        match: Compare the "impulse" responses (the default), or the "step" responses with their D, which may
            differ. A step's error bounds the outputs with u′ in place of u, if u(0) = 0. Samples set it.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.h2_error(tl.LTI(-1, 1, 1), tl.LTI(-1, 1, 1 + 1e-9), 1, relative=True):.3e}")
        1.000e-09
    """
    fom = as_full_model(fom)
    horizon, criterion = horizon_for(fom, horizon), criterion_for(fom, match)
    if isinstance(fom, Samples):
        misfit = Misfit.of(fom, rom, horizon)
        return misfit.relative_error if relative else misfit.error
    fom, rom = matching_models(fom, rom, criterion)
    systems, error_of = {"fom": fom, "rom": rom}, _relative_error if relative else _absolute_error

    def traced(*arguments: Any) -> jax.Array:
        value = error_of(*frozen(arguments))
        return with_derivative(value, lambda x, _: error_of(*x), jax.tree.map(jnp.asarray, arguments))

    if is_traced_sparse(fom) or is_traced_sparse(rom):
        ordinary = partial(h2_error, relative=relative, match=criterion.name)
        return _evaluate_sparse("h2_error", ordinary, error_of, systems, horizon, criterion)
    if is_traced(fom, rom, horizon):
        return _evaluate(traced, systems, horizon, criterion)
    with numerics():
        both = compare(fom, rom, horizon, criterion)
        return np.float64(both.relative_error() if relative else both.error)


def _absolute_error(fom: Dense, rom: Dense, time: TimeBase) -> jax.Array:
    """The error between two traced response models, or inf where it cannot be computed."""
    error, _ = error_and_norm(fom, rom, time)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _relative_error(fom: Dense, rom: Dense, time: TimeBase) -> jax.Array:
    """The `_absolute_error` over the norm of `fom`."""
    error, norm = error_and_norm(fom, rom, time)
    return jnp.where(jnp.isnan(error / norm), jnp.inf, error / norm)
