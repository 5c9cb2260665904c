"""The derivative of a function of a traced sparse model: that of the same function of a `Linearisation`.

The order of that dense model is not known while JAX traces. So it never leaves the host, where a compiled
program differentiates the function, and only products with the Jacobian reach the traced code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from tlmor_jax.compression.adjoint.linearisation import Entries, Linearisation, Patterns
from tlmor_jax.compression.adjoint.settling import Derivative, settled_derivative
from tlmor_jax.kernel.arrays import Matrix, T, frozen
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.linalg.properties import norm
from tlmor_jax.models.host_calls import attempted_with_shelf, known_model
from tlmor_jax.models.lti import LTI
from tlmor_jax.runtime.arguments import as_horizon
from tlmor_jax.runtime.host_derivative import (
    HostDerivative,
    backward_program,
    forward_program,
    with_host_derivative,
)
from tlmor_jax.runtime.jax_sparse import Pattern
from tlmor_jax.runtime.tracing import filled, picked

NEGLIGIBLE_SENSITIVITY = 1e-4
"""A derivative may be zero, and is then only rounding. So its error is taken relative to at least this
fraction of the function's value, for a change of the entries by their own size."""


class Span(NamedTuple):
    """The response that a function depends on. The fields are arguments of `response_of`.

    The derivative finds most of its factors on the shelf if they are those of the ordinary call.
    """

    horizon: Matrix
    criterion: Criterion
    reach: float = 2.0


def with_sparse_derivative(
    name: str, value: T, function: Partial, system: LTI, span: Span, *others: Any
) -> T:
    """`value`, with the first derivative of a function of the traced sparse `system` and of `others`.

    Args:
        name: What the log calls the function, if its derivative cannot be trusted and is therefore NaN.
        value: The function's value, a pytree of floats.
        function: The same function for a dense model. It takes a `Dense`, the D, and `others`.
        system: The model.
        span: The response of `system` that the function depends on.
        others: Pytrees of arrays, which may be traced.
    """
    entries = Entries(system.A.data, None if system.E is None else system.E.data, system.B, system.C)
    derivative = _ByProjection(f"The derivative of {name}", Partial(_of_moving_part, function))
    return with_host_derivative(value, derivative, (entries, (system.D, *others)), frozen((system, span)))


def _of_moving_part(function: Callable[..., T], moving: tuple[Dense, Any], others: Any) -> T:
    """`function` of the small model and of `others`, of which some leaves are replaced by `moving` ones."""
    model, moving_others = moving
    return function(model, *filled(moving_others, others))


class _Product(NamedTuple):
    """The function's value on a small model, and a product with its Jacobian there or with the transpose."""

    value: Any
    derivative: Any


class _ByProjection(HostDerivative):
    """The derivative in x = (entries, others) of `function`. The `rest` is the model and the `Span`."""

    def __init__(self, name: str, function: Partial) -> None:
        self._name, self._function = name, function

    def forward(self, x: Any, rest: Any, dx: Any, like: T) -> T:
        (_, others), (change, change_of_others), patterns = x, dx, _patterns(rest[0])
        relative_change = max(_leaves(lambda d, size: abs(d / size).max(), dx, _sizes(picked(dx, x))))

        def product(linearisation: Linearisation, order: int) -> _Product:
            moving = linearisation.model(order), picked(change_of_others, others)
            tangent = linearisation.tangent(change, patterns, order), change_of_others
            return _Product(*forward_program(self._function, moving, others, tangent))

        def distance(earlier: _Product, latest: _Product) -> float:
            floors = jax.tree.map(lambda y: NEGLIGIBLE_SENSITIVITY * relative_change * norm(y), latest.value)
            return max(_leaves(_relative_distance, earlier.derivative, latest.derivative, floors))

        return self._settled(rest, product, distance, like)

    def backward(self, x: Any, rest: Any, dy: Any, like: Any) -> Any:
        (_, others), (wanted, wanted_others), patterns = x, like, _patterns(rest[0])
        sizes = _sizes(picked(like, x))

        def product(linearisation: Linearisation, order: int) -> _Product:
            moving = linearisation.model(order), picked(wanted_others, others)
            value, (in_model, in_others) = backward_program(self._function, moving, others, dy)
            return _Product(value, (linearisation.gradient(in_model, patterns, wanted), in_others))

        def distance(earlier: _Product, latest: _Product) -> float:
            floor = NEGLIGIBLE_SENSITIVITY * sum(_leaves(_weighted_peaks, dy, latest.value))

            def for_relative_changes(first: np.ndarray, second: np.ndarray, size: np.ndarray) -> float:
                return _relative_distance(first * size, second * size, floor)

            return max(_leaves(for_relative_changes, earlier.derivative, latest.derivative, sizes))

        return self._settled(rest, product, distance, like)

    def _settled(
        self,
        rest: tuple[LTI, Span],
        product: Derivative[_Product],
        distance: Callable[[_Product, _Product], float],
        like: T,
    ) -> T:
        """The derivative of the `product` once it has settled, or NaN in the shapes of `like`."""
        arrived, (horizon, criterion, reach) = rest

        def settled() -> T:
            response = known_model(arrived), as_horizon(horizon), criterion, float(reach)
            return settled_derivative(*response, product, distance).derivative

        return attempted_with_shelf(self._name, settled, jax.tree.map(lambda leaf: leaf + np.nan, like))


def _patterns(arrived: LTI) -> Patterns:
    """The patterns of a traced sparse model that has `arrived` on the host. That of no E is empty."""
    in_E = np.zeros((0, 2), int) if arrived.E is None else arrived.E.indices
    return Patterns(Pattern.of(arrived.A.indices, arrived.A.shape), Pattern.of(in_E, arrived.A.shape))


def _leaves(function: Callable[..., Any], *trees: Any) -> list[Any]:
    """`function` of the matching leaves of the `trees`, as a list."""
    return jax.tree.leaves(jax.tree.map(function, *trees))


def _sizes(x: T) -> T:
    """The size of each number in x. A zero gets the median size of the others in its array."""

    def sizes_of(values: np.ndarray) -> np.ndarray:
        is_sized = np.isfinite(values) & (values != 0)
        return np.where(is_sized, abs(values), np.median(abs(values[is_sized])) if is_sized.any() else 1.0)

    return jax.tree.map(sizes_of, x)


def _weighted_peaks(dy: np.ndarray, y: np.ndarray) -> float:
    """The sum of |dy| times the peak of |y| along its first axis, which for a response is the time."""
    return float((abs(dy) * abs(np.atleast_1d(y)).max(axis=0)).sum())


def _relative_distance(first: np.ndarray, second: np.ndarray, floor: float) -> float:
    """The distance of `first` from `second`, relative to the size of `second` but at least to `floor`.

    Raises:
        ValueError: If `second` is not finite.
    """
    if not np.isfinite(second).all():
        raise ValueError("It does not exist here: the value has failed or not converged, or is not smooth.")
    gap = norm(np.asarray(first - second))
    return np.nan_to_num(gap / max(norm(np.asarray(second)), floor, gap), nan=1.0) if gap else 0.0
