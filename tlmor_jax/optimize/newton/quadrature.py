"""A quadrature rule on [0, 1] that resolves the full response and the reduced model's poles.

Panels halve in width towards t = 0, and each has as many Gauss nodes as its own content needs. In discrete
time the nodes are the samples.
"""

import functools

import numpy as np

from tlmor_jax.kernel.rounding import RESOLVED
from tlmor_jax.optimize.newton.projection import CHUNK_NODES, NodeValues
from tlmor_jax.responses.interface import ModelResponse

CAPACITY = 32
"""The most chunks of nodes. Past that, doubling is the faster way to project."""

MAX_VALUES = 2**25
"""Samples are padded to the capacity, so that of a response with many channels is cut to 256 MiB."""

_FIRST_PANEL = 3  # it is 2³ first steps wide: about 8 time constants of the fastest pole


class TooManyNodes(Exception):
    """The response oscillates too often for quadrature, or has too many channels."""


@functools.cache
def _unit_rule(grade: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes and weights on [0, 1]: 8, 12, 16, 24, 32, … of them, in pieces of at most 64."""
    count = (8 + 4 * (grade % 2)) * 2 ** (grade // 2)
    pieces = -(-count // 64)
    nodes, weights = np.polynomial.legendre.leggauss(count // pieces)
    times = (np.arange(pieces)[:, None] + (nodes + 1) / 2).ravel()
    return times / pieces, np.tile(weights, pieces) / (2 * pieces)


def _panel_rule(panel: int, panels: int, grade: int) -> tuple[np.ndarray, np.ndarray]:
    """The rule on panel 0 = [1/2, 1], 1 = [1/4, 1/2], …, the last of which reaches down to 0."""
    nodes, weights = _unit_rule(grade)
    end = 2.0**-panel
    width = end if panel == panels - 1 else end / 2
    return end - width * (1 - nodes) if width < end else width * nodes, width * weights


def _exponential_errors(
    poles: np.ndarray, times: np.ndarray, weights: np.ndarray, start: float, end: float
) -> np.ndarray:
    """The rule's error in ∫ exp(2λt) dt from `start` to `end`, relative to ∫₀¹ |exp(λt)|² dt."""
    peak = np.maximum(poles.real, 0)
    anchor, sign = np.where(peak > 0, end, start), np.where(peak > 0, -1, 1)
    exact = (
        np.exp(2 * (poles * anchor - peak))
        * _mean_exponential(2 * sign * poles * (end - start))
        * (end - start)
    )
    summed = np.exp(2 * (np.outer(poles, times) - peak[:, None])) @ weights
    return abs(summed - exact) / _mean_exponential(-2 * abs(poles.real))


def _mean_exponential(z: np.ndarray) -> np.ndarray:
    """∫₀¹ exp(zt) dt."""
    safe = np.where(z == 0, 1e-300, z)
    return np.expm1(safe) / safe


class Quadrature:
    """Samples of a response whose horizon is 1. Raises `TooManyNodes` if it cannot be resolved."""

    def __init__(self, response: ModelResponse, poles: np.ndarray) -> None:
        self._response = response
        self._capacity = min(CAPACITY, MAX_VALUES // (CHUNK_NODES * response.inputs * response.outputs))
        if not response.time.discrete:
            self._grades = [0] * (response.levels - _FIRST_PANEL + 1)
            self._resolve_response()
            self.refine(poles)
        elif (steps := int(response.time.steps)) <= CHUNK_NODES * self._capacity:
            self._sample(np.arange(steps) / steps, np.full(steps, 1 / steps))
        else:
            raise TooManyNodes

    def _rules(self, grades: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
        rules = [_panel_rule(panel, len(grades), grade) for panel, grade in enumerate(grades)]
        if sum(len(times) for times, _ in rules) > CHUNK_NODES * self._capacity:
            raise TooManyNodes
        return rules

    def _resolve_response(self) -> None:
        """Raise each panel's grade until the next one gives the same energy."""
        grades = self._grades
        self._rules(grades)
        energies = self._energies(dict(enumerate(grades)))
        while energies:
            self._rules(grades)
            finer = self._energies({panel: grades[panel] + 1 for panel in energies})
            energies = {
                panel: new for panel, new in finer.items() if not abs(new - energies[panel]) <= RESOLVED
            }
            for panel in energies:
                grades[panel] += 1

    def _energies(self, grades: dict[int, int]) -> dict[int, float]:
        """The response's share of energy on each of these panels, by the rule of its grade."""
        rules = [_panel_rule(panel, len(self._grades), grade) for panel, grade in grades.items()]
        times, weights = (np.concatenate(part) for part in zip(*rules, strict=True))
        terms = weights * ((self._response.sample(times) / self._response.norm) ** 2).sum((1, 2))
        starts = np.cumsum([0, *(len(rule[0]) for rule in rules[:-1])])
        return dict(zip(grades, np.add.reduceat(terms, starts), strict=True))

    def resolves(self, poles: np.ndarray) -> np.ndarray:
        """For each pole, whether the rule integrates its response well enough to trust a fit."""
        if self._response.time.discrete:
            return np.isfinite(poles)
        errors = _exponential_errors(np.r_[poles, poles.real], self._times, self._weights, 0, 1)
        return errors.reshape(2, -1).max(0) < 1e3 * RESOLVED

    def refine(self, poles: np.ndarray) -> None:
        """Add the nodes that these poles need, with room for them to move."""
        poles = np.r_[poles, poles.real] * 1.25
        grades = list(self._grades)
        while poles.real.min() * 2.0 ** (1 - len(grades)) < -8:
            grades.append(grades[-1])
        for panel in range(len(grades)):
            span = 0 if panel == len(grades) - 1 else 2.0 ** -(panel + 1), 2.0**-panel
            while _exponential_errors(poles, *self._rules(grades)[panel], *span).max() > RESOLVED:
                grades[panel] += 1
        self._sample(*(np.concatenate(part) for part in zip(*self._rules(grades), strict=True)))
        self._grades = grades

    def _sample(self, times: np.ndarray, weights: np.ndarray) -> None:
        self._times, self._weights = times, weights
        values = self._response.sample(self._times).reshape(len(self._times), -1) / self._response.norm
        roots = np.sqrt(self._weights)
        self.samples = NodeValues.of(times, roots, values * roots[:, None], self._capacity)
