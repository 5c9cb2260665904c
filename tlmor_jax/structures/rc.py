"""Networks of resistors and capacitors, in Foster's form: G(s) = D + Σ Rₖ / (1 + s τₖ), where Rₖ has rank 1.

So A = −diag(1 / τ) and C = Bᵀ. Every symmetric, negative definite A can be brought to that form. The
parameters are the logarithms of the τₖ, and the rows g of B in units that give each term a norm near ‖g‖².
The resistances in series are D = F Fᵀ. Where they are fitted, F is a parameter too.
"""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax
import numpy as np

from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import STABILITY_GUARD
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.models.samples import Samples
from tlmor_jax.problem.problem import Problem
from tlmor_jax.responses.base import Response
from tlmor_jax.responses.interface import ModelResponse
from tlmor_jax.structures.interface import Free, Params, Relaxation, Structure
from tlmor_jax.structures.onset import JUMP_REMEDY, jump
from tlmor_jax.structures.phase import is_out_of_phase, require_ports, semidefinite_root, strongest_direction
from tlmor_jax.structures.rc_terms import best_terms, merged

MIN_START_RATE = 1e-2
"""The least decay rate of a start's mode, in 1/T. A longer time constant would hardly change the response."""

INSTANT_RATE = 1e12
"""A mode of this rate, in 1/T, stands for a jump in a model's step response, to a relative error of 1e-6."""

RATES_PER_DECADE = 5
"""The density of the grid of decay rates from which `best_terms` chooses."""

RATE_HEADROOM = 1e3
"""The decay rates may go up to this multiple of the fastest pole of the free optimum."""

LOG_TAU_MARGIN = 40
"""Log τ is clipped this far beyond the range from 1 / `fastest` to T, as no rate changes past that."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RC(Structure):
    """The `Structure` of RC networks.

    A full model's D is kept if resistors can make it, and for an impulse response in any case, as any other
    has an infinite error. Otherwise D is fitted, at the ports where the step response jumps upwards.

    Attributes:
        fastest: The highest decay rate that a mode may have. For samples, it is the highest that they show.
        F: Where D is fitted, the F to start from. Its rows of zeros stay so. None keeps the full model's D.
        is_resistive: Whether the full model's jump is symmetric and semi-definite, within its uncertainty.
    """

    fastest: Matrix
    F: Matrix = None
    is_resistive: bool = True

    name = "rc"
    predicate = "an RC network"

    @classmethod
    def check(cls, fom: FullModel, criterion: Criterion) -> None:
        require_ports(cls, fom)

    @staticmethod
    def parameter_count(order: int, inputs: int, outputs: int) -> int:
        return order * (1 + inputs)  # log τ and g

    @classmethod
    def of(cls, fom: FullModel, problem: Problem, free: Free) -> Self:
        criterion, decay, D = cls.shared_fields(fom, problem)
        if problem.limits:  # only samples have limits on the poles
            fastest = problem.limits.max_decay
        else:
            fastest = max(INSTANT_RATE, RATE_HEADROOM * abs(free.model.A).max())
        first = jump(fom, problem, free.model)
        nearest = semidefinite_root(first.value)
        is_resistive = np.linalg.norm(first.value - nearest @ nearest.T) <= np.linalg.norm(first.uncertainty)
        F = None
        if criterion.fits_feedthrough and (isinstance(fom, Samples) or not is_resistive):
            has_resistor = first.value.diagonal() > first.uncertainty.diagonal()
            floor = first.uncertainty.min()  # a column of zeros would never move
            F = semidefinite_root(first.value, floor) * has_resistor[:, None]
        return cls(criterion, max(decay, STABILITY_GUARD), D, fastest, F, bool(is_resistive))

    def _sizes(self, rates: Matrix) -> Matrix:
        """The unit of g for each rate: the size of B = Cᵀ at which a mode's response has a norm near 1."""
        return (1 + rates[:, None]) ** ((1 + self.criterion.integrations) / 4)

    def model(self, params: Params) -> tuple[Dense, Matrix]:
        """The rates are about 1 / τ, but never below `decay` or above `fastest`."""
        xp = namespace(params["g"])
        rates = self.decay + xp.exp(-xp.logaddexp(params["log_tau"], -xp.log(self.fastest - self.decay)))
        B = params["g"] * self._sizes(rates)
        model = Dense(xp.diag(-rates), B, B.T)
        if self.F is None:
            return model, None
        F = params.get("F", self.F) * self.F.any(axis=1, keepdims=True)
        return model, F @ F.T + 0.0  # + 0.0 turns −0 into 0

    def _params(self, rates: np.ndarray, B: np.ndarray) -> Params:
        """The parameters of about the model A = −diag(`rates`), with this B and C = Bᵀ."""
        log_tau = -np.log(np.maximum(rates - self.decay, MIN_START_RATE))
        params = {"log_tau": log_tau, "g": B / self._sizes(rates)}
        return params | {"F": self.F} if self._fits_resistors else params

    @property
    def _fits_resistors(self) -> bool:
        """Whether any port has a resistor in series that is to be fitted."""
        return self.F is not None and self.F.any()

    def starts(self, free: Free, response: Response, rng: np.random.Generator) -> Iterator[Params]:
        """First the modes of `free`, made real and positive. Then the best sum of any number of terms.

        That sum is shortened to the order by merging terms, with more randomness in each further start.
        """
        poles, residues = free.modes()
        yield self._params(abs(poles), np.array([strongest_direction(R.real) for R in residues]))
        top = min(RATE_HEADROOM * (1 + abs(poles).max()), self.fastest - self.decay)
        rates = self.decay + 10 ** np.arange(np.log10(MIN_START_RATE), np.log10(top), 1 / RATES_PER_DECADE)
        D = self.D if self.F is None else self.F @ self.F.T
        longest = self._params(*best_terms(response, self.criterion, rates, D))
        if not len(longest["g"]):
            return
        spread = 0.0
        while True:
            log_tau, g = longest["log_tau"], longest["g"]
            while len(g) > free.model.order:
                log_tau, g = merged(log_tau, g, rng.lognormal(0, spread, (len(g), len(g))))
            yield longest | {"log_tau": log_tau, "g": g}
            if len(g) == len(longest["g"]):  # no terms were merged, so a further start would be the same
                return
            spread += 1

    def simpler(self, params: Params) -> Params | None:
        if len(params["g"]) == 1:
            return None
        log_tau = np.clip(params["log_tau"], -np.log(self.fastest) - LOG_TAU_MARGIN, LOG_TAU_MARGIN)
        log_tau, g = merged(log_tau, params["g"])
        return params | {"log_tau": log_tau, "g": g}

    @staticmethod
    def matrices(model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
        tau = -1 / model.A.diagonal()
        R = np.einsum("k,ki,kj->kij", tau, model.B, model.B)[np.argsort(tau)]
        return {"tau": np.sort(tau), "R": R.ravel() if model.inputs == 1 else R}

    def objection(self, response: ModelResponse, free: Free) -> str | None:
        if not self.is_resistive:
            return "its feedthrough D, the jump of its step response, is not symmetric and semi-definite"
        without_D = free._replace(D=0 * free.D)
        if any(is_out_of_phase(response, self.criterion, without_D, rotation) for rotation in (1, -1j)):
            return "its impulse response is not symmetric, positive and falling"
        return None

    def relaxations(self, free: Free) -> Iterator[Relaxation]:
        if self.criterion.fits_feedthrough and not self._fits_resistors and not self.D.any():
            cause = "fom shows no jump at t = 0, so the network has no resistor in series"
            yield Relaxation(dataclasses.replace(self, F=semidefinite_root(free.D)), cause, JUMP_REMEDY)
