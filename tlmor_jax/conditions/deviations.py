"""By how much a fixed point of TL-IRKA misses each condition: the paper's second theorem."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from tlmor_jax.checks import as_horizon
from tlmor_jax.conditions.diagonal import Diagonal, diagonal
from tlmor_jax.conditions.wilson import NEAR_OPTIMUM
from tlmor_jax.kernel.exponential import double
from tlmor_jax.measures.comparison import compare, matching_models, require_in_range
from tlmor_jax.response.dense import norm, standard_form
from tlmor_jax.runtime import numerics

FIXED_POINT = 1e-4
"""The theorem is not applied if one more step would move the poles or the transfer function this much."""


class Deviations(NamedTuple):
    """Left minus right side of each condition, at each of the r poles. All are complex.

    They scale with the eigenvectors, so the diagonal form that they belong to comes with them.
    """

    E_c: np.ndarray  # outputs × r: the paper's E_c is its columns, stacked
    E_b: np.ndarray  # r × inputs: likewise
    E_lambda: np.ndarray  # r: of the Kronecker form, so the cost's derivative in λᵢ is −2 E_lambda[i]
    poles: np.ndarray
    B_tilde: np.ndarray  # r × inputs
    C_tilde: np.ndarray  # outputs × r


def _resolve(M: np.ndarray, X: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Column i is (M + λᵢ)⁻¹ X[:, i]."""
    columns = [np.linalg.solve(M + pole * np.eye(len(M)), x) for pole, x in zip(poles, X.T, strict=True)]
    return np.stack(columns, axis=1)


def _require_fixed_point(form: Diagonal, stepped: Diagonal, horizon: float) -> None:
    """Refuse a model that a step of TL-IRKA changes. With one input and output, its poles do not tell."""
    distance = abs(stepped.poles[:, None] - form.poles) / (abs(form.poles) + 1 / horizon)
    points = (abs(form.poles) + 1 / horizon) * 2 * np.exp(1j)  # on each pole's own time scale
    before, after = (
        np.einsum("pi,ki,im->kpm", C, points[:, None] / (points[:, None] - poles), B)
        for poles, B, C in (form, stepped)
    )
    moved = distance[scipy.optimize.linear_sum_assignment(distance)].max()
    if not (moved <= FIXED_POINT and norm(after - before) <= FIXED_POINT * norm(before)):
        raise ValueError(
            "rom is not a fixed point of TL-IRKA on this horizon, so the theorem does not apply. "
            "Use optimality for any other model."
        )


def deviations(fom: Any, rom: Any, horizon: float) -> Deviations:
    """The terms E_c, E_b and E_λ by which a TL-IRKA model misses the optimality conditions.

    They come from the theorem's formulas, such as

        E_c[:, i] = Ĉ (Â + λᵢ)⁻¹ (WᵀV)⁻¹ Wᵀ (exp(AΠT) − exp(AT)) B b̃ᵢ exp(λᵢT),    Π = V (WᵀV)⁻¹ Wᵀ,

    and so are small when the projection Π leaves the state at time T nearly unchanged.

    Args:
        fom: The full model.
        rom: A fixed point of TL-IRKA on this horizon: `tl_irka(fom, order, horizon).rom`.
        horizon: T.

    Example:
        >>> import tlmor_jax as tl
        >>> fom = tl.examples.heat()
        >>> tl.deviations(fom, tl.tl_irka(fom, 5, 1).rom, 1).E_c.shape
        (1, 5)
    """
    fom, rom = matching_models(fom, rom)
    with numerics(), np.errstate(over="ignore", invalid="ignore"):
        full = compare(fom, rom, as_horizon(horizon), NEAR_OPTIMUM).full
        (A, B, C), T, I = full.model, full.horizon, np.eye(len(full.A))
        if full.is_zero:
            raise ValueError("The response of fom is zero, so TL-IRKA has no fixed point.")
        poles, B_tilde, C_tilde = form = diagonal(standard_form(rom.A, rom.B, rom.C, rom.E))
        flow, growth = I + double(full.step(1)), np.exp(poles * T)
        resolve = functools.partial(_resolve, poles=poles)
        try:
            final_state, final_output = flow @ B @ B_tilde.T * growth, flow.T @ C.T @ C_tilde * growth
            P2, Q2 = resolve(A, final_state - B @ B_tilde.T), resolve(A.T, final_output - C.T @ C_tilde)
            V, W = np.linalg.qr(P2)[0], np.linalg.qr(Q2)[0]
            left = np.linalg.solve(W.T @ V, W.T)
            A_hat, B_hat, C_hat = left @ A @ V, left @ B, C @ V
            moved, X = np.linalg.eig(A_hat)
            _require_fixed_point(form, Diagonal(moved, np.linalg.solve(X, B_hat), C_hat @ X), T)
            flow_hat = X * np.exp(moved * T) @ np.linalg.inv(X)
            # exp(ÂT) B̂ = (WᵀV)⁻¹ Wᵀ exp(AΠT) B, and Ĉ exp(ÂT) = C exp(ΠAT) V.
            state_gap = flow_hat @ B_hat @ B_tilde.T * growth - left @ final_state
            output_gap = flow_hat.T @ C_hat.T @ C_tilde * growth - V.T @ final_output
            once = resolve(A_hat, state_gap)
            first = C_hat.T @ C_tilde * resolve(A_hat, once - T * state_gap)
            inner = P2 - T * final_state
            second = final_output * (V @ resolve(A_hat, left @ inner) - resolve(A, inner))
            E_b = resolve(A_hat.T, output_gap).T @ B_hat
        except np.linalg.LinAlgError:
            raise ValueError(
                "The theorem's inverses do not exist: a pole of rom mirrors a pole of fom or of rom, or "
                "WᵀV is singular. Use optimality, which needs none of them."
            ) from None
        terms = C_hat @ once, E_b, first.sum(0) + second.sum(0)
    require_in_range("The deviation of rom", *terms)
    return Deviations(*terms, *form)
