"""The time-limited H2 norm, the error between two models, and their Gramians."""

import warnings
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.checks import MAX_DENSE_ORDER, Matrix, as_horizon, is_traced, require_x64
from tlmor_jax.compression.dense_model import SHARE, SMALL_ORDER, Compressed, DenseModel
from tlmor_jax.exchange import as_lti
from tlmor_jax.kernel import gramians as kernel
from tlmor_jax.kernel.gramians import Gramians
from tlmor_jax.measures.comparison import (
    feedthroughs_differ,
    matching_models,
    pair,
    require_in_range,
)
from tlmor_jax.response.dense import Dense, finite_horizon, standard_form
from tlmor_jax.response.response import Response
from tlmor_jax.runtime import ConvergenceWarning, numerics
from tlmor_jax.system import LTI, is_sparse

MEASURE_TOLERANCE = 1e-10
"""How closely a large model is compressed for `cost` and `h2_norm`, which have no error to aim at."""

_stand_ins: weakref.WeakKeyDictionary[LTI, tuple[float, Dense]] = weakref.WeakKeyDictionary()


def _stand_in(system: LTI, horizon: float, name: str) -> Dense:
    """A dense, well-scaled model with the response of `system`. It is kept, as `cost` is called in loops."""
    if _stand_ins.get(system, (None,))[0] != horizon:
        surrogate = DenseModel(system, horizon, name, MEASURE_TOLERANCE)
        if surrogate.is_compressed and (doubt := surrogate.doubt(10 * MEASURE_TOLERANCE / SHARE)):
            warnings.warn(doubt, ConvergenceWarning, stacklevel=5)
        span = finite_horizon(horizon, **{name: surrogate.model[0]})
        _stand_ins[system] = horizon, Response(surrogate.model, span, name).model
    return _stand_ins[system][1]


def _matrices(system: LTI, horizon: Matrix, name: str, compress: bool) -> Dense:
    """(E⁻¹A, E⁻¹B, C) for the kernel, with everything checked that is not being traced."""
    if is_traced(system):
        A, B, C, E = system.A, system.B, system.C, system.E
        if E is None:
            return A, B, C
        rows = abs(jax.lax.stop_gradient(E)).max(axis=1, keepdims=True)
        solved = jnp.linalg.solve(E / rows, jnp.hstack([A, B]) / rows)
        return solved[:, : system.order], solved[:, system.order :], C
    if compress and not is_traced(horizon):
        return _stand_in(system, horizon, name)
    if system.order > (SMALL_ORDER if compress else MAX_DENSE_ORDER) and is_sparse(system):
        cause = "a traced horizon needs" if compress else "its Gramians need"
        raise ValueError(
            f"{name} is sparse with {system.order} states, and {cause} dense matrices of that order. "
            f"Pass compress({name}, horizon) for the longest horizon instead."
        )
    model = standard_form(system.A, system.B, system.C, system.E)
    if not is_traced(horizon):
        finite_horizon(horizon, **{name: model[0]})
    return model


def _evaluate(function: Callable[..., Any], systems: dict[str, LTI], horizon: Matrix, compress: bool) -> Any:
    """Run a kernel function. Outside JAX's transformations, its result is checked and comes as NumPy."""
    if not is_traced(horizon):
        horizon = as_horizon(horizon)
    elif jnp.ndim(horizon):
        raise ValueError(f"horizon must be one number, but its shape is {jnp.shape(horizon)}. Use jax.vmap.")
    traced = is_traced(systems, horizon)
    if traced:
        require_x64()
    with numerics():
        models = [_matrices(system, horizon, name, compress) for name, system in systems.items()]
        for system in systems.values():
            if isinstance(system, Compressed) and is_traced(horizon):
                horizon = jnp.where(horizon > system.horizon, jnp.nan, horizon)
        if traced:
            return function(*models, jnp.asarray(horizon, float))
        with jax.core.eval_context():
            result = jax.tree.map(lambda x: np.array(x)[()], function(*models, np.float64(horizon)))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise ValueError(
            f"On the horizon {horizon:g}, the squared response of fom or rom is past the range or the "
            "precision of float64, or ‖A‖ · horizon is past 1e19. Choose a shorter horizon."
        )
    return result


def cost(fom: Any, rom: Any, horizon: Matrix) -> Matrix:
    """The squared time-limited H2 error, by the paper's Gramian formula.

        ∫₀ᵀ ‖h(t) − ĥ(t)‖² dt = tr(C P Cᵀ) + tr(Ĉ P̂ Ĉᵀ) − 2 tr(C P₂ Ĉᵀ)

    It works under `jit`, `grad`, `jvp`, `hessian` and `vmap`, in `rom`, a dense `fom` and `horizon`. Traced
    values cannot raise an error: where an ordinary call would, the cost is inf and its derivatives are
    meaningless. The terms cancel, so below a relative error of 1e-7 the result is rounding noise;
    `h2_error` is not.

    Args:
        fom: The full model. To make a loop fast, pass `compress(fom, horizon)`.
        rom: The reduced model.
        horizon: T, or `math.inf` if both models are stable.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.cost(tl.LTI(0, 1, 3), tl.LTI(0, 1, 1), horizon=2):.6f}")  # ∫₀² (3 − 1)² dt
        8.000000
    """
    fom, rom = matching_models(fom, rom)
    value = _evaluate(kernel.cost, {"fom": fom, "rom": rom}, horizon, compress=True)
    return jnp.where(feedthroughs_differ(fom, rom), jnp.inf, value) if is_traced(fom._D, rom._D) else value


def gramians(fom: Any, rom: Any, horizon: Matrix) -> Gramians:
    """The paper's six time-limited Gramians: `.P`, `.P2`, `.P_hat`, `.Q`, `.Q2` and `.Q_hat`.

    For instance P₂ = ∫₀ᵀ exp(At) B B̂ᵀ exp(Âᵀt) dt solves A P₂ + P₂ Âᵀ = −B B̂ᵀ + exp(AT) B B̂ᵀ exp(ÂᵀT).
    A model with E is read as (E⁻¹A, E⁻¹B, C). P and Q are dense and n × n. It can be traced as `cost` can.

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
    fom, rom = matching_models(fom, rom, same_feedthrough=False)
    return _evaluate(kernel.gramians, {"fom": fom, "rom": rom}, horizon, compress=False)


def h2_norm(system: Any, horizon: Matrix) -> Matrix:
    """The time-limited H2 norm, (∫₀ᵀ ‖C exp(At) B‖² dt)^½, with the Frobenius norm inside.

    D is left out, as its impulse has no finite norm. It can be traced as `cost` can.

    Args:
        system: The model.
        horizon: T, or `math.inf` for a stable model.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.h2_norm(tl.examples.heat(), horizon=1):.8e}")
        3.78667401e-04
    """
    system = as_lti(system, "system")
    if is_traced(system, horizon):
        return _evaluate(kernel.norm, {"system": system}, horizon, compress=True)
    horizon = as_horizon(horizon)
    with numerics(), np.errstate(over="ignore", invalid="ignore"):
        model = _stand_in(system, horizon, "system")
        norm = Response(model, finite_horizon(horizon, system=model[0]), "system").norm
    require_in_range("The response of system", norm)
    return np.float64(norm)


def h2_error(fom: Any, rom: Any, horizon: float, relative: bool = False) -> float:
    """The time-limited H2 error, (∫₀ᵀ ‖h(t) − ĥ(t)‖² dt)^½, free of cancellation.

    It comes from a square-root factor of both models' joint Gramian, and is right to 2 % down to a relative
    error of 1e-10. It bounds the outputs: max ‖y(t) − ŷ(t)‖ ≤ error · ‖u‖ on [0, T], with the L² norm of u.

    Args:
        fom: The full model.
        rom: The reduced model, from any tool.
        horizon: T, or `math.inf` if both models are stable.
        relative: Divide by the norm of `fom`.

    Example:
        >>> import tlmor_jax as tl
        >>> print(f"{tl.h2_error(tl.LTI(-1, 1, 1), tl.LTI(-1, 1, 1 + 1e-9), 1, relative=True):.3e}")
        1.000e-09
    """
    fom, rom = matching_models(fom, rom)
    with numerics():
        both = pair(fom, rom, as_horizon(horizon))
        return np.float64(both.relative_error() if relative else both.error)
