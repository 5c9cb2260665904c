"""The two parts of a transfer function: G(s) = C (sI − F)⁻¹ B + D₀ + D₁ s + D₂ s²."""

import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import EPSILON, NONZERO_FACTOR, ZERO_FACTOR
from tlmor_jax.models.descriptor.at_infinity import MAX_INDEX, Expansion, expand
from tlmor_jax.models.descriptor.rank import ScaledLU, SplitInDoubt
from tlmor_jax.models.lti import LTI, is_descriptor, labels, remembered
from tlmor_jax.runtime.arguments import MAX_DENSE_ORDER

MAX_SPLIT_ERROR = 1e-6
"""The two parts must add up to the transfer function within this relative error."""

MAX_DENSE_DIFFERENTIAL_STATES = 512
"""Up to this number of differential states, the finite part is formed as a dense model.

That is quicker than a projection, which also blurs the slow poles.
"""

MAX_FINITE_PART_ENTRIES = MAX_DENSE_ORDER**2 / 4
"""The limit on states × differential states in `finite_part`, which holds a few arrays of that shape."""


def expansion(system: LTI) -> Expansion:
    """The series of (sE − A)⁻¹ for a model with an E. It is cached on the model."""
    return remembered(system, "expansion", lambda: expand(_concrete(system.A), _concrete(system.E)))


def with_ports(system: LTI, B: Matrix, C: Matrix, D: Matrix = None) -> LTI:
    """`system` with another B, C and D. The new model shares the cached `expansion` of `system`."""
    other = LTI(system.A, B, C, D, system.E, dt=system.dt)
    if remembered(other, "singular E", lambda: is_descriptor(system)):
        remembered(other, "expansion", lambda: expansion(system))
    return other


def _concrete(M: Matrix) -> Matrix:
    """M as a NumPy array, unless it is sparse."""
    return M if scipy.sparse.issparse(M) else np.asarray(M)


def finite_order(system: LTI) -> int:
    """The number of finite poles."""
    return expansion(system).finite_order if is_descriptor(system) else system.order


def polynomial_part(system: LTI) -> list[np.ndarray]:
    """[D₀, D₁, …], the coefficients of the polynomial in s, or in z. D₀ includes `system.D`.

    Entries that are only rounding are zero, and the list ends with the last non-zero coefficient.

    Raises:
        ValueError: If the pencil is singular, its index is above 3, or rounding leaves the split uncertain.
    """
    if not is_descriptor(system):
        return [system.D]
    if "_polynomial" not in vars(system):
        terms = expansion(system).significant(np.asarray(system.B), np.asarray(system.C), 0)
        polynomial = [terms.get(-power, np.zeros(system.D.shape)) for power in range(MAX_INDEX)]
        keep_polynomial(system, [polynomial[0] + np.asarray(system.D), *polynomial[1:]])
    return [D.copy() for D in vars(system)["_polynomial"]]


def keep_polynomial(system: LTI, polynomial: list[np.ndarray]) -> None:
    """Store `polynomial` on `system` for `polynomial_part`, without the zero coefficients at its end."""
    degree = max((power for power, D in enumerate(polynomial) if D.any()), default=0)
    vars(system)["_polynomial"] = polynomial[: degree + 1]


def differential_states(E: Matrix) -> np.ndarray:
    """The indices of the states whose derivatives occur. They determine the others."""
    return np.flatnonzero(abs(_concrete(E)).sum(axis=0))


def has_small_finite_part(system: LTI) -> bool:
    """Whether `finite_part` is cheap for this model with an E."""
    count = len(differential_states(system.E))
    return count <= MAX_DENSE_DIFFERENTIAL_STATES and count * system.order <= MAX_FINITE_PART_ENTRIES


def finite_part(system: LTI) -> LTI:
    """The strictly proper part plus D₀, as a dense model with no E. Its states are some of the model's own.

    A model with no finite pole gets one state, which no input reaches. A model whose E is regular is
    returned as it is.
    """
    if not is_descriptor(system):
        return system
    states = differential_states(system.E)
    if len(states) * system.order > MAX_FINITE_PART_ENTRIES:
        raise ValueError(f"The model has {system.order} states, too many to make dense. Compress it first.")
    E = scipy.sparse.csc_array(_concrete(system.E))
    B, C, D = np.asarray(system.B), np.asarray(system.C), polynomial_part(system)[0]
    series = expansion(system)
    if not series.finite_order:
        return LTI(-1.0 if system.dt is None else 0.0, 0 * B[:1], 0 * C[:, :1], D, **labels(system))
    # With Φ₁ the coefficient of 1/s, Φ₁E projects on the states that meet all constraints.
    projector = series.term(E[:, states].toarray(), 1)[states]
    free, basis = _range_basis(projector, series.finite_order)
    terms = series.terms(E[:, states] @ basis, 2)
    F = terms[2][states[free]] if 2 in terms else np.zeros((len(free), len(free)))
    part = LTI(F, series.term(B, 1)[states[free]], C @ terms[1], D if D.any() else None, **labels(system))
    if series.is_shuffled:
        _require_same_response(system, part)
    return part


def _require_same_response(system: LTI, part: LTI) -> None:
    """Raise `SplitInDoubt` unless the finite `part` and the polynomial match one solve with `system` itself.

    The solve is at a complex s as large as the slower poles, or just outside the unit circle in discrete
    time. Poles at zero, which rounding has moved, leave that solve uncertain. So the test allows for the
    rounding error of the solve.
    """
    rate = np.quantile(abs(np.linalg.eigvals(part.A)), 0.25) if system.dt is None else 1.1
    s = (0.6 + 0.8j) * (rate if rate != 0 else 1.0)
    B, C = np.asarray(system.B), np.asarray(system.C)
    A, E = (scipy.sparse.csr_array(_concrete(M)) for M in (system.A, system.E))
    factors = ScaledLU(s * E - A)
    X, Y = factors.solve(B), factors.solve(C.T, dual=True)
    terms = [D * s**k for k, D in enumerate(polynomial_part(system))]
    terms += [part.C @ np.linalg.solve(s * np.eye(part.order) - part.A, part.B), -np.asarray(system.D)]
    rounding = ZERO_FACTOR * abs(Y).T @ (abs(A) + abs(s * E)) @ abs(X) + NONZERO_FACTOR * abs(C) @ abs(X)
    if not abs(C @ X - sum(terms)).max() <= MAX_SPLIT_ERROR * np.abs(terms).max() + EPSILON * rounding.max():
        raise SplitInDoubt


def _range_basis(projector: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of `rank` coordinates that are free in the range of a projector P, and a basis of it.

    The basis is the identity in the free coordinates. The dependent coordinates are the pivots of an
    elimination on the diagonal of I − P, which no scaling of the states changes.
    """
    order = len(projector)
    constraints = np.eye(order) - projector
    rest = constraints.copy()
    dependent = []
    for _ in range(order - rank):
        pivot = abs(rest.diagonal()).argmax()
        dependent.append(pivot)
        rest -= np.outer(rest[:, pivot], rest[pivot] / rest[pivot, pivot])
    free = np.setdiff1d(np.arange(order), dependent)
    basis = np.eye(order)[:, free]
    basis[dependent] = -np.linalg.solve(
        constraints[np.ix_(dependent, dependent)], constraints[np.ix_(dependent, free)]
    )
    return free, basis
