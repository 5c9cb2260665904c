"""The dominant part of a sum of many exponentials, on which a small model can be sought.

It is found by orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993). The part g is the
orthogonal projection of h on a few exponentials. For every ĥ among their combinations,
‖h − ĥ‖² = ‖h − g‖² + ‖g − ĥ‖², so the best such ĥ for g is also the best for h.

Each step chooses the exponential that lowers ‖h − g‖ the most. The candidates are the modes, and damped
copies that stand for clusters of modes: modes closer than 1/t act together until the time t, which no
selection of single modes would show.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.blas import zgemm

from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import TINY
from tlmor_jax.responses.modal.exponential_sum import ExponentialSum
from tlmor_jax.responses.modal.integrals import integrals
from tlmor_jax.responses.modal.terms import Terms, real_model

MIN_ENERGY_OUTSIDE_SPAN = 1e-5
"""The least fraction of a candidate's energy outside the span of the chosen ones. With less, terms cancel."""

CLUSTER_WIDTH_RATIO = 3.0
"""The ratio of successive decay rates of the damped copies. Two such exponentials have a cosine of 0.87."""

MAX_CLUSTER_CANDIDATES = 400
"""The most damped copies of each decay rate, the strongest first. No search has nearly as many poles."""

MAX_MODE_CANDIDATES = 3000
"""The most candidates among the modes themselves."""


class Part(NamedTuple):
    """A small real model, and its error relative to the whole response."""

    model: Dense
    error: float


def strongest(modes: ExponentialSum, states: int, tol: float = 0.0) -> Part:
    """The dominant part of `modes`, of order about `states`, or lower if its relative error reaches `tol`."""
    if modes.inputs > modes.outputs:  # a term's direction is free on the side that has more ports
        model, error = strongest(modes.dual, states, tol)
        return Part(model.transposed(), error)

    # The candidates have norm one. Candidate j + count is the conjugate of candidate j.
    poles, B = _candidates(modes)
    count = len(poles)
    poles, B = np.r_[poles, poles.conj()], np.vstack([B, B.conj()])
    B /= (np.linalg.norm(B, axis=1) * np.sqrt(integrals(poles, poles.conj(), modes.time).real))[:, None]

    correlations = modes.correlations(poles[:count].conj(), B[:count].conj())  # of h − g with each candidate
    outside = np.ones(2 * count)  # each candidate's energy outside the span of the chosen ones
    L = np.empty((states + 1, 2 * count), complex)  # a row for each column of the Cholesky factor
    chosen: list[int] = []
    weights: list[np.ndarray] = []  # the coordinates of g in the orthonormalised chosen candidates
    squared_error = modes.squares.sum()
    norm = max(modes.norm, TINY) / modes.unit

    def next_columns(pair: list[int], rows: int) -> np.ndarray:
        """The next columns of the Cholesky factor of the candidates' Gram matrix, after the first `rows`.

        `pair` has the index of the new candidate, and that of its conjugate unless it is real.
        """
        j = pair[0]
        gram = (B @ B[j].conj()).conj() * integrals(poles.conj(), poles[j : j + 1], modes.time)
        gram -= L[:rows, j].conj() @ L[:rows]
        first = gram / math.sqrt(max(gram[j].real, TINY))
        if len(pair) == 1:
            return first[None]
        # The span so far is closed under conjugation, so the conjugate's column follows from the same `gram`.
        gram = np.roll(gram, count).conj() - first[pair[1]].conj() * first
        return np.array([first, gram / math.sqrt(max(gram[pair[1]].real, TINY))])

    while len(chosen) < states and squared_error > (max(tol, modes.resolution) * norm) ** 2:
        parts = correlations.view(float)  # real and imaginary
        usable_energy = np.where(outside > MIN_ENERGY_OUTSIDE_SPAN, outside, np.inf)[:count]
        gains = np.einsum("ij,ij->i", parts, parts) / usable_energy
        if not gains.any():
            break
        best = int(gains.argmax())
        pair = [best, best + count] if poles[best].imag else [best]
        columns = next_columns(pair, len(chosen))
        if not columns[-1, pair[-1]].real ** 2 > MIN_ENERGY_OUTSIDE_SPAN / 2:  # the pair is nearly dependent
            outside[best] = 0
            continue
        pair_correlations = np.array([correlations[best], correlations[best].conj()])[: len(pair)]
        new = np.linalg.solve(np.tril(columns[:, pair].T), pair_correlations)
        # correlations −= columns[:, :count]ᵀ new, in place
        correlations = zgemm(-1, new.T, columns[:, :count], 1, correlations.T, overwrite_c=True).T
        outside -= (abs(columns) ** 2).sum(axis=0)
        squared_error -= np.linalg.norm(new) ** 2
        L[len(chosen) : len(chosen) + len(pair)] = columns
        weights += list(new)
        chosen += pair

    C = np.zeros((0, len(modes.C)))
    if chosen:
        C = scipy.linalg.solve_triangular(L[: len(chosen), chosen].conj(), np.array(weights)) * modes.unit
    upper = np.array(chosen, int) < count  # in `Terms`, a pole stands for its conjugate too
    kept = np.array(chosen, int)[upper]
    terms = Terms(poles[kept], B[kept], C[upper].T * np.where(poles[kept].imag, 2, 1), modes.terms.rest)
    return Part(real_model(terms), max(math.sqrt(max(squared_error, 0)) / norm, modes.resolution))


def _candidates(modes: ExponentialSum) -> tuple[np.ndarray, np.ndarray]:
    """The poles of the candidates, and their input directions as rows.

    The strongest modes come first. Then, for each of a series of decay rates, the frequencies are cut into
    bands, and the strongest mode of each band is damped to that rate.
    """
    time = modes.time
    energies = modes.energies[: len(modes.terms.poles)]
    order = np.argsort(-energies)[: np.count_nonzero(energies)]
    poles, B, energies = modes.poles[order], modes.B[order], energies[order]
    rates = time.exponents(poles)
    peaks = B[np.arange(len(B)), abs(B).argmax(axis=1)]
    B = B * (abs(peaks) / peaks)[:, None]  # so that the real part is not small
    found = [(poles[:MAX_MODE_CANDIDATES], B[:MAX_MODE_CANDIDATES])]
    highest = abs(rates.imag).max(initial=0)
    width = 1 / time.horizon  # the decay rate of the copies, and so the width of their resonance peaks
    while width < CLUSTER_WIDTH_RATIO * highest:
        sharp = np.flatnonzero(-rates.real < width)
        bands = np.round(abs(rates.imag[sharp]) / width * 2)
        _, first, band = np.unique(bands, return_index=True, return_inverse=True)
        # How many times as long as a damped copy each mode lasts.
        lifetimes = np.maximum(width / np.maximum(-rates[sharp].real, 1 / time.horizon), 1)
        band_energies = np.bincount(band, energies[sharp] / lifetimes)
        first = first[np.argsort(-band_energies)[:MAX_CLUSTER_CANDIDATES]]
        peak = sharp[first]
        real = (bands[first] == 0) | (poles[peak].imag == 0)
        damped = time.poles(1j * rates.imag[peak] * (bands[first] > 0) - width)
        found.append((np.where(real, damped.real, damped), np.where(real[:, None], B[peak].real, B[peak])))
        width *= CLUSTER_WIDTH_RATIO
    return np.concatenate([poles for poles, _ in found]), np.vstack([B for _, B in found])
