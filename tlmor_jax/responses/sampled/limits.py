"""The poles that a grid in continuous time can resolve. Time is in horizons."""

from typing import NamedTuple

import numpy as np

from tlmor_jax.kernel.arrays import Matrix, namespace

FOLDS = 10.0
"""A mode may fall by exp(−this) before the first positive time, or rise by as much over the last gap."""

FASTEST = 1e40
"""No decay rate is above this, as the descent takes fifth powers of a rate."""

NYQUIST_SHARE = 0.95
"""Frequencies end at this share of the Nyquist frequency, where one phase of a wave misses every sample."""

RESOLVED_ENERGY = 0.8
"""A mode's Nyquist frequency is that of the gaps which hold this share of its energy. The rest may fall into
longer ones, such as a dropout or the late steps of a logarithmic grid."""

KNOTS, PROBES = 128, 64
"""The growth rates in the table of frequencies, and the times at which each mode's gaps are looked up."""


class GridLimits(NamedTuple):
    """The limits on a pole's rates, beside any that stability sets. It is a pytree of fixed shapes.

    Attributes:
        max_decay, max_growth: The real part lies between −max_decay and max_growth.
        knots, log_frequencies: A table of the logarithm of `max_frequency`, over the asinh of the real part.
    """

    max_decay: Matrix
    max_growth: Matrix
    knots: Matrix
    log_frequencies: Matrix

    @classmethod
    def of(cls, times: np.ndarray) -> "GridLimits":
        """The limits of increasing times that end at 1."""
        max_decay, max_growth = np.minimum(FOLDS / np.r_[times[times > 0][0], 1 - times[-2]], FASTEST)
        knots = np.linspace(-np.arcsinh(max_decay), np.arcsinh(max_growth), KNOTS)
        gaps = np.diff(times)[_gaps_at_equal_energies(times, np.sinh(knots))]
        frequencies = NYQUIST_SHARE * np.pi / np.quantile(gaps, RESOLVED_ENERGY, axis=1)
        return cls(max_decay, max_growth, knots, np.log(np.minimum(frequencies, FASTEST)))

    def max_frequency(self, growth: Matrix) -> Matrix:
        """The largest imaginary part of a pole with this real part. It can be traced."""
        xp = namespace(growth, self.knots)
        return xp.exp(xp.interp(xp.arcsinh(growth), self.knots, self.log_frequencies))

    def nearest(self, poles: np.ndarray) -> np.ndarray:
        """`poles`, with those that lie beyond the limits moved to them."""
        growth = np.clip(poles.real, -self.max_decay, self.max_growth)
        return growth + 1j * np.clip(poles.imag, -self.max_frequency(growth), self.max_frequency(growth))


def _gaps_at_equal_energies(times: np.ndarray, growths: np.ndarray) -> np.ndarray:
    """For each growth rate, the gap in the middle of PROBES stretches with equal energy of its mode."""
    rates, shares = 2 * abs(growths[:, None]) + 1e-9, (np.arange(PROBES) + 0.5) / PROBES
    from_peak = -np.log1p(shares * np.expm1(-rates * (1 - times[0]))) / rates
    probes = np.where(growths[:, None] > 0, 1 - from_peak, times[0] + from_peak)
    return np.clip(np.searchsorted(times, probes) - 1, 0, len(times) - 2)
