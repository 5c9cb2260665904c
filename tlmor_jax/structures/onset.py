"""How a response begins: whether its step response jumps at t = 0, and whether its impulse response does.

The first calls for a feedthrough, such as a resistor in series, and the second for a velocity sensor. One
rule decides both: a value is shown if its `Estimate` is further from zero than its uncertainty. A model's
uncertainty is rounding. That of samples is a multiple of the standard error that their noise leaves, and more
if the curve that gave the estimate does not follow them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from tlmor_jax.analysis.simulation.responses import impulse
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EPSILON, POLYNOMIAL_TOLERANCE, TINY
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.models.samples import Samples, is_left_out
from tlmor_jax.optimize.least_squares.tangents import tangent_generator
from tlmor_jax.optimize.on_samples import NEAR_NOISE_FACTOR
from tlmor_jax.problem.problem import Problem
from tlmor_jax.problem.sampled_problem import SampledProblem
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.sampled.noise import noise_level
from tlmor_jax.structures.interface import feedthrough

STANDARD_ERRORS = 5.0
"""The uncertainty that noise leaves, in standard errors. Gaussian noise passes it once in a million times."""

MIN_NOISE = 1e-7
"""The least noise of samples, relative to their norm. It covers the rounding of whatever computed them."""

MODEL_ZERO_FRACTION = 1e-6
"""A model's impulse response counts as starting at zero if h(0) is below this fraction of its peak."""

MAX_ONSET_SAMPLES = 2**16
"""A longer record is thinned to about this number of samples, which bounds the memory of a regression."""

ONSET_DEGREE = 3
"""The least degree of the polynomials that stand for an impulse response over the first samples."""

WINDOW_GROWTH = 1.5
"""The number of first samples under those polynomials grows by this factor, until they no longer fit."""

DEGREE_SPREAD_FACTOR = 3.0
"""The bias of a polynomial's estimate is taken as this multiple of the spread over three degrees."""

CHANCE_DEVIATIONS = 2.0
"""A sum of squares within this number of standard deviations of what noise gives on average is only noise."""

JUMP_REMEDY = "Choose a higher order, or for samples of a step that does jump, add the one at t = 0"
"""What to do if a model lacks a feedthrough that would lower its error."""


class Estimate(NamedTuple):
    """A number or an array, with how far each entry may be from the truth."""

    value: Matrix
    uncertainty: Matrix

    @property
    def is_shown(self) -> Matrix:
        """For each entry, whether it is clearly not zero."""
        return abs(self.value) > self.uncertainty


def jump(fom: FullModel, problem: Problem, fit: Dense) -> Estimate:
    """The jump D of the step response of `fom`, in the problem's units. `fit` is the free optimum.

    Of samples only a step's sample at t = 0 tells. By any later time a fast mode may have risen as far.
    """
    if isinstance(fom, Samples) and fom.kind == "step":
        return _sample_at_zero(fom, problem, fit)
    D = feedthrough(fom) / problem.criterion.transfer_unit
    return Estimate(D, np.full(D.shape, POLYNOMIAL_TOLERANCE * abs(D).max()))


def starts_at_zero(fom: FullModel, problem: Problem, fit: Dense) -> bool:
    """Whether nothing shows that the impulse response of `fom` has an h(0). `fit` is the free optimum."""
    if not isinstance(fom, Samples):
        times = np.r_[0, np.geomspace(0.1 / (1 + abs(fit.A).max()), 1, 200)]
        peak = abs(DenseResponse.of(fit, problem.time).sample(times)).max()
        first = impulse(fom, [0.0]) * problem.criterion.time_unit / problem.criterion.transfer_unit
        return not Estimate(first, MODEL_ZERO_FRACTION * peak).is_shown.any()
    if fom.kind == "impulse" and _sample_at_zero(fom, problem, fit).is_shown.any():
        return False
    channels = list(_channels(problem, fit))
    modes = _modal_functions(problem, fit, channels[0].times)
    return not any(channel.shows_h0(modes) for channel in channels)


def _sample_at_zero(fom: Samples, problem: Problem, fit: Dense) -> Estimate:
    """The sample at t = 0 in the problem's units, or zeros if there is none. Log weights do not hide it."""
    zeros = np.zeros((fom.outputs, fom.inputs))
    if fom.times[0] or is_left_out(fom)[0]:
        return Estimate(zeros, zeros)
    noise = np.reshape([channel.noise for channel in _channels(problem, fit)], zeros.shape)
    return Estimate(np.asarray(fom.values[0]) / problem.criterion.gain, STANDARD_ERRORS * noise)


class _Functions(NamedTuple):
    """Functions to fit to the first samples. Each has a column of `values`, and the `h0` that it implies."""

    values: np.ndarray
    h0: np.ndarray


class _Regression(NamedTuple):
    """The h(0) of a least-squares fit, its standard error for a noise of 1, and what the fit leaves."""

    h0: float
    gain: float
    squares: float
    freedom: int

    def misfit(self, noise: float) -> float:
        """The norm of the part of the residual that this noise cannot explain."""
        by_chance = noise**2 * (self.freedom + CHANCE_DEVIATIONS * (2 * self.freedom) ** 0.5)
        return max(self.squares - by_chance, 0) ** 0.5


class _Channel(NamedTuple):
    """The samples from one input to one output, in the problem's units.

    Attributes:
        integrations: How many times they are to be differentiated to give the impulse response.
        white_noise: The standard deviation of the noise that is independent from sample to sample.
        noise: That of all the noise, with its drift.
    """

    times: np.ndarray
    values: np.ndarray
    integrations: int
    white_noise: float
    noise: float

    def shows_h0(self, modes: _Functions) -> bool:
        """Whether the first samples show an h(0), or the `modes` show one that those samples do not refute.

        The modes draw on all samples, and bridge a late start. But with too few of them h(0) is arbitrary.
        """
        local = self._by_polynomials()
        whole = self._regression(modes)
        error = STANDARD_ERRORS * self.noise + whole.misfit(self.white_noise)
        is_refuted = Estimate(whole.h0 - local.value, local.uncertainty).is_shown
        return local.is_shown or (Estimate(whole.h0, whole.gain * error).is_shown and not is_refuted)

    def _by_polynomials(self) -> Estimate:
        """h(0) from as many of the first samples as a polynomial follows to within their noise."""
        degree = ONSET_DEGREE + self.integrations
        count = degree + 4  # which leaves the highest degree below one sample to spare
        while (more := int(WINDOW_GROWTH * count)) <= len(self.times):
            if self._regression(self._powers(more, degree)).misfit(self.noise):
                break
            count = more
        fits = [self._regression(self._powers(count, degree + extra)) for extra in range(3)]
        bias = DEGREE_SPREAD_FACTOR * np.ptp([fit.h0 for fit in fits])
        return Estimate(fits[1].h0, STANDARD_ERRORS * self.noise * fits[1].gain + bias)

    def _powers(self, count: int, degree: int) -> _Functions:
        """The powers of time up to `degree`, over the first `count` samples."""
        times = self.times[:count]
        span = times[-1] - times[0]
        derivatives = polynomial.polyder(np.eye(degree + 1), self.integrations, 1 / span)
        values = polynomial.polyvander((times - times[0]) / span, degree)
        return _Functions(values, polynomial.polyval(-times[0] / span, derivatives))

    def _regression(self, functions: _Functions) -> _Regression:
        """The fit of these functions to as many of the first samples as they cover."""
        count, unknowns = functions.values.shape
        if count < unknowns:
            return _Regression(0.0, math.inf, 0.0, 0)
        values = self.values[:count]
        sizes = np.maximum(abs(functions.values).max(axis=0), TINY**0.25)
        U, sigma, Vt = np.linalg.svd(functions.values / sizes, full_matrices=False)
        weights = U @ (Vt @ (functions.h0 / sizes) / np.maximum(sigma, EPSILON))  # of each sample in h(0)
        residual = values - U @ (U.T @ values)
        return _Regression(
            weights @ values, math.sqrt(weights @ weights), residual @ residual, count - unknowns
        )


def _channels(problem: Problem, fit: Dense) -> Iterator[_Channel]:
    """Each channel of a problem's samples, row by row, with the noise that the residual of `fit` shows."""
    assert isinstance(problem, SampledProblem)
    samples = problem.response.thinned(MAX_ONSET_SAMPLES)
    residuals = samples.residual(problem.fitted(fit)[0])
    unfitted = 1 - problem.parameters(fit.order) / problem.response.values.size
    for i, j in np.ndindex(samples.outputs, samples.inputs):
        residual = residuals[:, i, j]
        error = np.average(residual**2 / unfitted, weights=samples.weights) ** 0.5
        white = max(noise_level(samples.times, samples.weights, residual), MIN_NOISE)
        noise = float(np.clip(error, MIN_NOISE, NEAR_NOISE_FACTOR * white))
        yield _Channel(samples.times, samples.values[:, i, j], problem.criterion.integrations, white, noise)


def _modal_functions(problem: Problem, fit: Dense, times: np.ndarray) -> _Functions:
    """Functions that span the responses of all models near `fit`, so that its poles are uncertain too."""
    generator = tangent_generator(fit)._replace(C=np.eye(2 * fit.order))
    responses = problem.criterion.response_model(generator)
    values = DenseResponse.of(responses, problem.time).sample(times)[..., 0]
    constants = problem.criterion.integrations  # a step response has one, its jump
    return _Functions(
        np.c_[values, np.ones((len(times), constants))], np.r_[generator.B[:, 0], np.zeros(constants)]
    )
