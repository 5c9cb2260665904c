"""Sums of exponentials, and the error of a model at samples, from NumPy alone."""

import numpy as np

POLES, RESIDUES = np.array([-0.5, -6, -1 + 9j, -1 - 9j]), np.array([0.4, 3, 1 - 2j, 1 + 2j])
EVEN = np.linspace(0, 5, 300)


def curve(times, kind, poles=POLES, residues=RESIDUES):
    """Σ r exp(λt), or its integral. Residues may be matrices."""
    terms = np.exp(np.outer(times, poles)) if kind == "impulse" else np.expm1(np.outer(times, poles)) / poles
    return np.tensordot(terms, residues, 1).real


def response(rom, times, kind):
    """That of a model in continuous time, from its eigenvectors."""
    poles, X = np.linalg.eig(rom.A)
    residues = np.einsum("pr,rm->rpm", rom.C @ X, np.linalg.solve(X, rom.B))
    return curve(times, kind, poles, residues) + rom.D * (kind == "step")


def error(rom, times, values, kind, axis=lambda t: t):
    """The relative error by the trapezoidal rule along `axis`."""
    model = response(rom, times, kind)
    values = np.reshape(values, model.shape)
    left, whole = (np.trapezoid((v**2).sum((1, 2)), axis(times)) for v in (values - model, values))
    return np.sqrt(left / whole)


def noisy(values, size, seed=0):
    return values + size * np.random.default_rng(seed).standard_normal(np.shape(values))


def poles_of(result):
    return np.sort_complex(np.linalg.eigvals(result.rom.A))
