"""How many states a model's resonances would take to compress, from a few solves at each frequency.

A few steps of Arnoldi's method at a point beside the imaginary axis find the poles around it, or where the
horizon cannot tell them apart, as many as it can. Their spacing says how many states that band needs, and
their residues how much of the response is in it.
"""

import math
from collections.abc import Iterator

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


def has_many_modes(system: LTI, time: TimeBase) -> bool:
    """Whether the response is spread over more lightly damped modes than a Krylov space can take."""
    A, E = sparse_pencil(system)
    massive = (E.diagonal() > 0) | (abs(E).sum(axis=1) == 0)
    if system.order <= MANY_STATES or (is_symmetric(A) and is_symmetric(E) and massive.all()):
        return False
    bands, needed = [], 0.0
    for band in _octaves(A, np.asarray(system.B), np.asarray(system.C), E, time):
        bands.append(band)
        states, energies = np.array(sorted(bands, key=lambda band: band[1] / max(band[0], 1))).T
        needed = states[np.cumsum(energies) > LEFT_OUT**2 * energies.sum()].sum()
        if needed > MANY_STATES and band[1] < LEFT_OUT * energies.sum():  # the response is tailing off
            break
    return bool(needed > MANY_STATES)


def _octaves(
    A: Matrix, B: np.ndarray, C: np.ndarray, E: Matrix, time: TimeBase
) -> Iterator[tuple[float, float]]:
    """The states and the energy of each octave, up to the highest pole."""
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
        yield _band(rates, residues, frequency, line)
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
