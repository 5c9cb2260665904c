"""How many states a compression of a model's resonances would need, from a few solves in each octave.

A few steps of Arnoldi's method at a point beside the imaginary axis find the poles around that point, or as
many of them as the horizon can tell apart. The spacing of the poles says how many states that band needs, and
their residues say how much of the response lies in the band.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tlmor_jax.compression.krylov.resonances import arnoldi
from tlmor_jax.compression.mechanical.companion import CompanionResolvent
from tlmor_jax.compression.mechanical.recognition import as_structure
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.dense import largest
from tlmor_jax.kernel.rounding import TINY
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import is_symmetric
from tlmor_jax.linalg.resolvent import Resolvent, resolvent_of
from tlmor_jax.linalg.solvers import Factors
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.transfer import sparse_pencil

MAX_RESONANT_STATES = 500
"""A Krylov space that needs more states than this costs more than finding all modes, or never converges."""

UNCOUNTED_NORM = 2e-4
"""The fraction of the response's norm that the count may leave out. A compression must be as accurate."""

LIGHT_DAMPING = 0.05
"""Poles with a larger damping ratio overlap so much that a few states stand for a whole octave."""

STEPS_PER_OCTAVE = 20
"""The Arnoldi steps at each frequency. The nearer half of the poles that they give are about right."""

FIRST_OCTAVE = 64
"""The lowest frequency examined, in 1/T. Below it, the horizon is too short for many resonances."""

MAX_OCTAVES = 40
"""The most octaves examined. At higher frequencies, rounding hides the phase."""


class Resonances(NamedTuple):
    """For each octave up to the highest pole: its frequency, the states that it needs, and its energy."""

    frequencies: np.ndarray
    counts: np.ndarray
    energies: np.ndarray

    @classmethod
    def of(cls, system: LTI, time: TimeBase) -> "Resonances":
        """The resonances of the model's impulse response."""
        return cls(*np.reshape(list(_octaves(system, time)), (-1, 3)).T)

    def integrated(self, integrations: int) -> "Resonances":
        """The resonances of the response after it has been integrated `integrations` times."""
        ratios = self.frequencies / self.frequencies.min(initial=math.inf)
        return self._replace(energies=self.energies / ratios ** (2 * integrations))

    def states(self) -> float:
        """The number of states needed for all but `UNCOUNTED_NORM` of the norm of the resonances."""
        weakest_first = np.argsort(self.energies / np.maximum(self.counts, 1), kind="stable")
        is_needed = np.cumsum(self.energies[weakest_first]) > UNCOUNTED_NORM**2 * self.energies.sum()
        return self.counts[weakest_first][is_needed].sum()


def resonant_states(system: LTI, time: TimeBase) -> float:
    """About how many states the lightly damped modes of the response need.

    The count may stop early once it is above `MAX_RESONANT_STATES`. It is 0 for a small model, or one with
    real poles.
    """
    A, E = sparse_pencil(system)
    positive_or_empty = (E.diagonal() > 0) | (abs(E).sum(axis=1) == 0)
    if system.order <= MAX_RESONANT_STATES or (
        is_symmetric(A) and is_symmetric(E) and positive_or_empty.all()
    ):
        return 0.0
    bands = []
    needed = 0.0
    for band in _octaves(system, time):
        bands.append(band)
        found = Resonances(*np.transpose(bands))
        needed = found.states()
        is_tailing_off = found.energies[-1] < UNCOUNTED_NORM * found.energies.sum()
        if needed > MAX_RESONANT_STATES and is_tailing_off:
            break
    return float(needed)


def _octaves(system: LTI, time: TimeBase) -> Iterator[tuple[float, float, float]]:
    """The frequency, the states and the energy of each octave, up to the highest pole."""
    resolvent, B, C = _cheapest_form(system)
    b = B @ np.random.default_rng(0).standard_normal((B.shape[1], 1)) / largest(B)
    C, E = C / largest(C), resolvent.E
    line = 1 / time.horizon  # the real part of the shifts
    lowest = FIRST_OCTAVE * line
    if line == 0:  # on an infinite horizon, start at the slowest pole
        factors = resolvent.exactly_at(0.0)
        if factors is None:
            return
        real = Factors(lambda R: factors.solve(R.real) + 0j, 0)
        lowest = float(abs(_nearby(real, E, b, C)[0]).min(initial=math.inf))
    frequencies = lowest * 2.0 ** np.arange(MAX_OCTAVES if lowest < math.inf else 0)
    if time.discrete:  # the last octave ends at the Nyquist frequency
        frequencies = np.unique(np.minimum(frequencies, math.pi / math.sqrt(2)))
    points = time.poles(line + 1j * frequencies)
    resolvent.plan(points)
    for frequency, point in zip(frequencies, points, strict=True):
        offsets, residues = _nearby(resolvent.at(point), E, b, C)
        rates = time.exponents(point + offsets)
        yield frequency, *_band(rates, residues, frequency, line)
        nearest = np.argsort(abs(offsets))[: STEPS_PER_OCTAVE // 2]
        if abs(rates[nearest].imag).max(initial=0) < frequency / 2:  # the shift has passed the highest pole
            return


def _cheapest_form(system: LTI) -> tuple[Resolvent, np.ndarray, np.ndarray]:
    """The resolvent, B and C of `system`, or of its companion form if it is a structure."""
    A, E = sparse_pencil(system)
    B, C = np.asarray(system.B), np.asarray(system.C)
    structure = as_structure(A, B, C, E)
    if structure is None:
        return resolvent_of(A, E), B, C
    companion = CompanionResolvent(structure)
    return companion, companion.B, companion.C


def _nearby(factors: Factors, E: Matrix, b: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The poles that Arnoldi's method finds, minus the shift of `factors`, and their residues' sizes."""
    x = factors.solve(b + 0j)
    V, H, _ = arnoldi(lambda v: factors.solve(E @ v), x, STEPS_PER_OCTAVE)
    values, X = np.linalg.eig(H)
    weights = np.linalg.lstsq(X, V.conj() @ x[:, 0])[0] * np.linalg.norm(C @ V.T @ X, axis=0)
    finite = values != 0
    return -1 / values[finite], abs(weights[finite] / values[finite])


def _band(rates: np.ndarray, residues: np.ndarray, frequency: float, line: float) -> tuple[float, float]:
    """The states and the energy of the octave around `frequency`.

    `rates` are the exponents of the poles that were found there, and `line` is 1/T.
    """
    distances = abs(rates - 1j * frequency)
    near = np.argsort(distances)[: STEPS_PER_OCTAVE // 2]
    near = near[distances[near] < frequency / 2]
    if not len(near):
        return 0.0, 0.0
    decay = abs(rates[near].real)
    covered = 1.0  # the fraction of the octave that the poles in `near` span, if there may be more
    if len(near) == STEPS_PER_OCTAVE // 2:
        covered = min(2 * distances[near].max() / (frequency / math.sqrt(2)), 1)
    lightly_damped = np.count_nonzero(decay < LIGHT_DAMPING * frequency)
    energy = float((residues[near] ** 2 / np.maximum(decay + line, TINY)).sum())
    return 2 * lightly_damped / covered, energy / covered
