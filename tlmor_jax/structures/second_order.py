"""Mechanical models M q″ + D q′ + K q = B u, y = Cp q + Cv q′, with M, D and K symmetric and semi-definite.

In the coordinates of its undamped modes such a model has M = I, a diagonal K = Ω², and D = L Lᵀ.
The states are (S q, q′) with S² = I + Ω², so that they are of one size and a rigid body keeps its position.
"""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax
import numpy as np

from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.models.samples import Samples
from tlmor_jax.problem.problem import Problem
from tlmor_jax.responses.base import Response
from tlmor_jax.responses.interface import ModelResponse
from tlmor_jax.structures.interface import Free, Params, Relaxation, Structure, lower_triangle
from tlmor_jax.structures.onset import JUMP_REMEDY, jump, starts_at_zero

START_COUPLING = 0.3
"""The largest scale of the random entries below the diagonal of a start's L, relative to the diagonal.
Without them, a start would lie on a saddle."""

MIN_START_DAMPING = 1e-2
"""The least damping of each mode of a start, in 1/T. A damping of zero would never move."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SecondOrder(Structure):
    """The `Structure` of mechanical models. They keep a full model's feedthrough.

    Attributes:
        senses_velocity: Whether there is a Cv. There is none if the impulse response starts at zero.
        jump: If step samples jump at t = 0, the feedthrough to start from. Only its entries that are not zero
            are fitted. None keeps the full model's.
    """

    senses_velocity: bool = dataclasses.field(metadata={"static": True})
    jump: Matrix = None

    name = "second_order"
    predicate = "a mechanical model"
    pairs_ports = False
    states_per_mode = 2

    @classmethod
    def check(cls, fom: FullModel, criterion: Criterion) -> None:
        """Any ports and any feedthrough will do."""

    @staticmethod
    def parameter_count(order: int, inputs: int, outputs: int) -> int:
        masses = order // 2
        return masses * (masses + 3) // 2 + masses * (inputs + 2 * outputs)  # Ω and L; B, Cp and Cv

    @classmethod
    def of(cls, fom: FullModel, problem: Problem, free: Free) -> Self:
        criterion, decay, D = cls.shared_fields(fom, problem)
        senses_velocity = not starts_at_zero(fom, problem, free.model)
        first = jump(fom, problem, free.model)
        is_fitted = isinstance(fom, Samples) and first.is_shown.any()
        return cls(criterion, decay, D, senses_velocity, first.value * first.is_shown if is_fitted else None)

    def model(self, params: Params) -> tuple[Dense, Matrix]:
        """A `decay` δ replaces s by s + δ in M s² + D s + K."""
        omega, B, Cp = params["omega"], params["B"], params["Cp"]
        xp = namespace(omega)
        n = len(omega)
        delta = self.decay
        scale = (1 + omega**2) ** 0.5  # the diagonal of S
        L = lower_triangle(params["L"], n)
        D = L @ L.T + 2 * delta * np.eye(n)
        K = xp.diag(omega**2 + delta**2) + delta * L @ L.T
        A = xp.block([[xp.zeros((n, n)), xp.diag(scale)], [-K / scale, -D]])
        Cv = params.get("Cv", xp.zeros_like(Cp))
        feedthrough = None if self.jump is None else xp.where(self.jump != 0, params["jump"], 0)
        return Dense(A, xp.vstack([xp.zeros_like(B), B]), xp.hstack([Cp, Cv])), feedthrough

    def starts(self, free: Free, response: Response, rng: np.random.Generator) -> Iterator[Params]:
        """Each pair of poles of `free` becomes a mass, and random dampers couple the masses.

        The first start pairs neighbouring real poles, and couples weakly. Later starts pair them at random.
        """
        poles, residues = free.modes()
        n = free.model.order // 2
        complex_modes = np.flatnonzero(poles.imag)
        residues[complex_modes] /= 2  # `modes` counts the conjugate pole too
        real_modes = np.flatnonzero(poles.imag == 0)
        real_modes = real_modes[np.argsort(poles[real_modes].real)]
        coupling = START_COUPLING / 10
        while True:
            a, b = np.r_[complex_modes, real_modes[::2]], np.r_[complex_modes, real_modes[1::2]]
            params = self._masses(poles[a], residues[a], poles[b].conj(), residues[b].conj())
            L = params["L"][:, None] * (np.eye(n) + coupling * np.tri(n, k=-1) * rng.standard_normal((n, n)))
            params["L"] = L[np.tril_indices(n)]
            # Without Cv the response may have the wrong sign. A descent would then end at the zero model.
            yield min(params, params | {"B": -params["B"]}, key=lambda start: self.error(start, response))
            real_modes = rng.permutation(real_modes)
            coupling = START_COUPLING * rng.uniform(0.3, 1)

    def _masses(self, a: np.ndarray, R_a: np.ndarray, b: np.ndarray, R_b: np.ndarray) -> Params:
        """The parameters of uncoupled masses, each the nearest to one R_a / (s − a) + R_b / (s − b).

        The entry "L" holds only the diagonal of L.
        """
        omega = abs(a * b) ** 0.5
        of_position = -(R_a * b[:, None, None] + R_b * a[:, None, None]) / np.hypot(1, omega)[:, None, None]
        numerators = [of_position, R_a + R_b] if self.senses_velocity else [of_position]
        # A single mass has a numerator of rank 1.
        U, sigma, Vt = np.linalg.svd(np.concatenate(numerators, axis=1).real, full_matrices=False)
        C, B = U[:, :, 0] * sigma[:, :1] ** 0.5, Vt[:, 0] * sigma[:, :1] ** 0.5
        params = {"omega": omega, "L": np.maximum(-(a + b).real, MIN_START_DAMPING) ** 0.5, "B": B}
        if self.senses_velocity:
            params["Cp"], params["Cv"] = np.split(C.T, 2)
        else:
            params["Cp"] = C.T
        if self.jump is not None:
            params["jump"] = self.jump
        return params

    @staticmethod
    def matrices(model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
        A, B, C = model
        n = model.order // 2
        scale = A.diagonal(n)
        damping, K = ((X + X.T) / -2 + 0.0 for X in (A[n:, n:], A[n:, :n] * scale))  # + 0.0 turns −0 into 0
        return {"M": np.eye(n), "D": damping, "K": K, "B": B[n:], "Cp": C[:, :n] * scale, "Cv": C[:, n:]}

    def objection(self, response: ModelResponse, free: Free) -> str | None:
        """Compression can leave a growing pole that has little effect, so the response must grow too."""
        if response.norm > 2 * response.until(0.5).norm and response.spectrum().real.max() > 1:
            return "it grows exponentially"
        return None

    def relaxations(self, free: Free) -> Iterator[Relaxation]:
        if self.criterion.fits_feedthrough and self.jump is None and not self.D.any():
            cause = "fom shows no jump at t = 0, so the model has no feedthrough"
            yield Relaxation(dataclasses.replace(self, jump=free.D), cause, JUMP_REMEDY)
        if not self.senses_velocity:
            cause = "fom does not show that its impulse response starts away from zero, so Cv is zero"
            yield Relaxation(dataclasses.replace(self, senses_velocity=True), cause, "Choose a higher order")
