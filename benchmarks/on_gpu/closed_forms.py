"""Responses and errors as sums over the poles, in NumPy. They share no code with the package."""

from collections.abc import Callable

import numpy as np

import tlmor_jax as tl

DIFFERENCE_STEP = 1e-4
"""The step of `slope`. Its truncation error is of the order of its fourth power."""


def _modes(model: tl.LTI) -> tuple[np.ndarray, np.ndarray]:
    """The poles, and their residues with the shape pole × output × input."""
    poles, X = np.linalg.eig(model.A)
    return poles + 0j, np.einsum("pk,km->kpm", model.C @ X, np.linalg.solve(X, model.B))


def error(fom: tl.LTI, rom: tl.LTI, horizon: float) -> float:
    """The H2 error on [0, horizon]. Its terms cancel, so a relative error e has only 16 + 2 log e digits."""
    (full_poles, full_residues), (reduced_poles, reduced_residues) = _modes(fom), _modes(rom)
    poles = np.concatenate([full_poles, reduced_poles])
    residues = np.concatenate([full_residues, -reduced_residues])
    if fom.dt is None:
        rates = poles[:, None] + poles
        integrals = (-1 if horizon == np.inf else np.expm1(rates * horizon)) / rates
    else:
        ratios = poles[:, None] * poles
        integrals = (1 if horizon == np.inf else 1 - ratios ** round(horizon / fom.dt)) / (1 - ratios)
    return np.einsum("ipm,jpm,ij", residues, residues, integrals).real ** 0.5


def responses(model: tl.LTI, times: np.ndarray) -> list[np.ndarray]:
    """The responses to an impulse, to a step and to the ramp u = t, each as time × output × input."""
    poles, residues = _modes(model)
    t = times[:, None]
    if model.dt is None:
        impulse = np.exp(poles * t)
        step = (impulse - 1) / poles
        ramp = (step - t) / poles
    else:
        k = np.round(t / model.dt)
        impulse = poles ** (k - 1) * (k > 0)
        step = (poles**k - 1) / (poles - 1)
        ramp = model.dt * (step - k) / (poles - 1)
    return [np.tensordot(factors, residues, 1).real for factors in (impulse, step, ramp)]


def slope(function: Callable[[float], np.ndarray | float], p: float) -> np.ndarray:
    """The derivative of `function` at p, by central differences of fourth order."""

    def difference(step: float) -> np.ndarray:
        return np.subtract(function(p + step), function(p - step)) / (2 * step)

    return (4 * difference(DIFFERENCE_STEP) - difference(2 * DIFFERENCE_STEP)) / 3
