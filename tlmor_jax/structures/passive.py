"""Passive models, in port-Hamiltonian form with the energy |x|² / 2:

    x′ = (J − R) x + (G − P) u,   y = (G + P)ᵀ x + (S − N) u.

J and N are skew, and [[R, P], [Pᵀ, S]] = F Fᵀ with F = [[L, Z], [0, √S]]. Every passive transfer function has
such a form with L = 0, from its spectral factor. One column of L is kept, as it shortens the descents.

A term in s takes no part in the search. It is passive by itself, and the driver adds it to the reduced model.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
import scipy.linalg

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EPSILON, SYMMETRY_TOLERANCE
from tlmor_jax.models.dense_form import port_hamiltonian_matrices
from tlmor_jax.models.descriptor import polynomial_part
from tlmor_jax.models.descriptor.storage import why_not_storage
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.models.lti import LTI
from tlmor_jax.problem.problem import Problem
from tlmor_jax.responses.base import Response
from tlmor_jax.responses.interface import ModelResponse
from tlmor_jax.responses.modal.terms import Terms, real_model
from tlmor_jax.structures.interface import Free, Params, Structure, feedthrough, lower_triangle
from tlmor_jax.structures.phase import (
    hermitian_part,
    is_out_of_phase,
    require_ports,
    semidefinite_root,
    strongest_direction,
)

PASSIVATING_SHIFTS = np.array([1e-5, 1e-3, 0.03, 0.1, 0.3, 1, 3])
"""A start is made passive by moving the poles left by one of these shifts, in 1/T, and by adding to D."""

RICCATI_SLACK = 1e-9
"""This fraction of the largest gain is added to D as well, so that the Riccati equation is regular."""

FIRST_L_FRACTION = 1e-3
"""The size of the random L in the first start, as a fraction of Z. An L of zero would never move."""

LATER_L_FRACTION = 0.3
"""The size of the random L in the later starts, as a fraction of Z."""


class _Start(NamedTuple):
    """A passive model to start from. Only the skew part of A is used: −Z Zᵀ replaces the rest."""

    A: np.ndarray
    G: np.ndarray
    Z: np.ndarray
    D: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Passive(Structure):
    """The `Structure` of passive models. For a step response √S and N are parameters too.

    Attributes:
        root: √S for the full model's D.
    """

    root: Matrix

    name = predicate = "passive"

    @classmethod
    def check(cls, fom: FullModel, criterion: Criterion) -> None:
        require_ports(cls, fom)
        if cause := why_not_storage(_polynomial(fom)):
            raise ValueError(
                f"fom is improper and not passive: {cause}. Check the signs and the order of its outputs, or "
                "leave the structure out, which keeps that term as it is."
            )
        D = feedthrough(fom)
        if (
            not criterion.fits_feedthrough
            and np.linalg.eigvalsh(D + D.T)[0] < -SYMMETRY_TOLERANCE * abs(D).max()
        ):
            raise ValueError(
                "fom is not passive, as D + Dᵀ of its feedthrough has a negative eigenvalue, and an impulse "
                'response has a finite error only with the same D. Pass match="step" for the nearest passive '
                "model."
            )

    @staticmethod
    def parameter_count(order: int, inputs: int, outputs: int) -> int:
        return order * (order + 1) // 2 + 2 * order * inputs  # J and L; Z and G

    @classmethod
    def of(cls, fom: FullModel, problem: Problem, free: Free) -> Self:
        criterion, decay, D = cls.shared_fields(fom, problem)
        return cls(criterion, decay, D, semidefinite_root(D))

    def model(self, params: Params) -> tuple[Dense, Matrix]:
        L, Z, G = params["L"], params["Z"], params["G"]
        r, m = G.shape
        root, D = self.root, None
        if self.criterion.fits_feedthrough:
            root = params["root"]
            D = root.T @ root - _skew(params["N"], m)
        A = _skew(params["J"], r) - L @ L.T - Z @ Z.T - self.decay * np.eye(r)
        return Dense(A, G - Z @ root, (G + Z @ root).T), D

    def starts(self, free: Free, response: Response, rng: np.random.Generator) -> Iterator[Params]:
        """Two kinds of start by turns: `free` made passive as a whole, and made passive mode by mode.

        There is one start of the first kind for each shift, and those with the least error come first.
        """
        wholes = []
        for shift in PASSIVATING_SHIFTS:
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):  # the Riccati equation may fail
                wholes.append(_as_a_whole(free, shift))
        wholes.sort(key=lambda start: self.error(self._params(start, 0, rng), response))
        L_fraction = FIRST_L_FRACTION
        while True:
            if wholes:
                yield self._params(wholes.pop(0), L_fraction, rng)
            L_fraction = LATER_L_FRACTION
            yield self._params(_mode_by_mode(free, rng), L_fraction, rng)

    def _params(self, start: _Start, L_fraction: float, rng: np.random.Generator) -> Params:
        """The parameters of `start`, with a random L whose rows are about `L_fraction` times those of Z."""
        A, G, Z, D = start
        L = L_fraction * rng.standard_normal((len(Z), 1)) * abs(Z).max(axis=1, keepdims=True)
        params = {"J": _entries_of_skew_part(A), "L": L, "Z": Z, "G": G}
        if self.criterion.fits_feedthrough:
            root = semidefinite_root(D, RICCATI_SLACK * abs(D).max())
            params |= {"root": root, "N": _entries_of_skew_part(-D)}
        return params

    @staticmethod
    def matrices(model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
        return port_hamiltonian_matrices(model, D)

    @classmethod
    def result_params(cls, fom: FullModel, model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
        """They include the term in s of an improper `fom`, as D1."""
        _, *higher = _polynomial(fom)
        return cls.matrices(model, D) | ({"D1": hermitian_part(higher[0])} if higher else {})

    def objection(self, response: ModelResponse, free: Free) -> str | None:
        if is_out_of_phase(response, self.criterion, free, 1):
            return "for some input it gives out more energy than it takes in"
        return None


def _polynomial(fom: FullModel) -> list[np.ndarray]:
    """The coefficients [D₀, D₁, …] of the polynomial part of `fom`. Samples have only a D₀."""
    return polynomial_part(fom) if isinstance(fom, LTI) else [feedthrough(fom)]


def _as_a_whole(free: Free, shift: float) -> _Start:
    """`free` with its poles moved left by `shift`, and with enough added to D to make it passive.

    Its energy is then xᵀX x / 2, with the solution X of the positive real Riccati equation.
    """
    A, B, C = free.model
    I = np.eye(free.model.order)
    A = A - shift * I

    # Add to D one and a half times what the Hermitian part of G(iω) lacks on a grid of frequencies.
    poles = np.linalg.eigvals(A)
    s = 1j * np.r_[0, abs(poles.imag), np.geomspace(0.1, 100 * abs(poles).max() + 1, 400)]
    gains = np.linalg.eigvalsh(hermitian_part(C @ np.linalg.solve(s[:, None, None] * I - A, B) + free.D))
    D = free.D + (max(-1.5 * gains.min(), 0) + RICCATI_SLACK * abs(gains).max()) * np.eye(len(free.D))

    # Change to the states T x with TᵀT = X, whose energy is half their squared norm.
    X = scipy.linalg.solve_continuous_are(A, B, 0 * A, -(D + D.T), s=-C.T)
    sizes = abs(X.diagonal()) ** 0.5
    T = semidefinite_root(X / sizes / sizes[:, None], EPSILON * len(X)) * sizes
    inverse = np.linalg.inv(T)
    A, B, C = T @ A @ inverse, T @ B, C @ inverse
    G = (C.T + B) / 2
    Z = np.linalg.solve(semidefinite_root(D), (C - B.T) / 2).T
    return _Start(A, G, Z, D)


def _mode_by_mode(free: Free, rng: np.random.Generator) -> _Start:
    """The modes of `free`, each with its own damping and the nearest positive residue, coupled at random."""
    poles, residues = free.modes()
    A, B, C = free.model
    g = np.array([strongest_direction(R if s.imag else R.real) for s, R in zip(poles, residues, strict=True)])
    no_states = Dense(A[:0, :0], B[:0], C[:, :0])
    A, G, _ = real_model(Terms(poles, g.conj(), g.T, no_states))
    Z = rng.standard_normal(G.shape)
    return _Start(A, G, Z * (abs(A.diagonal()) ** 0.5 / np.linalg.norm(Z, axis=1))[:, None], free.D)


def _skew(entries: Matrix, size: int) -> Matrix:
    """The skew matrix with these entries, row by row, below its diagonal."""
    lower = lower_triangle(entries, size, -1)
    return lower - lower.T


def _entries_of_skew_part(M: np.ndarray) -> np.ndarray:
    """The entries below the diagonal of (M − Mᵀ) / 2, in the order that `_skew` takes."""
    return (M - M.T)[np.tril_indices(len(M), -1)] / 2
