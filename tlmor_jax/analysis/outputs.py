"""The error and the norm of each output of a model, even of one that is tiny beside the others.

A compression keeps what matters to all the outputs together. So it may have dropped most of an output that is
in small units: the `blur` of `OutputErrors`. Such an output is measured again, on a response in which all the
outputs are of one size.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from tlmor_jax.compression.response_of import (
    FIRST_COMPRESSION_TOLERANCE,
    SEARCH_COMPRESSION_TOLERANCE,
    response_of,
)
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense, zero_model
from tlmor_jax.kernel.rounding import BEST_TOLERANCE
from tlmor_jax.linalg.properties import row_norms
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.weighting import Weights, weighted
from tlmor_jax.responses.base import Response
from tlmor_jax.responses.output_errors import OutputErrors

ERROR_ACCURACY = 1e-2
"""The most blur that is accepted in an output's error, as a fraction of that error."""

NORM_ACCURACY = 1e-4
"""The most blur that is accepted in the norm of an input's or an output's response, as a fraction of it."""

NEGLIGIBLE_BLUR = 1e-8
"""Blur below this fraction of an output's norm is accepted, however small that output's error is."""

MAX_MAGNIFICATION = 1e8
"""How far an output is magnified beyond what the size of its row of C calls for.

A sensor that the response has not reached, or that symmetry hides, gives only rounding. No compression would
settle on that.
"""

MAX_REMEASUREMENTS = 2
"""The first shows the true size of an output that was dropped, and the second puts that size to use."""

Measure = Callable[[np.ndarray, float], OutputErrors]
"""A function from the outputs' weights and the tolerance of a compression to the weighted `OutputErrors`."""


def resolved_errors(
    system: LTI, reduced: Dense, horizon: float, criterion: Criterion, found: OutputErrors
) -> OutputErrors:
    """The errors of the response model `reduced` that were `found`, measured again where they are blurred."""

    def measure(weights: np.ndarray, tol: float) -> OutputErrors:
        response = response_of(weighted(system, Weights(outputs=weights)), horizon, criterion, "fom", tol)
        return response.output_errors(reduced._replace(C=weights[:, None] * reduced.C))

    return _resolved(found, row_norms(system.C), measure, ERROR_ACCURACY)


def output_norms(
    system: LTI, horizon: float, criterion: Criterion, found: OutputErrors | None = None
) -> OutputErrors:
    """The norm of each output's response. `found` is a first measurement by `norms_of`, if there is one."""

    def measure(weights: np.ndarray, tol: float) -> OutputErrors:
        levelled = weighted(system, Weights(outputs=weights))
        return norms_of(response_of(levelled, horizon, criterion, "fom", tol))

    sensitivities = row_norms(system.C)
    return _resolved(found or _first_norms(sensitivities, measure), sensitivities, measure, NORM_ACCURACY)


def input_norms(system: LTI, horizon: float, criterion: Criterion) -> OutputErrors:
    """The norm of the response to each input: the `output_norms` of the transposed response."""

    def measure(weights: np.ndarray, tol: float) -> OutputErrors:
        levelled = weighted(system, Weights(inputs=weights))
        return norms_of(response_of(levelled, horizon, criterion, "fom", tol).dual)

    sensitivities = row_norms(system.B.T)
    return _resolved(_first_norms(sensitivities, measure), sensitivities, measure, NORM_ACCURACY)


def norms_of(response: Response) -> OutputErrors:
    """The norm of each output of `response`, as the errors of the zero model."""
    pole = response.time.poles(-1 / response.time.horizon)
    return response.output_errors(zero_model(response.inputs, response.outputs, pole))


def levelling(sizes: np.ndarray) -> np.ndarray:
    """The weights that bring each of the `sizes` to 1. A size of 0 gets the least of the other weights."""
    return 1 / np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _first_norms(sensitivities: np.ndarray, measure: Measure) -> OutputErrors:
    """What `measure` gives with the weights that even out the `sensitivities` of `_resolved`."""
    weights = levelling(sensitivities)
    return measure(weights, FIRST_COMPRESSION_TOLERANCE).times(1 / weights)


def _resolved(
    found: OutputErrors, sensitivities: np.ndarray, measure: Measure, accuracy: float
) -> OutputErrors:
    """`found`, with better measurements for the outputs whose blur is more than `accuracy` allows.

    `sensitivities` has the norm of each output's row of C.
    """
    sees_states = sensitivities > 0
    found = found._replace(blur=found.blur * sees_states)
    for repeat in range(MAX_REMEASUREMENTS):
        size_of_states = (found.norms[sees_states] / sensitivities[sees_states]).max(initial=0)
        least_norms = sensitivities * size_of_states / MAX_MAGNIFICATION
        is_faint = found.norms <= least_norms
        allowed = np.maximum(accuracy * np.minimum(found.errors, found.norms), NEGLIGIBLE_BLUR * found.norms)
        is_blurred = found.blur > np.maximum(allowed, found.rounding)
        if repeat:  # the faint outputs have been magnified as far as they may be
            is_blurred &= ~is_faint
        if not is_blurred.any() or size_of_states == 0:
            break

        weights = levelling(np.maximum(found.norms, least_norms))
        needed = (allowed * weights)[is_blurred & ~is_faint].min(initial=1)
        levelled_norm = len(weights) ** 0.5
        tol = np.clip(needed / levelled_norm / 2, BEST_TOLERANCE, SEARCH_COMPRESSION_TOLERANCE)
        with contextlib.suppress(ValueError):  # the weighted model may be past what can be compressed
            found = found.or_more_certain(measure(weights, tol).times(1 / weights))
    return found
