"""The DC gain G(0), and the transient that leads to it. In discrete time s is z − 1.

The steady state F solves −A F = B. If A is singular, G(0) is still finite as long as no input reaches the
poles at 0 or no output sees them, as with the strain of a free structure. Then G(0) = C F for the sum
F = X₀ + X₁ + … of the Taylor series about a small s = σ:

    X₀ = (σE − A)⁻¹B,    Xₖ₊₁ = σ (σE − A)⁻¹E Xₖ

In C Xₖ the hidden poles cancel, and any other pole λ shrinks by σ / (σ − λ) with each term. So the series
converges if σ is well below the slowest pole that is not hidden, and never if such a pole is 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from tlmor_jax.kernel import linalg
from tlmor_jax.kernel.arrays import Matrix, iterates
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import ENTRY_ERROR
from tlmor_jax.linalg.resolvent import Resolvent, resolvent_of
from tlmor_jax.linalg.scaling import has_zero_eigenvalue
from tlmor_jax.models.dense_form import dense_form, proper_model
from tlmor_jax.models.lti import LTI, checked
from tlmor_jax.models.transfer import corner_states, low_pass_filtered, proper_value, sparse_pencil
from tlmor_jax.runtime.settings import is_traced
from tlmor_jax.runtime.tracing import log_failure, on_host

MAX_DC_GAIN_ERROR = 1e-6
"""If A is singular, a DC gain that rounding may change by a larger fraction is not known to be finite."""

DC_GAIN_SHIFTS = 2.0 ** np.arange(-40, 11, 5)
"""The shifts σ to try, in units of a typical rate of the model. A larger σ suffers less from rounding."""

MAX_DC_GAIN_TERMS = 24
"""The most terms of the series to sum. They suffice if σ is below about a quarter of the slowest pole."""


class _SeriesSum(NamedTuple):
    """The sum F = X₀ + X₁ + … of the series about one shift σ.

    Attributes:
        shift: σ.
        terms: The number of terms that were summed.
        F: Their sum.
        error: The rounding error of C F, relative to the largest partial sum.
        converged: Whether the last two terms changed C F by no more than rounding.
    """

    shift: float
    terms: int
    F: np.ndarray
    error: float
    converged: bool


def _sum_series(resolvent: Resolvent, B: np.ndarray, C: np.ndarray, shift: float) -> _SeriesSum:
    """Sum the series about `shift`, until two terms in a row are only rounding or the terms run out."""
    A, E = resolvent.A, resolvent.E
    observed = abs(resolvent.at(shift).solve(C.T, True).T)  # |C (σE − A)⁻¹|
    weights = observed @ (abs(A) + shift * abs(E)) + abs(C)  # the effect of a relative error in each state
    F = X = resolvent.solve(shift, B)
    size = abs(C @ F).max()
    terms = 1
    negligible_terms = 0
    while terms < MAX_DC_GAIN_TERMS and negligible_terms < 2:
        X = shift * resolvent.solve(shift, E @ X)
        F = F + X
        terms += 1
        rounding = ENTRY_ERROR * weights @ abs(F)
        size = max(size, abs(C @ F).max())
        negligible_terms = negligible_terms + 1 if (abs(C @ X) <= rounding).all() else 0
    error = rounding.max() / size if rounding.any() else 0.0
    return _SeriesSum(shift, terms, F, error, converged=negligible_terms == 2)


def _typical_rate(A: Matrix, E: Matrix) -> float:
    """The geometric mean over the rows of |A| / |E|, as a power of 2. It is 1 if no row has such a ratio."""
    exponents = np.log2(abs(A).sum(axis=1) / abs(E).sum(axis=1))
    finite = exponents[np.isfinite(exponents)]
    return 2.0 ** np.round(finite.mean()) if finite.size else 1.0


@np.errstate(all="ignore")
def _best_sum(fom: LTI) -> _SeriesSum | None:
    """The most accurate sum of the series, or None if A is regular and so needs none.

    Raises:
        ValueError: If the model has no finite DC gain.
    """
    E = scipy.sparse.eye_array(fom.order) if fom.E is None else fom.E
    if not has_zero_eigenvalue(fom.A if fom.dt is None else fom.A - E):
        return None
    A, E = sparse_pencil(fom)
    shifts = _typical_rate(A, E) * DC_GAIN_SHIFTS
    resolvent = resolvent_of(A, E)
    best = None
    for shift in shifts:
        found = _sum_series(resolvent, np.asarray(fom.B), np.asarray(fom.C), shift)
        resolvent.kept.clear()
        if found.error <= MAX_DC_GAIN_ERROR:
            if not found.converged:
                break  # a larger shift converges more slowly still
            if best is None or found.error < best.error:
                best = found
    if best is None:
        raise ValueError(
            f"fom has a pole at {'s = 0' if fom.dt is None else 'z = 1'}, as an integrator or a free "
            'structure has, and so no finite DC gain to keep. Use match="step" without dc_gain.'
        )
    return best


def _shift_and_terms(fom: LTI) -> tuple[float, int]:
    """The shift and the number of terms of the `_best_sum`, with which traced code repeats that sum.

    The shift is 0 if A is regular, and NaN if the model has no finite DC gain.
    """
    try:
        series = _best_sum(checked(fom))
    except ValueError as error:
        log_failure("reduce", error)
        return np.nan, 1
    return (0.0, 1) if series is None else (series.shift, series.terms)


def transient(fom: LTI) -> tuple[LTI, Matrix]:
    """The model whose impulse response is G(0) minus the step response of `fom`, and G(0).

    Raises:
        ValueError: If `fom` has no finite DC gain. If it is traced, both results are NaN instead.
    """
    if not is_traced(fom):
        series = _best_sum(fom)
        F = corner_states(fom, 0.0) if series is None else series.F
        return low_pass_filtered(fom, F), proper_value(fom, fom.C @ F, 0.0)
    A, B, C = dense_form(fom)
    shift, terms = on_host(_shift_and_terms, (0.0, 1), fom)
    I = jnp.eye(len(A))
    solved = linalg.solve(shift * I - A, jnp.hstack([B, shift * I]))
    first, step = jnp.split(solved, [fom.inputs], 1)  # X₀, and the matrix that takes Xₖ to Xₖ₊₁
    # Traced code needs fixed shapes, so it computes every term and sums only the ones that the host used.
    later = iterates(step.__matmul__, first, MAX_DC_GAIN_TERMS - 1)
    is_used = np.arange(1, MAX_DC_GAIN_TERMS)[:, None, None] < terms
    F = first + later.sum(axis=0, where=is_used)
    return proper_model(fom, Dense(A, F, C), None), C @ F + fom.D
