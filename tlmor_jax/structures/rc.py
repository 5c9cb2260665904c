"""Networks of resistors and capacitors, in Foster's form: G(s) = Σ Rₖ / (1 + s τₖ), with Rₖ = gₖ gₖᵀ.

So A = −diag(1 / τ) and C = Bᵀ. Every symmetric, negative definite A can be brought to that form.
"""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.driver.problem import Problem
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import STABILITY_GUARD
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.responses.interface import ModelResponse
from tlmor_jax.responses.sampled.limits import FASTEST
from tlmor_jax.structures.interface import Free, Params, Structure
from tlmor_jax.structures.phase import is_out_of_phase, require_ports, strongest_direction

LEAST_RATE = 1e-2
"""No mode of a start is slower than this, in 1/T, as its time constant would hardly count."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RC(Structure):
    """The `Structure` of RC networks.

    They have no feedthrough. But an impulse response has a finite error only with the full model's, so there
    it is kept, as a resistance in series.

    Attributes:
        fastest: The highest rate, which for samples is the highest that they show.
    """

    fastest: Matrix

    name, noun = "rc", "an RC network"

    @classmethod
    def check(cls, fom: FullModel, criterion: Criterion, D: np.ndarray) -> None:
        require_ports(cls, fom)

    @classmethod
    def of(cls, fom: FullModel, problem: Problem, free: Free, decay: float, D: np.ndarray) -> Self:
        fastest = problem.limits.max_decay if problem.limits else FASTEST
        return cls(problem.criterion, max(decay, STABILITY_GUARD), D, fastest)

    def _sizes(self, rates: Matrix) -> Matrix:
        """The B with which a mode of each rate has a response of a norm near 1."""
        return (1 + rates[:, None]) ** ((1 + self.criterion.integrations) / 4)

    def model(self, params: Params) -> tuple[Dense, Matrix]:
        rates = self.decay + 1 / (jnp.exp(params["log_tau"]) + 1 / (self.fastest - self.decay))
        B = params["g"] * self._sizes(rates)
        return Dense(jnp.diag(-rates), B, B.T), 0 * self.D if self.criterion.integrations else None

    def starts(self, free: Free, rng: np.random.Generator) -> Iterator[Params]:
        """The modes of `free` made real and positive, and then networks with random time constants."""
        poles, residues = free.modes()
        rates, B = abs(poles) + LEAST_RATE, np.array([strongest_direction(R.real) for R in residues])
        waves = poles.imag > 0
        rates, B = np.r_[rates / 2**waves, 2 * rates[waves]], np.r_[B, B[waves]]
        log_tau, g = -np.log(rates), B / self._sizes(rates)
        yield {"log_tau": log_tau, "g": g / max(np.linalg.norm(g) / 4, 1)}
        shortest = max(log_tau.min() - 2, -np.log(self.fastest) + 2)
        while True:
            shares = (np.arange(len(g)) + rng.random(len(g))) / len(g)
            g = rng.standard_normal(g.shape)
            yield {"log_tau": shortest * shares, "g": g / np.linalg.norm(g)}

    def matrices(self, model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
        tau = -1 / model.A.diagonal()
        R = np.einsum("k,ki,kj->kij", tau, model.B, model.B)[np.argsort(tau)]
        return {"tau": np.sort(tau), "R": R.ravel() if model.inputs == 1 else R}

    def objection(self, response: ModelResponse, free: Free) -> str | None:
        if any(is_out_of_phase(response, self.criterion, free._replace(D=0 * free.D), t) for t in (1, -1j)):
            return "its impulse response is not symmetric, positive and falling"
        if self.D.any() and not self.criterion.integrations:
            return "it has a feedthrough, which rom keeps as a resistance in series, outside of params"
        return None
