"""The expansion of (sE − A)⁻¹ about s = ∞, from one sparse factorisation.

With t = 1/s, the rows and columns of E − tA are combined and multiplied by powers of t until

    left(t) (E − tA) right(t) = M₀ + t M₁ + t² M₂ + …

has a regular M₀. The inverse of the right side is then a power series, of which each term costs one solve.
Where the pattern of zeros makes M₀ singular, a step of Pantelides' algorithm removes the cause with no
arithmetic. Where only the values make it singular, a step of Luenberger's shuffle algorithm replaces the
dependent rows.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import EPSILON, ZERO_FACTOR
from tlmor_jax.linalg.properties import is_singular
from tlmor_jax.models.descriptor.dependent_rows import dependent_rows
from tlmor_jax.models.descriptor.rank import (
    ScaledLU,
    SplitInDoubt,
    is_clearly_regular,
    is_full,
    is_regular,
    random_change,
    surplus_rows,
)

Series = dict[int, Matrix]
"""The coefficients of a series in t = 1/s, by their power. A missing coefficient is zero."""

MAX_INDEX = 3
"""The highest index that is supported. Constrained mechanisms have it, and circuits and flows have less."""

MAX_INDEX_REDUCTIONS = 3 * MAX_INDEX
"""The most steps to take towards a regular M₀.

A pattern of zeros can suggest a higher index than the true one, so `MAX_INDEX` steps may not be enough.
"""

ACCURATE_SERIES_ERROR = 1e-11
"""If the relative rounding error of the series is at most this, no better way to expand it is sought."""

MAX_SERIES_ERROR = 1e-4
"""A series with a larger relative rounding error is rejected, as a rank may have been decided wrongly."""

ROUNDING_TRIALS = 2
"""The number of random trials that measure a rounding error. Their largest is seldom far below the truth."""


class Expansion:
    """The series of (sE − A)⁻¹ in powers of 1/s.

    Args:
        A: The state matrix.
        E: The mass matrix.
        rotated: Whether to assume that rotations have mixed the equations. The pattern of zeros then says
            little, and digits that cancel in a sum of rows count as lost. In a circuit such digits seldom
            are lost.
        noise: The relative error of the entries of A and E.

    Attributes:
        finite_order: The number of finite poles.
        noise: An upper bound on the relative error of the entries of M₀.
        is_shuffled: Whether some equations are algebraic by their values, and not by their zeros alone.

    Raises:
        ValueError: If the pencil is singular, its index is far above 3, or rounding leaves a rank uncertain.
    """

    def __init__(self, A: Matrix, E: Matrix, rotated: bool = False, noise: float = EPSILON) -> None:
        self._rotated = rotated
        self._nearby: dict[int, Expansion] = {}
        self._pencil = A, E = _pruned(A), _pruned(E)
        self.finite_order = order = A.shape[0]
        unit = scipy.sparse.eye_array(order, format="csr")
        # (sE − A)⁻¹ = right(t) middle(t)⁻¹ left(t) holds throughout, so `_right` starts as the factor t.
        self._left: Series = {0: unit}
        self._middle: Series = {0: E, 1: -A}
        self._right: Series = {1: unit}
        self.noise = noise
        self.is_shuffled = False
        for _ in range(MAX_INDEX_REDUCTIONS):
            if not self._reduce_index():
                break
        else:
            _require_regular(A, E)
            raise self._high_index() if rotated else SplitInDoubt
        self._factors = ScaledLU(self._middle[0])

    def _reduce_index(self) -> bool:
        """Take one step towards a regular M₀. Return False if M₀ is regular already."""
        M = self._middle[0]
        is_surplus = surplus_rows(M)
        is_empty = np.diff(M.indptr) == 0
        has_surplus = bool(is_surplus.any())
        if has_surplus and (is_empty.any() or not self._rotated):
            rows = is_empty if self._rotated else is_surplus
            self._pantelides_step(rows.astype(float))
            return True
        if not has_surplus and is_clearly_regular(M, self.noise):
            return False
        return self._shuffle_step(has_surplus)

    def _shuffle_step(self, has_surplus: bool) -> bool:
        """Replace the rows of M₀ that depend on others, and return whether there were any.

        `has_surplus` says that the pattern of zeros makes M₀ singular, so such rows must be found.
        """
        if not self.is_shuffled:
            _require_regular(*self._pencil)
        W, self.noise = dependent_rows(self._middle[0], self.noise, self._rotated)
        if W.nnz:
            self._divide_rows(W)
            self.is_shuffled = True
        elif has_surplus or not is_regular(self._middle[0], self.noise):
            raise SplitInDoubt
        return W.nnz > 0

    def _pantelides_step(self, rows: np.ndarray) -> None:
        """Divide the marked rows of M(t) by t, and multiply by t each column where M₀ has an entry in them.

        `rows` is 1 for a set of rows of M₀ whose entries lie in fewer columns than there are rows in the set,
        and 0 for the other rows.
        """
        columns = (abs(self._middle[0]).T @ rows > 0).astype(float)
        step = {0: _diagonal(1 - columns), 1: _diagonal(columns)}
        self._middle, self._right = (_product(series, step) for series in (self._middle, self._right))
        self.finite_order += int(columns.sum())
        self._divide_rows(_diagonal(rows))

    def _divide_rows(self, W: Matrix) -> None:
        """For each row i of W that is not zero, replace row i of M(t) with row i of W M(t) / t.

        W M₀ must be zero. Entries that cancel down to their rounding error become exact zeros.
        """
        replaced = np.diff(W.indptr) > 0
        step = {-1: W, 0: _diagonal((~replaced).astype(float))}
        sizes = _product(_absolute(step), _absolute(self._middle))
        self._middle = {
            power: _pruned(M.multiply(abs(M) > ZERO_FACTOR * self.noise * sizes[power]))
            for power, M in _product(step, self._middle).items()
            if power >= 0
        }
        self._middle.setdefault(0, 0 * W)
        if self._rotated and 0 in sizes:
            # The rounding error of a new row grows by the factor by which its terms cancel.
            summed, remaining = (abs(M).sum(axis=1)[replaced] for M in (sizes[0], self._middle[0]))
            cancellation = summed[remaining > 0] / remaining[remaining > 0]
            self.noise = max(self.noise, EPSILON * cancellation.max(initial=0))
        self._left = _product(step, self._left)
        self.finite_order -= int(replaced.sum())

    def terms(self, R: np.ndarray, last: int, dual: bool = False, wanted: np.ndarray | None = None) -> Series:
        """The series of (sE − A)⁻¹R, or with `dual` of (sE − A)⁻ᵀR, up to the power `last` of 1/s.

        `wanted` selects the rows that the caller needs. That may save solves, and the other rows of the
        result may then be wrong.
        """
        before, middle, after = self._transposed if dual else (self._left, self._middle, self._right)
        if wanted is not None:
            after = {j: M for j, M in after.items() if (abs(M) @ np.ones(len(R)))[wanted].any()}
        solved: Series = {}
        result: Series = {}
        for k in range(min(before), last - min(after) + 1):
            rest = before[k] @ R if k in before else np.zeros(R.shape)
            for j, M in middle.items():
                if k - j in solved:
                    rest -= M @ solved[k - j]
            if rest.any():
                solved[k] = self._factors.solve(rest, dual)
                for j, M in after.items():
                    if k + j <= last:
                        result[k + j] = result.get(k + j, 0) + M @ solved[k]
        return result

    def term(
        self, R: np.ndarray, power: int, dual: bool = False, wanted: np.ndarray | None = None
    ) -> np.ndarray:
        """The coefficient of one `power` of 1/s in the series that `terms` gives."""
        return self.terms(R, power, dual, wanted).get(power, np.zeros(R.shape))

    @cached_property
    def _transposed(self) -> list[Series]:
        """The left, middle and right series of the transposed pencil."""
        return [{k: M.T for k, M in series.items()} for series in (self._right, self._middle, self._left)]

    def nearby(self, seed: int = 0) -> "Expansion":
        """The expansion for A and E with their last digits changed at random.

        The difference between the two expansions measures the rounding error.
        """
        if seed in self._nearby:
            return self._nearby[seed]
        rng = np.random.default_rng(seed)
        A, E = (M + 2 * EPSILON * random_change(M, rng) for M in self._pencil)
        near = Expansion(A, E, self._rotated, 3 * EPSILON)
        if near.finite_order != self.finite_order:
            raise SplitInDoubt
        if self.is_shuffled:  # a shuffled expansion is expensive, and is needed again
            self._nearby[seed] = near
        return near

    def _with_errors(self, B: np.ndarray, C: Matrix, last: int) -> tuple[Series, Series]:
        """The series of C (sE − A)⁻¹B, and the rounding errors of its entries."""
        terms = {power: C @ X for power, X in self.terms(B, last).items()}
        errors = {power: 0 * X for power, X in terms.items()}
        rng = np.random.default_rng(0)
        if not any(X.any() for X in terms.values()):
            return terms, errors
        for seed in range(ROUNDING_TRIALS):
            B_near, C_near = (M + 2 * EPSILON * random_change(M, rng) for M in (B, C))
            near = self.nearby(seed).terms(B_near, last)
            for power, X in terms.items():
                Y = near.get(power, 0 * B)
                errors[power] = np.maximum(errors[power], abs(C_near @ Y - X) + EPSILON * (abs(C) @ abs(Y)))
        return terms, errors

    def significant(self, B: np.ndarray, C: Matrix, last: int) -> Series:
        """The series of C (sE − A)⁻¹B, with zeros for the entries that are only rounding."""
        terms, errors = self._with_errors(B, C, last)
        return {power: np.where(abs(X) > ZERO_FACTOR * errors[power], X, 0.0) for power, X in terms.items()}

    @cached_property
    def error(self) -> float:
        """The relative rounding error of the constant term, or 0 if the pattern of zeros decided each step.

        Raises:
            ValueError: If the index is above 3.
        """
        order = self._pencil[0].shape[0]
        B, C = np.random.default_rng(0).standard_normal((2, order, 3))  # three random inputs and outputs
        terms, errors = self._with_errors(B, C.T, 0 if self.is_shuffled else -MAX_INDEX)
        if any(abs(X).max() > ZERO_FACTOR * errors[k].max() for k, X in terms.items() if k <= -MAX_INDEX):
            raise self._high_index()
        return float(errors[0].max() / abs(terms[0]).max()) if 0 in terms else 0.0

    def _high_index(self) -> ValueError:
        """The error to raise for a series that shows an index above `MAX_INDEX`.

        After a shuffle step, a pencil that is nearly singular at every shift only seems to have a high index.
        The error is then `SplitInDoubt`.
        """
        if self.is_shuffled and not any(map(is_clearly_regular, _shifted(*self._pencil))):
            return SplitInDoubt()
        return ValueError(
            f"The model has an index above {MAX_INDEX}: its states depend on the third or a higher "
            "derivative of what drives them. Differentiate its constraints to lower the index."
        )


def expand(A: Matrix, E: Matrix) -> Expansion:
    """The series of (sE − A)⁻¹, by whichever way rounding disturbs less.

    The first way trusts the pattern of zeros. Unless it is accurate, a second way takes the model as
    `rotated`, and goes by the values.

    Raises:
        ValueError: If the pencil is singular, its index is above 3, or rounding leaves the split uncertain.
    """
    found = []
    for rotated in (False, True):
        try:
            series = Expansion(A, E, rotated)
            if max(series.error, ZERO_FACTOR * series.noise) <= ACCURATE_SERIES_ERROR:
                return series
            if series.error <= MAX_SERIES_ERROR:
                found.append(series)
        except ValueError as refusal:
            if not found and not isinstance(refusal, SplitInDoubt):
                raise
    if not found:
        raise SplitInDoubt
    return min(found, key=lambda series: series.error)


def _pruned(M: Matrix) -> Matrix:
    """A copy of M in CSR format, with no stored zeros."""
    M = scipy.sparse.csr_array(M, copy=True)
    M.eliminate_zeros()
    return M


def _diagonal(entries: np.ndarray) -> Matrix:
    return _pruned(scipy.sparse.diags_array(entries))


def _absolute(series: Series) -> Series:
    return {power: abs(M) for power, M in series.items()}


def _product(first: Series, second: Series) -> Series:
    """The product of two series of sparse matrices. Zero coefficients are dropped, but for the constant."""
    product: Series = {}
    for i, X in first.items():
        for j, Y in second.items():
            XY = scipy.sparse.csr_array(X.toarray() @ Y.toarray()) if is_full(X) and is_full(Y) else X @ Y
            product[i + j] = product[i + j] + XY if i + j in product else XY
    return {power: M for power, M in product.items() if M.nnz or power == 0}


def _shifted(A: Matrix, E: Matrix) -> Iterator[Matrix]:
    """σE − A for shifts σ from far below to far above the typical ratio of an entry of A to one of E."""
    logs = [np.log(abs(M.data)) if M.nnz else np.zeros(1) for M in (A, E)]
    shifts = np.exp(logs[0].mean() - logs[1].mean() + np.array([0.3, -9, 9, -18, 18, -27]))
    return (shift * E - A for shift in shifts)


def _require_regular(A: Matrix, E: Matrix) -> None:
    """Raise an error if the pencil sE − A is singular at every shift that is tried."""
    if all(map(is_singular, _shifted(A, E))):
        raise ValueError(
            "The pencil sE − A is singular for every s, or within rounding of it, so the equations do not "
            "determine the states. Look for a repeated constraint, a circuit with no ground, a pressure that "
            "is fixed only up to a constant, or a dense change of basis that mixes sizes 14 decades apart."
        )
