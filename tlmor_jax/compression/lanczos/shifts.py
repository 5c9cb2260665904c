"""Where a Lanczos basis grows next: towards the frequency at which its error is largest."""

import math
from typing import NamedTuple

import numpy as np

from tlmor_jax.compression.lanczos.basis import LanczosBasis
from tlmor_jax.compression.lanczos.quadratic import QuadraticPencil

GROWTH_PER_ROUND = 0.25
"""Each round enlarges the basis by this fraction, so that all the checks cost about twice the last one."""

MIN_VECTORS_PER_ROUND = 12
"""Fewer vectors cost less than judging them."""

MIN_STEPS_PER_ROUND = 3
"""The fewest vectors in a round for each load."""

EXTENSIONS_PER_ROUND = 3
"""The steps of a round are shared among this number of frequencies, each of which is sought afresh."""

SHIFT_FRACTION = 0.5
"""The best real shift for an error, as a fraction of its frequency. Lanczos reaches further up than down."""

MIN_REUSE_FACTOR = 3.0
"""A real shift always serves in place of any other within this factor."""

REUSE_DIMENSION = 40
"""In a basis with fewer vectors than this, a few more cost less than a factorisation. So a shift serves a
wider band there: the logarithm of its factor grows as the basis shrinks."""

COMPLEX_SHIFT_MOMENTS = 4
"""The solves at a complex shift. They are not orthogonalised in between, so more would lose their digits."""


class Errors(NamedTuple):
    """Where the error of a projection lies, as far as its residual shows.

    Attributes:
        points: Points s to the right of the poles, in the order of falling `sizes`.
        sizes: About the most that the band of each point can add to the norm of the error.
    """

    points: np.ndarray
    sizes: np.ndarray


class Planner:
    """Grows `basis`, for a response that is integrated `integrations` times.

    The residual is sampled on the vertical line with the real part `line`, to the right of the poles.
    """

    def __init__(self, basis: LanczosBasis, pencil: QuadraticPencil, line: float, integrations: int) -> None:
        self._basis, self._pencil, self._line, self._integrations = basis, pencil, line, integrations
        self._rng = np.random.default_rng(0)
        self._sensor_lengths = np.linalg.norm(pencil.sensors.columns.T * pencil.weights, axis=1)

    def errors(self) -> Errors:
        """The errors of the projection on the basis as it is now.

        A force that is left over at s sets a mode of unit mass ringing, with a norm of 1 / (|s| √decay). The
        sensors are taken to see all of that, since a wave may reach them in the structure long before it does
        in the projection.
        """
        pencil = self._pencil
        points = self._line + 1j * self._frequencies()
        rates = np.maximum(abs(points), pencil.slow)
        decays = np.minimum(self._line + pencil.least_decay(points.imag), rates)
        seen = np.linalg.norm(self._sensor_lengths * rates[:, None] ** pencil.sensors.powers, axis=1)
        forces = np.array([self._basis.residual_size(point) for point in points])
        sizes = seen * forces / rates ** (1 + self._integrations) / np.sqrt(decays)
        order = np.argsort(-sizes)
        return Errors(points[order], sizes[order] * pencil.loads.unit * pencil.sensors.unit)

    def _frequencies(self) -> np.ndarray:
        """Where to sample: once in each octave, and at the mode of that octave that has settled least.

        The first kind moves each time, so that no band stays between the points. The second finds a narrow
        band of modes, whose residual is far smaller on either side of it.
        """
        low, high = self._pencil.slow / 2, 2 * self._pencil.fast
        spread = low * 2 ** (np.arange(math.log2(high / low)) + self._rng.random())
        frequencies, residuals = self._basis.unsettled_modes(self._line)
        worst_first = np.maximum(frequencies[np.argsort(-residuals)], low)
        _, firsts = np.unique(np.floor(np.log2(worst_first / low)), return_index=True)
        return np.concatenate([spread, worst_first[firsts]])

    def grow(self, errors: Errors) -> None:
        """One round of extensions, from the `errors` of the basis as it is now."""
        basis = self._basis
        least = max(MIN_VECTORS_PER_ROUND, MIN_STEPS_PER_ROUND * len(self._pencil.loads.powers))
        wanted = max(round(GROWTH_PER_ROUND * basis.size), least)
        goal = min(basis.size + wanted, basis.capacity)
        while True:
            before = basis.size
            self._extend(complex(errors.points[0]), math.ceil(wanted / EXTENSIONS_PER_ROUND))
            if not before < basis.size < goal:
                return
            errors = self.errors()

    def _extend(self, point: complex, vectors: int) -> None:
        """Lower the error at `point`, with about this number of `vectors` if the shift is real.

        Dampers make the modes complex, and real shifts then need up to four times as many vectors. So once
        vectors cost more than factorisations, such a structure gets complex shifts among its resonances.
        """
        basis, pencil = self._basis, self._pencil
        is_resonant = point.real + pencil.least_decay(np.array(point.imag)) < point.imag
        if pencil.has_dampers and is_resonant and basis.size >= pencil.break_even:
            basis.interpolate(point, COMPLEX_SHIFT_MOMENTS)
            return
        R = basis.residual_directions(point)
        steps = math.ceil(vectors / max(R.shape[1], 1))
        basis.extend(self._real_shift(SHIFT_FRACTION * abs(point)), steps, R)

    def _real_shift(self, wanted: float) -> float:
        """The factorised shift that is nearest to the `wanted` one, or that one if none is near enough."""
        pencil = self._pencil
        shifts = np.array(list(pencil.kept))
        misses = abs(np.log(pencil.frequency(shifts) / pencil.frequency(np.array(wanted))))
        is_near = misses.min() <= math.log(MIN_REUSE_FACTOR) * max(REUSE_DIMENSION / self._basis.size, 1)
        return float(shifts[misses.argmin()] if is_near or pencil.is_full else wanted)
