"""Passive models, in port-Hamiltonian form with the energy |x|² / 2:

    x′ = (J − R) x + (G − P) u,   y = (G + P)ᵀ x + (S − N) u.

J and N are skew, and [[R, P], [Pᵀ, S]] = F Fᵀ with F = [[L, Z], [0, √S]]. Every passive transfer function has
such a form with L = 0, from its spectral factor. One column of L is kept, as it shortens the descents.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from tlmor_jax.driver.problem import Problem
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import ASYMMETRY, EPSILON
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.responses.interface import ModelResponse
from tlmor_jax.responses.modal.terms import Terms, real_model
from tlmor_jax.structures.interface import Free, Params, Structure
from tlmor_jax.structures.phase import hermitian_part, is_out_of_phase, require_ports, strongest_direction

NUDGE = 1e-3
"""L starts at about this share of Z. At zero it would never move."""


def _square_root(M: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """The symmetric root of a symmetric matrix, with its eigenvalues raised to this share of the largest."""
    values, vectors = np.linalg.eigh(M)
    return vectors * np.maximum(values, floor * abs(values).max()) ** 0.5 @ vectors.T


def _skew(upper: Matrix, size: int) -> jax.Array:
    U = jnp.zeros((size, size)).at[np.triu_indices(size, 1)].set(upper)
    return U - U.T


def _upper_of_skew_part(M: np.ndarray) -> np.ndarray:
    return (M - M.T)[np.triu_indices(len(M), 1)] / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Passive(Structure):
    """The `Structure` of passive models. For a step response √S and N are parameters too.

    Attributes:
        root: √S for the full model's D.
    """

    root: Matrix

    name, noun = "passive", "passive"

    @classmethod
    def check(cls, fom: FullModel, criterion: Criterion, D: np.ndarray) -> None:
        require_ports(cls, fom)
        if not criterion.integrations and np.linalg.eigvalsh(D + D.T)[0] < -ASYMMETRY * abs(D).max():
            raise ValueError(
                "fom is not passive: its feedthrough D + Dᵀ has a negative eigenvalue. An impulse response's "
                'error is finite only with the same D. Pass match="step" for the nearest passive model.'
            )

    @classmethod
    def of(cls, fom: FullModel, problem: Problem, free: Free, decay: float, D: np.ndarray) -> Self:
        return cls(problem.criterion, decay, D, _square_root(hermitian_part(D)))

    def model(self, params: Params) -> tuple[Dense, Matrix]:
        L, Z, G, (r, m) = params["L"], params["Z"], params["G"], params["G"].shape
        root, D = params.get("root", self.root), None
        if self.criterion.integrations:
            D = root.T @ root - _skew(params["N"], m)
        A = _skew(params["J"], r) - L @ L.T - Z @ Z.T - self.decay * jnp.eye(r)
        return Dense(A, G - Z @ root, (G + Z @ root).T), D

    def starts(self, free: Free, rng: np.random.Generator) -> Iterator[Params]:
        """By turns, `free` in the coordinates of its stored energy, and its modes made passive one by one."""
        shift, slack = 1e-5, 1e-9
        while True:
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):  # the Riccati equation may fail
                yield self._params(*_from_riccati(free, shift, slack), rng)
            yield self._params(*_from_modes(free, rng), rng)
            shift, slack = 10 ** rng.uniform([-2, -8], [0.5, -2])

    def _params(
        self, A: np.ndarray, G: np.ndarray, Z: np.ndarray, D: np.ndarray, rng: np.random.Generator
    ) -> Params:
        L = NUDGE * rng.standard_normal((len(Z), 1)) * abs(Z).max(axis=1, keepdims=True)
        params = {"J": _upper_of_skew_part(A), "L": L, "Z": Z, "G": G}
        if self.criterion.integrations:
            params |= {"root": _square_root(hermitian_part(D)), "N": _upper_of_skew_part(-D)}
        return params

    def matrices(self, model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
        A, B, C = model
        J, R, G, P = (A - A.T) / 2, -(A + A.T) / 2, (C.T + B) / 2, (C.T - B) / 2
        return {"J": J, "R": R, "G": G, "P": P, "S": (D + D.T) / 2, "N": (D.T - D) / 2}

    def objection(self, response: ModelResponse, free: Free) -> str | None:
        if is_out_of_phase(response, self.criterion, free, 1):
            return "for some input it gives out more energy than it takes in"
        return None


def _from_riccati(free: Free, shift: float, slack: float) -> tuple[np.ndarray, ...]:
    """A, G, Z and D for `free`, with its poles moved left by `shift` and as much added to D as makes it passive.

    The energy is then the solution X of the positive real Riccati equation. `slack` is the share of the largest
    gain that is added beyond need.
    """
    (A, B, C), I = free.model, np.eye(free.model.order)
    A = A - shift * I
    poles = np.linalg.eigvals(A)
    frequencies = np.r_[0, abs(poles.imag), np.geomspace(0.1, 100 * abs(poles).max() + 1, 400)]
    gains = np.linalg.eigvalsh(
        hermitian_part(C @ np.linalg.solve(1j * frequencies[:, None, None] * I - A, B) + free.D)
    )
    D = free.D + (max(-1.5 * gains.min(), 0) + slack * abs(gains).max()) * np.eye(len(free.D))
    X = scipy.linalg.solve_continuous_are(A, B, 0 * A, -(D + D.T), s=-C.T)
    sizes = abs(X.diagonal()) ** 0.5
    T = _square_root(X / sizes / sizes[:, None], EPSILON) * sizes
    inverse = np.linalg.inv(T)
    A, B, C = T @ A @ inverse, T @ B, C @ inverse
    return A, (C.T + B) / 2, np.linalg.solve(_square_root(hermitian_part(D)), (C - B.T) / 2).T, D


def _from_modes(free: Free, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A, G, Z and D for the modes of `free`, each with its own damping and with the nearest positive residue."""
    (poles, residues), m = free.modes(), len(free.D)
    g = np.array(
        [strongest_direction(R if pole.imag else R.real) for pole, R in zip(poles, residues, strict=True)]
    )
    A, G, _ = real_model(
        Terms(poles, g.conj(), g.T, Dense(np.empty((0, 0)), np.empty((0, m)), np.empty((m, 0))))
    )
    Z = rng.standard_normal(G.shape)
    return A, G, Z * (abs(A.diagonal()) ** 0.5 / np.linalg.norm(Z, axis=1))[:, None], free.D
