"""How many states a model's resonances would take to compress, from a few solves at each frequency.

A few steps of Arnoldi's method at a point beside the imaginary axis find the poles around it, or where the
horizon cannot tell them apart, as many as it can. Their spacing says how many states that band needs, and
their residues how much of the response is in it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tlmor_jax.compression.krylov.resonances import arnoldi
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.dense import largest
from tlmor_jax.kernel.rounding import TINY
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import is_symmetric
from tlmor_jax.linalg.solvers import Factors, resolvent_of
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.transfer import sparse_pencil

MANY_STATES = 500
"""A Krylov space that needs more states than this costs more than all of the modes, or never converges."""

LEFT_OUT = 2e-4
"""The share of the response's norm that the count may leave out. A compression must do as well."""

LIGHT_DAMPING = 0.05
"""Poles with a larger damping ratio overlap so much that a few states stand for a whole octave."""

ARNOLDI_STEPS = 20
"""Arnoldi steps at each frequency. The nearer half of their poles are about right."""

FIRST_OCTAVE, OCTAVES = 64, 40
"""Below the first, in 1/T, there is no time for many resonances. So far above, rounding hides the phase."""


class Resonances(NamedTuple):
    """For each octave up to the highest pole: its frequency, the states that it needs, and its energy."""

    frequencies: np.ndarray
    counts: np.ndarray
    energies: np.ndarray

    @classmethod
    def of(cls, system: LTI, time: TimeBase) -> "Resonances":
        """Those of the model's impulse response."""
        return cls(*np.reshape(list(_octaves(system, time)), (-1, 3)).T)

    def integrated(self, integrations: int) -> "Resonances":
        """Those of the response when it is integrated so often."""
        ratios = self.frequencies / self.frequencies.min(initial=math.inf)
        return self._replace(energies=self.energies / ratios ** (2 * integrations))

    def states(self) -> float:
        """The states that hold all but LEFT_OUT of the resonances' norm."""
        order = np.argsort(self.energies / np.maximum(self.counts, 1), kind="stable")
        return self.counts[order][np.cumsum(self.energies[order]) > LEFT_OUT**2 * self.energies.sum()].sum()


def resonant_states(system: LTI, time: TimeBase) -> float:
    """About how many states the response's lightly damped modes need. Past MANY_STATES, it may be more."""
    A, E = sparse_pencil(system)
    massive = (E.diagonal() > 0) | (abs(E).sum(axis=1) == 0)
    if system.order <= MANY_STATES or (is_symmetric(A) and is_symmetric(E) and massive.all()):
        return 0.0
    bands, needed = [], 0.0
    for band in _octaves(system, time):
        bands.append(band)
        found = Resonances(*np.transpose(bands))
        needed, is_tailing_off = found.states(), found.energies[-1] < LEFT_OUT * found.energies.sum()
        if needed > MANY_STATES and is_tailing_off:
            break
    return float(needed)


def _octaves(system: LTI, time: TimeBase) -> Iterator[tuple[float, float, float]]:
    """The frequency, the states and the energy of each octave, up to the highest pole."""
    (A, E), B, C = sparse_pencil(system), np.asarray(system.B), np.asarray(system.C)
    resolvent, line = resolvent_of(A, E), 1 / time.horizon
    b, C = B @ np.random.default_rng(0).standard_normal((B.shape[1], 1)) / largest(B), C / largest(C)
    frequency = FIRST_OCTAVE * line
    if not line:
        if (factors := resolvent.exactly_at(0.0)) is None:
            return
        real = Factors(lambda R: factors.solve(R.real) + 0j, 0)
        frequency = float(abs(_nearby(real, E, b, C)[0]).min(initial=math.inf))
    frequencies = frequency * 2.0 ** np.arange(OCTAVES if frequency < math.inf else 0)
    if time.discrete:
        frequencies = np.unique(np.minimum(frequencies, math.pi / math.sqrt(2)))
    resolvent.plan(points := time.poles(line + 1j * frequencies))
    for frequency, point in zip(frequencies, points, strict=True):
        offsets, residues = _nearby(resolvent.at(point), E, b, C)
        rates = time.exponents(point + offsets)
        yield frequency, *_band(rates, residues, frequency, line)
        if abs(rates[np.argsort(abs(offsets))[: ARNOLDI_STEPS // 2]].imag).max(initial=0) < frequency / 2:
            return


def _nearby(factors: Factors, E: Matrix, b: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The poles that Arnoldi's method finds, less the factors' shift, and the sizes of their residues."""
    x = factors.solve(b + 0j)
    V, H, _ = arnoldi(lambda v: factors.solve(E @ v), x, ARNOLDI_STEPS)
    values, X = np.linalg.eig(H)
    weights = np.linalg.lstsq(X, V.conj() @ x[:, 0])[0] * np.linalg.norm(C @ V.T @ X, axis=0)
    finite = values != 0
    return -1 / values[finite], abs(weights[finite] / values[finite])


def _band(rates: np.ndarray, residues: np.ndarray, frequency: float, line: float) -> tuple[float, float]:
    """The states and the energy of the octave around `frequency`."""
    distances = abs(rates - 1j * frequency)
    near = np.argsort(distances)[: ARNOLDI_STEPS // 2]
    near = near[distances[near] < frequency / 2]
    if not len(near):
        return 0.0, 0.0
    decay = abs(rates[near].real)
    covered = min(2 * distances[near].max() / (frequency / math.sqrt(2)), 1)
    share = covered if len(near) == ARNOLDI_STEPS // 2 else 1
    light = np.count_nonzero(decay < LIGHT_DAMPING * frequency)
    return 2 * light / share, float((residues[near] ** 2 / np.maximum(decay + line, TINY)).sum()) / share
