"""The `SumOfSquares` of an affine family against the responses at many points.

The Jacobian of all points would take gigabytes. Its normal matrix is a sum of small ones: a point with the
coefficients θ = (1, u₁, u₂, …) adds θθᵀ ⊗ JᵀJ, where J is the Jacobian of that one model in its entries.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from tlmor_jax.families.dissipative import Dissipative
from tlmor_jax.families.eigen_jacobian import EigenJacobian, Layout, ModalStack
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.optimize.least_squares.jacobian import NormalMatrix
from tlmor_jax.optimize.least_squares.marquardt import Linearised
from tlmor_jax.responses.nodes import Nodes
from tlmor_jax.runtime.memory import require_room
from tlmor_jax.runtime.threads import in_parallel

STACK_ENTRIES = 2**21
"""The approximate size of the largest array for one stack of models, so that it stays in the CPU's cache."""

PARALLEL_PARTS = 2
"""The points are split into this number of parts, one for each core. Each sums its own normal matrix."""

NORMAL_MATRICES = 8
"""The approximate number of arrays of the normal matrix's size that a step keeps in memory."""

MAX_FAMILY_UNKNOWNS = 6000
"""The most entries in all terms of a family. Near 4200, each of a fit's hundreds of steps takes 7 s."""

MAX_POINT_WORK = 1e10
"""The most multiplications for one point's part of the normal matrix. At 3e9 a step takes 10 s."""


class Targets(NamedTuple):
    """The responses to be matched. Each array has a first axis for the point.

    Attributes:
        coefficients: The factors θ on the family's terms.
        values: The response at the nodes, as `ModalStack.values` has it.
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
    tangents: EigenJacobian

    def slope(self, residuals: np.ndarray) -> np.ndarray:
        """Jᵀr in the flattened terms, for these residuals."""
        coefficients, _, weights = self.targets
        return (coefficients.T * weights @ self.tangents.transposed(residuals)).ravel()

    def gain(self, residuals: Matrix) -> float:
        """The cost of the stack's own residuals minus the cost of these `residuals`, free of cancellation."""
        gains = (self.residuals - residuals) * (self.residuals + residuals)
        return self.targets.weights @ gains.sum(axis=(1, 2))


def require_affordable(layout: Layout, parameters: int) -> None:
    """Refuse a reduced family whose normal matrix cannot fit into memory, or takes too long in each step."""
    order, inputs, outputs = layout
    unknowns = (parameters + 1) * layout.size
    work = 2 * order * inputs * outputs * layout.size**2
    case = f"order {order} with {parameters} parameters and {outputs} outputs × {inputs} inputs"
    remedy = "Choose a lower order or fewer parameters, or reduce a few of the inputs or outputs at a time."
    require_room(NORMAL_MATRICES * 8 * unknowns**2, "reduce_family", case, remedy)
    if unknowns > MAX_FAMILY_UNKNOWNS:
        raise ValueError(
            f"A family of {case} has {unknowns} unknowns, past the limit of {MAX_FAMILY_UNKNOWNS}: each step "
            f"factorises a dense matrix of that order. {remedy}"
        )
    if work > MAX_POINT_WORK:
        raise ValueError(
            f"A family of {case} takes {work:.1e} multiplications at each point in each step, past the limit "
            f"of {MAX_POINT_WORK:.0e}. {remedy}"
        )


class Squares:
    """The weighted sum of squared errors at the `targets`, as a function of the unknowns x of `form`.

    Calling it with x gives the `Linearised` problem for a Levenberg–Marquardt step.
    """

    def __init__(self, form: Dissipative, nodes: Nodes, criterion: Criterion, targets: Targets) -> None:
        self._form, self._nodes, self._criterion = form, nodes, criterion
        r, inputs, outputs = form.layout
        size = form.layout.size
        largest = max(size**2, size * 2 * r * inputs * outputs, 4 * r * len(nodes.times))  # for one model
        height = max(STACK_ENTRIES // largest, 1)  # models in a stack
        count = len(targets.weights)
        self._parts: list[list[Targets]] = []
        for indices in np.array_split(np.arange(count), min(PARALLEL_PARTS, count)):
            starts = range(0, len(indices), height)
            self._parts.append([targets.only(indices[start : start + height]) for start in starts])

    def _modes(self, terms: np.ndarray, targets: Targets) -> ModalStack:
        """The reduced models of the family with these `terms`, at the points of `targets`."""
        return ModalStack(self._form.layout, targets.coefficients @ terms, self._nodes, self._criterion)

    def _linearised(self, terms: np.ndarray, part: list[Targets]) -> tuple[list[_Stack], np.ndarray]:
        """The stacks of one part, and what they add to the normal matrix: a row for each pair of terms."""
        stacks = []
        first, second = np.triu_indices(len(terms))
        normal = np.zeros((len(first), terms.shape[1] ** 2))
        for targets in part:
            modes = self._modes(terms, targets)
            stack = _Stack(targets, modes.values() - targets.values, modes.tangents())
            stacks.append(stack)
            theta = targets.coefficients.T
            grams = stack.tangents.gram().reshape(len(targets.weights), -1)
            normal += (theta[first] * theta[second] * targets.weights) @ grams
        return stacks, normal

    def __call__(self, x: np.ndarray) -> Linearised:
        terms = self._form.terms(x)
        chain = self._form.jacobian(x).T.tocsr()  # the chain rule, from a slope in the terms to one in x
        parts, normals = zip(*in_parallel(partial(self._linearised, terms), self._parts), strict=True)
        stacks = [stack for part in parts for stack in part]
        slope = np.sum([stack.slope(stack.residuals) for stack in stacks], axis=0)
        normal = chain @ (chain @ _assembled(np.sum(normals, axis=0), *terms.shape)).T
        return Linearised(
            residual=chain @ slope,
            jacobian=NormalMatrix(normal, self._form.curvature(slope), self._form.pooled),
            cost=sum(stack.gain(0) for stack in stacks),
            residual_at=lambda x: chain @ self._summed(parts, _Stack.slope, x),
            gain_at=partial(self._summed, parts, _Stack.gain),
        )

    def _summed(
        self, parts: Iterable[list[_Stack]], measure: Callable[[_Stack, np.ndarray], Matrix], x: np.ndarray
    ) -> Matrix:
        """The sum of `measure(stack, residuals)` over all stacks, for the residuals at x.

        It is NaN if the eigenvectors of a model cannot be found.
        """
        terms = self._form.terms(x)

        def residuals(targets: Targets) -> np.ndarray:
            try:
                return self._modes(terms, targets).values() - targets.values
            except np.linalg.LinAlgError:
                return np.nan * targets.values

        def sum_over(part: list[_Stack]) -> Matrix:
            return sum(measure(stack, residuals(stack.targets)) for stack in part)

        return sum(in_parallel(sum_over, parts))


def _assembled(blocks: np.ndarray, terms: int, size: int) -> np.ndarray:
    """The normal matrix from its symmetric `blocks` on and above the diagonal, each of `size` × `size`."""
    normal = np.empty((terms, size, terms, size))
    first, second = np.triu_indices(terms)
    normal[first, :, second] = normal[second, :, first] = blocks.reshape(-1, size, size)
    return normal.reshape(terms * size, -1)
