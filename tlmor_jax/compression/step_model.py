"""The dense model whose impulse response is the step response of the one the user gave."""

from typing import Any

import numpy as np

from tlmor_jax.compression.dense_model import SMALL_ORDER, DenseModel, Modal, many_modes
from tlmor_jax.kernel.dense import behind_integrators
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.solvers import Resolvent
from tlmor_jax.models.descriptor import polynomial_part, with_ports
from tlmor_jax.models.lti import LTI
from tlmor_jax.responses.dense import Response
from tlmor_jax.responses.modal.response import ModalResponse
from tlmor_jax.responses.modal.terms import Terms

CORNER = 0.7316
"""The filter's shift σ, in 1/T: slow enough to act as an integrator, and no round number that a pole has."""

MATCHES = "impulse", "step"


def checked_match(match: Any) -> str:
    """`match`, if it names a response."""
    if not isinstance(match, str) or match not in MATCHES:
        raise ValueError(f'match must be "impulse" or "step", but it is {match!r}.')
    return match


def step_time(time: TimeBase) -> TimeBase:
    """The time base of a step response. In discrete time it has one more sample, as D is the first."""
    if isinstance(time.horizon, float) and time.horizon == np.inf:
        raise ValueError(
            "A step response does not die out, so it has no norm on an infinite horizon. Give a finite one."
        )
    return time.until(time.horizon + time.dt) if time.discrete else time


def filtered(system: LTI, shift: float) -> tuple[LTI, np.ndarray]:
    """The model (G(s) − G(σ)) / (σ − s), and the proper part of G(σ). In discrete time, s is z − 1."""
    resolvent = Resolvent(system.A, system.E)
    point, polynomial = shift + (system.dt is not None), polynomial_part(system)
    factors = resolvent.exactly_at(point)
    if factors is None:
        raise ValueError(f"The model has a pole at exactly {shift:g}. Choose a slightly different horizon.")
    F = factors.solve(system.B)
    value = system.C @ F + system.D - sum(D * point**k for k, D in enumerate(polynomial) if k)
    return with_ports(system, resolvent.E @ F, system.C), value


class StepModel:
    """A `DenseModel` for the step response, which is the impulse response of `model`.

    Fast modes matter far less in a step than in an impulse. So a large model is compressed behind a low-pass
    filter, which is then taken off again.

    Attributes:
        plain: (A, B, C) with this step response, but for the feedthrough `D`.
    """

    def __init__(self, system: LTI, horizon: float, name: str, part: int | None = None) -> None:
        self.time = step_time(TimeBase.of(system, horizon))
        self._name, self._shift = name, None
        self._value, seen = polynomial_part(system)[0], system
        if system.order > SMALL_ORDER:
            self._shift = shift = CORNER / self.time.horizon
            seen, self._value = filtered(system, shift)

        def filtered_modes(*_: object) -> Modal:  # the filter would hide the structure that gives them
            if not isinstance(modes := many_modes(system, horizon, name), ModalResponse):
                return modes
            poles, B, C, (A_rest, B_rest, C_rest) = modes.terms
            rest = A_rest, np.linalg.solve(shift * np.eye(len(A_rest)) - A_rest, B_rest), C_rest
            return ModalResponse(
                Terms(poles, B / (shift - poles[:, None]), C, rest), modes.time, name, modes.accuracy
            )

        self._dense = DenseModel(seen, horizon, name, part=part, find_modes=filtered_modes)
        self.is_compressed = self._dense.is_compressed
        self._update()

    def _update(self) -> None:
        (A, B, C), shift = self._dense.model, self._shift
        self.plain, self.D = (A, B, C), self._value
        if shift is not None:
            self.plain, self.D = (A, shift * B - A @ B, C), self._value - C @ B
        self.model, self._gain = behind_integrators(self.plain, self.D), 1.0
        if self._dense.error:  # an error δ in the filtered response is σ ∫δ − δ in the step response
            inner, whole = (Response(model, self.time, self._name).norm for model in ((A, B, C), self.model))
            self._gain = (self.time.horizon if shift is None else 1 + CORNER) * inner / (whole or 1.0) or 1.0
        self.error, self.modes = self._gain * self._dense.error, None
        if (modes := self._dense.modes) and shift is not None:
            poles, F, H, (A, B, C) = modes.terms
            plain = Terms(poles, (shift - poles[:, None]) * F, H, (A, shift * B - A @ B, C))
            self.modes = ModalResponse(plain, self.time).integrated(self._value - (H @ F).real - C @ B)

    def tighten(self, sought: float) -> bool:
        """As for a `DenseModel`."""
        if changed := self._dense.tighten(sought / self._gain):
            self._update()
        return changed

    def doubt(self, sought: float) -> str | None:
        """As for a `DenseModel`."""
        return self._dense.doubt(sought / self._gain)


def dense_model(
    system: LTI, horizon: float, name: str, match: str, part: int | None = None
) -> DenseModel | StepModel:
    """The dense model whose impulse response is the response of `system` that is to be matched."""
    return (StepModel if match == "step" else DenseModel)(system, horizon, name, part=part)
