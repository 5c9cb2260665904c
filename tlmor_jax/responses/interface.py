"""`ModelResponse`: the operations that the response of a model has, however it was found.

A `Response` is whatever can be matched: the response of a model, or samples. A `ModelResponse` also serves
lower bounds, simulations and plots, and can be realised as a `DenseResponse`. It may come from a change of
basis, from compression or from a sum of modes, so it carries an `Uncertainty`, which `refined` lowers.
"""

from typing import Protocol

import numpy as np

from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.responses.base import Response
from tlmor_jax.responses.dense import Coarse, DenseResponse
from tlmor_jax.responses.orthonormal import DoublingBasis
from tlmor_jax.responses.uncertainty import Uncertainty
from tlmor_jax.runtime import warn

REALISATION_ORDER = 1000
"""The default order of the `realisation` of a response that no small dense model can represent in full."""

REALISATION_TOLERANCE = 1e-6
"""The default relative error at which such a `realisation` takes no further states."""


class ModelResponse(Response, Protocol):
    """The response of a model, which is known at all times and has a realisation.

    Attributes:
        rings: Whether h is known to oscillate too often for a quadrature rule.
        is_final: Whether `refined` can do no better.
    """

    rings: bool
    is_final: bool

    @property
    def is_zero(self) -> bool:
        """Whether no input reaches an output, or only through rounding."""

    @property
    def levels(self) -> int:
        """The number of doublings that lead to T from a step that is short enough for the fastest mode."""

    @property
    def dual(self) -> "ModelResponse": ...

    def scaled(self, criterion: Criterion) -> "ModelResponse": ...

    def sample(self, times: np.ndarray) -> np.ndarray:
        """h at times in [0, T], with the shape time × output × input."""

    def forced(self, gaps: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The output, from rest, of the system whose step response is h, at every time of u but the first.

        The input is linear between the rows of `u`. `gaps` has the time between each two successive rows, or
        one time for all of them.
        """

    def moments(self, poles: np.ndarray, slopes: bool = False) -> np.ndarray:
        """M(λ) = ∫₀ᵀ h(t) exp(λt) dt for each λ in `poles`, and with `slopes` also dM/dλ.

        The shape is (1 or 2) × pole × output × input. Each value is divided by the peak of |exp(λt)| on
        [0, T].
        """

    def coordinates(self, basis: DoublingBasis) -> np.ndarray:
        """The inner products of h with the functions of `basis`, with the shape function × output × input."""

    def spectrum(self) -> np.ndarray:
        """The poles of h, which give its time scales."""

    def parts(self, size_class: int, spare: int) -> tuple[Propagators, ...]:
        """Models for a compiled program, whose impulse responses sum to h.

        Args:
            size_class: The order is padded to a multiple of this, so that few programs are compiled.
            spare: The parts can be compared with a model that needs up to `spare` more `levels` than h.
        """

    def realisation(
        self, states: int = REALISATION_ORDER, tol: float = REALISATION_TOLERANCE
    ) -> DenseResponse:
        """h as one dense model, for starting models and lower bounds.

        If no small model represents all of h, the result is the dominant part of h. Its order is about
        `states`, or lower if that already reaches the relative error `tol`. The part that is left out counts
        in the uncertainty of the result.
        """

    def coarse(self, realisation: DenseResponse, tol: float) -> Coarse["ModelResponse"]:
        """A cheaper response for a search, made from `realisation` with a relative error of up to `tol`."""

    def refined(self, sought: float) -> "ModelResponse":
        """A response that is more accurate, with the aim of measuring the relative error `sought`.

        The result is `self` if this response is accurate enough already, or cannot be improved.
        """

    def until(self, horizon: float) -> "ModelResponse":
        """The response of the same model on another horizon."""


def refined_for(response: ModelResponse, error: float) -> ModelResponse:
    """`response`, refined until it is accurate enough to measure the relative `error`, or cannot improve."""
    while (finer := response.refined(error)) is not response:
        response = finer
    return response


def warn_if_uncertain(response: ModelResponse) -> None:
    """Warn if `response` is too uncertain for its values or its norm to be returned to the user."""
    warn_of_uncertainty(response.name, response.uncertainty)


def warn_of_uncertainty(name: str, uncertainty: Uncertainty) -> None:
    """`warn_if_uncertain`, where only the model's `name` and the `uncertainty` of its response were kept."""
    size, cause, tolerated = uncertainty
    if size > tolerated:
        warn(f"{name} {cause}. Its response is uncertain by about {size:.1e} of its size.")
