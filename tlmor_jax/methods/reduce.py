"""The best model that the library can find: good starts, then a search over the local minima."""

from functools import partial
from types import ModuleType
from typing import Any

from tlmor_jax.driver.algorithm import Algorithm
from tlmor_jax.driver.reformulations import reformulated
from tlmor_jax.driver.result import Result
from tlmor_jax.driver.run import run
from tlmor_jax.models.full_model import FullModel, as_full_model, criterion_for, horizon_for, order_for
from tlmor_jax.models.samples import Samples
from tlmor_jax.models.weighting import Weights
from tlmor_jax.optimize import on_models, on_samples
from tlmor_jax.optimize.newton.sensitivity import moved_minimum
from tlmor_jax.optimize.orders import Settings
from tlmor_jax.problem.problem import Problem
from tlmor_jax.problem.request import Outcome, Request, checked_margin
from tlmor_jax.runtime.arguments import as_count, as_positive
from tlmor_jax.structures.by_name import structure_for
from tlmor_jax.structures.interface import Structure
from tlmor_jax.structures.reduction import solve_structured


def reduce(
    fom: Any,
    order: int | None = None,
    *,
    horizon: float | None = None,
    tol: float | None = None,
    stable: bool = False,
    seed: int = 0,
    margin: float = 0.0,
    effort: float = 1.0,
    match: str | None = None,
    dc_gain: bool = False,
    x0: Any = None,
    structure: str | None = None,
    input_weights: Any = None,
    output_weights: Any = None,
) -> Result:
    """The model with the least error ∫₀ᵀ ‖h(t) − ĥ(t)‖² dt that the library can find. Use it when in doubt.

    It descends from TL-BT and TL-IRKA models, and is never worse than those starts. Then it moves poles to
    where the remaining error is, descends again, and keeps the best minimum. That minimum meets the paper's
    optimality conditions to rounding, and `.lower_bound` says how much better any model could be.

    The best model often has unstable poles, and is then valid on [0, T] only. Ctrl-C raises `Interrupted`.
    With an `order` it works under `jit` and `vmap`. It has derivatives in `fom`, `horizon`, `x0` and the
    weights.

    With `Samples` the error is their weighted sum, and the poles are kept to those that their grid resolves.
    The result has their estimated `.noise`, but no lower bound, and the call cannot be traced.

    Args:
        fom: The full model, or `Samples` of its response.
        order: The reduced order. If the response needs fewer states, the exact smaller model is returned.
            With `tol`, it is the highest order to try.
        horizon: T, or `math.inf` for a stable model. For samples it is by default their last time.
        tol: Return the least order found whose relative error is at most this.
        stable: Keep every pole stable. That does not make the model valid past T: see `.extended_error`.
        seed: The same seed gives the same search.
        margin: With `stable`, every pole decays at least as fast as exp(−margin · t).
        effort: How long to search beyond the starting models. Twice the effort searches about twice as long.
        match: The response to match: "impulse", the default, or "step", for which the method chooses `rom.D`.
            Samples set it themselves.
        dc_gain: With `match="step"`, keep the steady state exactly. It implies `stable=True`.
        x0: Also follow the free response from this state, or from each column. `.x0` has the reduced states.
            In discrete time the errors then run over one more sample, to cover y[0] … y[N].
        structure: What the model must be, in continuous time: "passive", "second_order" for masses, dampers
            and springs, or "rc" for resistors and capacitors. `.params` then has its matrices, and
            `.free_error` the error without the structure. It cannot be traced, or go with `dc_gain` or `x0`.
        input_weights: A positive number for each input, or "equal" to give each input's response the norm 1.
            The errors, the lower bound and `tol` are then those of the weighted response,
            diag(output_weights) · h · diag(input_weights). `.rom` stays in the units of `fom`.
        output_weights: The same for the outputs. Use "equal" if they are in different units.

    Example:
        >>> import tlmor_jax as tl
        >>> result = tl.reduce(tl.examples.heat(), order=5, horizon=1)
        >>> print(f"{result.relative_error:.4e}", max(result.optimality) < 1e-7)
        2.3061e-04 True
    """
    fom = as_full_model(fom)
    horizon = horizon_for(fom, horizon)
    criterion = criterion_for(fom, match)
    if order is None and tol is None:
        raise ValueError("reduce needs an order, or a tol for the relative error, or both.")
    if dc_gain not in (True, False):
        raise ValueError(f"dc_gain must be True or False, but it is {dc_gain!r}.")
    settings = Settings(as_positive("effort", effort), as_count("seed", seed, least=0), criterion)
    asked = Request(
        method="reduce",
        fom=fom,
        order=_highest_order(fom) if order is None else order_for(fom, order),
        horizon=horizon,
        criterion=criterion,
        tol=None if tol is None else as_positive("tol", tol),
        margin=checked_margin(stable or dc_gain, margin),
        structure=structure,
    )
    weights = Weights.checked(fom, input_weights, output_weights)
    kind = None if structure is None else structure_for(asked, weights, dc_gain=dc_gain, x0=x0 is not None)
    request, restore = reformulated(asked, weights, dc_gain, x0)
    return run(fom, request, _algorithm(request, kind, settings), restore)


def _highest_order(fom: FullModel) -> int:
    """The order up to which a search for `tol` may go if the user gave none."""
    return fom.values.size if isinstance(fom, Samples) else fom.order


def _algorithm(request: Request, structure: type[Structure] | None, settings: Settings) -> Algorithm:
    """The search for the request's kind of full model, among the models of `structure` if there is one."""
    search: ModuleType
    if isinstance(request.fom, Samples):
        search = on_samples
    else:
        search = on_models
        on_models.prepare_if_traced(request)

    def free_optimum(problem: Any, order: int | None) -> Outcome:
        """The best model with no structure of this order, or with None, of the least order that meets tol."""
        if order is None:
            return search.least_order(problem, request.tol, request.order, settings)
        return search.best_of_order(problem, order, settings)

    def solver(problem: Problem, _: object) -> Outcome:
        if structure:
            return solve_structured(structure, request, problem, free_optimum, settings)
        return free_optimum(problem, request.order if request.tol is None else None)

    find_response = partial(on_models.response_to_search, request)
    return Algorithm(solver, moved_minimum, find_response=find_response, has_lower_bound=True)
