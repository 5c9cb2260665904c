"""The `SumOfSquares` of an affine family against the responses at many points.

The Jacobian of all points would take gigabytes. Its normal matrix is a sum of small ones: a point with the
coefficients θ = (1, u₁, u₂, …) adds θθᵀ ⊗ JᵀJ, where J is the Jacobian of that one model in its entries.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from tlmor_jax.families.dissipative import Dissipative
from tlmor_jax.families.modes import Layout, Modes, Tangents
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.optimize.least_squares.damped import NormalMatrix
from tlmor_jax.optimize.least_squares.marquardt import Linearised
from tlmor_jax.responses.nodes import Nodes
from tlmor_jax.runtime.memory import require_room
from tlmor_jax.runtime.threads import in_parallel

STACK_ENTRIES = 2**20
"""The models are taken in stacks whose largest array has about so many numbers, to stay within the cache."""

PARTS = 2
"""The points are split into so many parts, which cores work on at once. Each has a normal matrix of its own."""


NORMAL_MATRICES = 8
"""A step holds about so many arrays of the size of the normal matrix."""


class Targets(NamedTuple):
    """The responses to be matched. Each array has a first axis for the point.

    Attributes:
        coefficients: The factors θ on the family's terms.
        values: The response at the nodes, as `Modes.values` has it.
        weights: The factor on the point's squared error in the cost.
    """

    coefficients: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def only(self, chosen: np.ndarray) -> "Targets":
        """The targets with these indices."""
        return Targets(*(array[chosen] for array in self))


class _Stack(NamedTuple):
    """Some of the targets, with the residuals and the derivatives of their models."""

    targets: Targets
    residuals: np.ndarray
    tangents: Tangents

    def slope(self, residuals: np.ndarray) -> np.ndarray:
        """Jᵀr in the flattened terms, for these residuals."""
        coefficients, _, weights = self.targets
        return (coefficients.T * weights @ self.tangents.transposed(residuals)).ravel()

    def gain(self, residuals: Matrix) -> float:
        """How much less these residuals cost than the stack's own."""
        return self.targets.weights @ ((self.residuals - residuals) * (self.residuals + residuals)).sum(
            (1, 2)
        )


class Squares:
    """The weighted sum of the squared errors of the family that the parameters of `form` stand for."""

    def __init__(self, form: Dissipative, nodes: Nodes, integrations: int, targets: Targets) -> None:
        self._form, self._nodes, self._integrations = form, nodes, integrations
        (r, inputs, outputs), size = form.layout, form.layout.size
        entries = max(size**2, size * 2 * r * inputs * outputs, 4 * r * len(nodes.times))
        count = len(targets.weights)
        stacks = np.array_split(
            np.arange(count), min(count, PARTS * (1 + count * entries // STACK_ENTRIES // PARTS))
        )
        self._parts = [list(map(targets.only, stacks[k::PARTS])) for k in range(min(PARTS, count))]

    @staticmethod
    def require_room(layout: Layout, parameters: int) -> None:
        """Refuse a family whose normal matrix cannot fit into memory."""
        needed = NORMAL_MATRICES * 8 * ((parameters + 1) * layout.size) ** 2
        require_room(needed, "reduce_family", "this order, and so many parameters and ports", "Choose fewer.")

    def _modes(self, terms: np.ndarray, targets: Targets) -> Modes:
        return Modes(self._form.layout, targets.coefficients @ terms, self._nodes, self._integrations)

    def _linearised(self, terms: np.ndarray, part: list[Targets]) -> tuple[list[_Stack], np.ndarray]:
        """The stacks of one part, and its share of the normal matrix: a row for each pair of terms."""
        stacks, (first, second) = [], np.triu_indices(len(terms))
        normal = np.zeros((len(first), terms.shape[1] ** 2))
        for targets in part:
            modes, theta = self._modes(terms, targets), targets.coefficients.T
            stacks.append(_Stack(targets, modes.values() - targets.values, modes.tangents()))
            grams = stacks[-1].tangents.gram().reshape(len(targets.weights), -1)
            normal += (theta[first] * theta[second] * targets.weights) @ grams
        return stacks, normal

    def __call__(self, x: np.ndarray) -> Linearised:
        terms, chain = self._form.terms(x), self._form.jacobian(x)
        parts, normals = zip(
            *in_parallel(functools.partial(self._linearised, terms), self._parts), strict=True
        )

        def summed(measure: Callable[[_Stack, np.ndarray], Matrix], x: np.ndarray) -> Matrix:
            """The sum of a `measure` of each stack and of its residuals at x, or NaN if there are none."""
            terms = self._form.terms(x)

            def of_part(stacks: Iterable[_Stack]) -> Matrix:
                return sum(
                    measure(s, self._modes(terms, s.targets).values() - s.targets.values) for s in stacks
                )

            try:
                return sum(in_parallel(of_part, parts))
            except np.linalg.LinAlgError:
                return np.nan * measure(parts[0][0], parts[0][0].residuals)

        stacks = [stack for part in parts for stack in part]
        slope, cost = sum(s.slope(s.residuals) for s in stacks), sum(s.gain(0) for s in stacks)
        pull = chain.T.tocsr()
        normal = pull @ (pull @ _assembled(sum(normals), *terms.shape)).T
        return Linearised(
            slope @ chain,
            NormalMatrix(normal, self._form.curvature(slope)),
            cost,
            lambda x: summed(_Stack.slope, x) @ chain,
            functools.partial(summed, _Stack.gain),
        )


def _assembled(blocks: np.ndarray, terms: int, size: int) -> np.ndarray:
    """The normal matrix from its symmetric blocks on and above the diagonal."""
    normal, (first, second) = np.empty((terms, size, terms, size)), np.triu_indices(terms)
    normal[first, :, second] = normal[second, :, first] = blocks.reshape(-1, size, size)
    return normal.reshape(terms * size, -1)
