"""Moves between optima: drop the modes that do least, and add new ones where the remaining error is.

The scores here only rank proposals, so they use plain Gramian formulas and can afford their rounding.
"""

import numpy as np

from tlmor_jax.newton.descent import Fit, Landscape
from tlmor_jax.newton.modes import Modes, rate, unit_modes
from tlmor_jax.newton.quadrature import mean_exponential
from tlmor_jax.response.sampling import moments

INDEPENDENT = 1e-9
"""The least share of a candidate's energy that is taken to lie outside the present modes."""

DROP_CHANCES = 0.3, 0.4, 0.2, 0.1
"""The chances that an exchange replaces one, two, three or four states."""

REAL_CHANCE = 0.25
"""The chance that it adds only real poles, which pairs would otherwise always outscore."""

JITTER = 0.05
"""A new pole is moved by about this share of its rate, so that it is never one that is there already."""


def _overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """∫₀¹ exp(λt) exp(μt) dt for every pair of poles, each response scaled to a peak of one."""
    z = first[:, None] + second
    peaks = np.maximum(first.real, 0)[:, None] + np.maximum(second.real, 0)
    rising = z.real > 0
    return np.exp(np.where(rising, z, 0) - peaks) * mean_exponential(np.where(rising, -z, z))


def _with_conjugates(modes: Modes) -> Modes:
    paired = modes.take(modes.sizes == 2)
    return modes.join(Modes(paired.poles.conj(), paired.directions.conj()))


def _inverse_gramian(modes: Modes) -> np.ndarray:
    """The inverse of P̂ in modal coordinates, for modes that include their conjugates."""
    G = _overlap(modes.poles, modes.poles.conj()) * (modes.directions @ modes.directions.conj().T)
    return np.linalg.inv(G + 1e-14 * np.diag(G.diagonal()))


def _residues(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Poles λ and matrices R with ĥ(t) = Σ R exp(λt − max(Re λ, 0))."""
    A, B, C = fit.matrices()
    poles, X = np.linalg.eig(A)
    R = (C @ X).T[:, :, None] * np.linalg.solve(X, B)[:, None, :]
    return poles.astype(complex), R * np.exp(np.maximum(poles.real, 0))[:, None, None]


class Moves:
    """Proposals drawn from a fixed dictionary of poles: `hints`, and a net over the complex plane."""

    def __init__(self, landscape: Landscape, hints: np.ndarray, rng: np.random.Generator) -> None:
        self._rng = rng
        speed = max(4 * abs(hints).max(), 60)
        reals = np.geomspace(1, speed, 24)
        frequencies = np.geomspace(2, max(1.5 * abs(hints.imag).max(), 50), 32)
        slants = [-1 + 1j, -0.2 + 1j, 1j, 0.2 + 1j, 1 + 1j]
        poles = np.r_[
            hints[hints.imag >= 0], 0, -reals, reals[reals < 50], np.outer(slants, frequencies).ravel()
        ]
        poles = poles[poles.real < 50]
        poles = np.unique(np.minimum(poles.real, landscape.ceiling) + 1j * poles.imag)
        self._poles = poles[landscape.resolves(poles)]
        self._moments = moments(landscape.response, self._poles)[0] / landscape.response.norm
        self._scored: tuple[Fit | None, Modes, np.ndarray, np.ndarray] | None = None

    def _gains(self, fit: Fit | None) -> tuple[Modes, np.ndarray, np.ndarray]:
        """Each candidate with its best direction and its gain, and what each present mode is worth."""
        if self._scored is not None and self._scored[0] is fit:
            return self._scored[1:]
        M, m = self._moments, self._moments.shape[2]
        energy = mean_exponential(-2 * abs(self._poles.real))[:, None, None]
        fresh, worth = energy * np.eye(m), np.zeros(0)
        if fit is not None:
            poles, R = _residues(fit)
            M = M - np.einsum("ki,ipm->kpm", _overlap(self._poles, poles), R)
            modes = _with_conjugates(fit.modes)
            inverse = _inverse_gramian(modes)
            shared = _overlap(self._poles, modes.poles.conj())[:, None, :] * modes.directions.conj().T
            fresh = fresh - shared @ inverse @ shared.conj().swapaxes(1, 2)
            nearest = abs(fit.modes.poles[:, None] - poles).argmin(1)
            worth = (abs(R[nearest]) ** 2).sum((1, 2)) / abs(inverse.diagonal()[: len(nearest)])
        # A direction b gains |M bᵀ|² / (b fresh bᴴ): the top singular pair of M after whitening.
        values, vectors = np.linalg.eigh(fresh.conj())
        whiten = vectors / np.sqrt(np.maximum(values[:, None, :], INDEPENDENT * energy))
        _, gains, right = np.linalg.svd(M @ whiten, full_matrices=False)
        candidates = unit_modes(self._poles, (whiten @ right[:, 0, :, None].conj())[:, :, 0])
        self._scored = fit, candidates, gains[:, 0] ** 2 + 1e-300, worth
        return self._scored[1:]

    def fill(self, fit: Fit | None, order: int) -> Modes:
        """The modes of `fit`, with the best candidates added up to `order`."""
        candidates, gains, _ = self._gains(fit)
        return self._added(fit.modes if fit else candidates.take([]), order, candidates, np.log(gains))

    def exchange(self, fit: Fit) -> Modes:
        """`fit` with a few modes replaced. Modes stay in proportion to their rank, and join to their gain."""
        candidates, gains, worth = self._gains(fit)
        modes, rng = fit.modes, self._rng
        dropped = 1 + rng.choice(len(DROP_CHANCES), p=DROP_CHANCES)
        queue = np.argsort(-np.log1p(worth.argsort().argsort()) - rng.gumbel(size=len(worth)))
        kept = modes.take(queue[np.cumsum(modes.sizes[queue]) <= modes.order - dropped])
        scores = np.log(gains) + rng.gumbel(size=len(gains))
        if rng.random() < REAL_CHANCE:
            scores[candidates.sizes == 2] = -np.inf
        return self._added(kept, modes.order, candidates, scores)

    def _added(self, modes: Modes, order: int, candidates: Modes, scores: np.ndarray) -> Modes:
        while modes.order < order:
            fitting = np.flatnonzero(candidates.sizes <= order - modes.order)
            new = candidates.take([int(fitting[scores[fitting].argmax()])])
            left, up = abs(JITTER * rate(new.poles) * self._rng.standard_normal(2))
            modes = modes.join(new._replace(poles=new.poles - left + 1j * up * (new.sizes - 1)))
            scores[abs(candidates.poles - new.poles) < rate(new.poles)] -= 1e4  # its neighbours come last now
        return modes
