"""Where to solve next: at the frequencies where the residual of the projection is largest."""

import math
from typing import NamedTuple

import numpy as np

from tlmor_jax.compression.krylov.pencil import Pencil
from tlmor_jax.compression.krylov.ritz import Ritz
from tlmor_jax.linalg.properties import norm
from tlmor_jax.linalg.resolvent import POLE_OFFSET, Resolvent

RESIDUAL_ROUNDING_FACTOR = 30.0
"""A Krylov residual within this factor of its own rounding error cannot be relied on to fall further."""

GROWTH_PER_ROUND = 0.2
"""Each round enlarges the space by this fraction, so that all the checks cost about twice the last one."""

MIN_BLOCKS_PER_ROUND = 4
"""The fewest blocks of vectors in a round: enough to visit each real shift of a typical model."""

REUSE_SCALE = 1500.0
"""The reuse factor is this number divided by the dimension of the space.

A real shift that is already factorised replaces the wanted shift if it is within the reuse factor. That saves
an LU factorisation, but takes more vectors. Vectors get more expensive as the space grows, and an LU does
not.
"""

MIN_REUSE_FACTOR = 3.0
"""The lower limit on the reuse factor."""

MAX_REUSE_FACTOR = 16.0
"""The upper limit on the reuse factor, while there is memory for more LU factors."""

FULL_MEMORY_REUSE_FACTOR = 50.0
"""The reuse factor once memory is full, when a new shift would push out one that is still in use."""

CHEAP_VECTORS = 0.25
"""Below this fraction of `Factors.break_even`, the log of the reuse factor grows as the space shrinks."""

REAL_SHIFT_DISTANCE = 0.7
"""A point gets a real shift if every pole is further from it than this fraction of its frequency."""

MAX_COMPLEX_SHIFTS = 4
"""The most complex shifts in a round. Each needs a factorisation of its own.

A space that is smaller than `Factors.break_even` takes one, with all the solves of the round.
"""

MAX_POINTS_BETWEEN_RESONANCES = 120
"""The most points between resonances at which the residual is sampled in one round."""


class Residuals(NamedTuple):
    """The residual of a projection, sampled along the line of `Ritz.plane`.

    Attributes:
        points: The points on that line.
        sizes: The relative residual at each point.
        at_rounding: Whether the largest residual is only rounding.
    """

    points: np.ndarray
    sizes: np.ndarray
    at_rounding: bool


class Extension(NamedTuple):
    """`steps` solves at `shift`, to lower the residual at `point`."""

    shift: complex
    steps: int
    point: complex


def sample_residuals(ritz: Ritz, pencil: Pencil) -> Residuals:
    """Sample the residual at two frequencies to an octave, and between the resonances of the projection."""
    offsets = ritz.plane.image(ritz.poles) - ritz.line
    if pencil.time.discrete:
        slow, fast = min(pencil.slow, 1.0), 2.0
    else:
        slow, fast = pencil.slow, pencil.fast
    low = max(abs(offsets).min(), slow) / 4
    high = 4 * max(abs(offsets).max(), fast)
    frequencies = np.geomspace(low, high, 2 + int(2 * math.log2(high / low)))
    resonances = np.unique(offsets.imag[offsets.imag > abs(offsets.real)])
    between = (resonances[1:] + resonances[:-1]) / 2
    stride = 1 + len(between) // MAX_POINTS_BETWEEN_RESONANCES
    points = ritz.line + 1j * np.r_[0, frequencies, between[len(offsets) % stride :: stride]]
    shifts = ritz.plane.origin(points)
    residuals, rounding = ritz.residuals(shifts)
    is_rounding = residuals <= RESIDUAL_ROUNDING_FACTOR * rounding
    residuals /= norm(pencil.B)
    if pencil.symmetric:  # no resonance can hide, so each octave's part of the H2 error is known
        residuals *= np.sqrt(pencil.slow / abs(shifts[:, None] - ritz.poles).min(axis=1))
    return Residuals(points, residuals, bool(is_rounding[residuals.argmax()]))


def next_extensions(
    ritz: Ritz, samples: Residuals, resolvent: Resolvent, size: int, width: int
) -> list[Extension]:
    """The solves of the next round, for a space of `size` vectors to which one real solve adds `width`.

    The choice is greedy: each shift aims at the largest residual. The sampled residuals are then lowered by
    the amount that this shift can be expected to achieve.
    """
    points, residuals, _ = samples
    plane = ritz.plane
    blocks = max(MIN_BLOCKS_PER_ROUND, round(GROWTH_PER_ROUND * size / width))
    break_even = max((factors.break_even for factors in resolvent.kept.values()), default=0.0)
    complex_shifts = 1 if size < break_even else MAX_COMPLEX_SHIFTS
    repeats = math.ceil(blocks / (2 * complex_shifts))
    distances = np.sort(abs(points[:, None] - plane.image(ritz.poles)), axis=1)
    rates = np.maximum(distances[:, 0], abs(points - ritz.growth))
    # From the place in the plane of each factorised real shift to the shift itself.
    known: dict[complex, float] = {
        float(plane.image(shift.real)): shift.real for shift in resolvent.kept if not shift.imag
    }
    real = [shift.real for shift in known if shift.real > ritz.growth]
    if resolvent.is_full():
        reuse = FULL_MEMORY_REUSE_FACTOR
    else:
        reuse = float(np.clip(REUSE_SCALE / size, MIN_REUSE_FACTOR, MAX_REUSE_FACTOR))
        reuse **= max(1, CHEAP_VECTORS * break_even / size)

    extensions: dict[complex, Extension] = {}
    while blocks > 0:
        worst = residuals.argmax()
        point = complex(points[worst])
        if distances[worst, 0] >= REAL_SHIFT_DISTANCE * point.imag:
            shift = _real_shift(real, ritz.growth, rates[worst], reuse)
            extension = extensions.get(shift, Extension(shift, 0, point))
            extensions[shift] = extension._replace(steps=extension.steps + 1)
            blocks -= 1
            ratios = rates / (shift - ritz.growth)
            residuals = residuals * np.exp(-3 / (ratios + 1 / ratios))
        else:
            extensions[point] = Extension(point, repeats, point)
            blocks -= 2 * repeats
            reach = distances[worst, min(repeats * width, size - 1)]
            residuals = residuals * (abs(points - point) / abs(points - point + reach)) ** (2 * repeats)

    planned = []
    for in_plane, steps, point in extensions.values():
        pencil_shift = known.get(in_plane)  # mapping a known shift back would round it, and miss its factors
        if not pencil_shift:
            pencil_shift = plane.origin(np.array(in_plane)).item()
        planned.append(Extension(pencil_shift, steps, complex(plane.origin(point))))
    if ritz.doubtful_pole is not None:
        # With a shift beside it, a pole of the model converges, and a spurious pole moves away.
        beside = ritz.doubtful_pole + POLE_OFFSET * abs(ritz.doubtful_pole)
        planned.append(Extension(beside, 2, beside))
    return planned


def _real_shift(known: list[float], growth: float, rate: float, reuse: float) -> float:
    """The shift in `known` that is closest to `growth` + `rate`, if it is within the factor `reuse`.

    Otherwise the result is `growth` + `rate` itself, which is appended to `known`.
    """
    misses = [abs(math.log((shift - growth) / rate)) for shift in known]
    if min(misses, default=math.inf) <= math.log(reuse):
        return known[np.argmin(misses)]
    known.append(growth + rate)
    return known[-1]
