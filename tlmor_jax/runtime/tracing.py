"""What public functions need under `jit`, `grad` and `vmap`: calls to the host, and custom derivatives."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from tlmor_jax.kernel.arrays import T, frozen, varying_as
from tlmor_jax.runtime.settings import jax_settings, numerics


def on_host(function: Callable[..., T], like: T, *arguments: Any) -> T:
    """Call `function(*arguments)` on NumPy arrays from traced code. The result has no derivative.

    The result has the shapes and types of the pytree `like`. The arguments and the result are passed as
    bytes, because the callback may run on a thread where float64 is off, and JAX would round them there.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(jax.tree.map(jax.numpy.asarray, frozen(arguments)))
    shapes_and_types = [(leaf.shape, leaf.dtype) for leaf in leaves]
    like = jax.tree.map(np.asarray, like)

    def to_bytes(template: np.ndarray, x: Any) -> np.ndarray:
        return np.array(x, template.dtype, order="C").reshape(*template.shape, 1).view(np.uint8)

    def call(*data: jax.Array) -> T:
        arrays = [
            np.array(x).view(dtype).reshape(shape)
            for x, (shape, dtype) in zip(data, shapes_and_types, strict=True)
        ]
        with numerics():
            return jax.tree.map(to_bytes, like, function(*structure.unflatten(arrays)))

    def from_bytes(template: np.ndarray, x: jax.Array) -> jax.Array:
        return x[..., 0].astype(template.dtype) if template.itemsize == 1 else x.view(template.dtype)[..., 0]

    data = (leaf[..., None].view(np.uint8) for leaf in leaves)
    found = jax.pure_callback(call, jax.tree.map(to_bytes, like, like), *data, vmap_method="sequential")
    return varying_as(lambda: leaves)(jax.tree.map(from_bytes, like, found))


@jax.custom_jvp
def differentiable_once(tree: T) -> T:
    """The identity, whose derivative raises an error. A derivative's rule calls it to refuse a second."""
    return tree


@differentiable_once.defjvp
def _(*_: object) -> Any:
    raise ValueError(
        "The methods, h2_error and all functions of a large sparse model have first derivatives only. For "
        "second derivatives, use differences of the gradient, or cost with dense matrices."
    )


def moving_part(tangents: T) -> T:
    """The `tangents` that a derivative's rule gets, with None for those that JAX knows to be zero."""
    return jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, tangents)


def _is_none(node: object) -> bool:
    return node is None


def picked(part: Any, whole: T) -> T:
    """The pytree `whole`, with None for the leaves that are None in `part`."""
    return jax.tree.map(lambda given, leaf: None if given is None else leaf, part, whole, is_leaf=_is_none)


def filled(part: Any, whole: T) -> T:
    """The pytree `part`, with the leaves of `whole` in place of its None."""
    return jax.tree.map(lambda given, leaf: leaf if given is None else given, part, whole, is_leaf=_is_none)


def with_derivative(value: T, follow: Callable[[Any, T], T], arguments: Any) -> T:
    """A pytree with the given `value`, and the first derivative of `follow(arguments, value)` in `arguments`.

    This keeps the solver that found `value` apart from the derivative of its solution. `follow` is traced
    only if a derivative is asked for, and differentiated only in the leaves that move.
    """

    @jax.custom_jvp
    def given(arguments: Any, value: T) -> T:
        return value

    @partial(given.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        arguments, value = differentiable_once(primals)
        direction = moving_part(tangents[0])

        def followed(moving: Any) -> T:
            return follow(filled(moving, arguments), value)

        with jax_settings():
            return value, jax.jvp(followed, (picked(direction, arguments),), (direction,))[1]

    return given(arguments, frozen(value))


def log_failure(method: str, error: ValueError) -> None:
    """Log why a function that runs `on_host` returns NaN. It cannot raise the error there."""
    logging.getLogger("tlmor_jax").warning("%s failed, and returns NaN: %s", method, error)
