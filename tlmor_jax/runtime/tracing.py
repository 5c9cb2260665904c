"""What the public functions need under JAX's transformations: calls to the host, and derivatives by rule."""

import logging
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tlmor_jax.kernel.arrays import T, frozen, varying_as
from tlmor_jax.runtime.settings import jax_settings, numerics


def on_host(function: Callable[..., T], like: T, *arguments: Any) -> T:
    """`function` on NumPy arrays, called from traced code. Its result has the shapes and types of `like`.

    Both travel as bytes. The callback may run on a thread where float64 is off, and JAX would round there.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(jax.tree.map(jax.numpy.asarray, frozen(arguments)))
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
    like = jax.tree.map(np.asarray, like)

    def to_bytes(model: np.ndarray, x: Any) -> np.ndarray:
        return np.array(x, model.dtype, order="C").reshape(*model.shape, 1).view(np.uint8)

    def call(*data: jax.Array) -> T:
        arrays = [
            np.array(x).view(dtype).reshape(shape) for x, (shape, dtype) in zip(data, kinds, strict=True)
        ]
        with numerics():
            return jax.tree.map(to_bytes, like, function(*structure.unflatten(arrays)))

    def from_bytes(model: np.ndarray, x: jax.Array) -> jax.Array:
        return x[..., 0].astype(model.dtype) if model.itemsize == 1 else x.view(model.dtype)[..., 0]

    data = (leaf[..., None].view(np.uint8) for leaf in leaves)
    found = jax.pure_callback(call, jax.tree.map(to_bytes, like, like), *data, vmap_method="sequential")
    return varying_as(lambda: leaves)(jax.tree.map(from_bytes, like, found))


@jax.custom_jvp
def _once(tree: T) -> T:
    return tree


@_once.defjvp
def _(*_: object) -> Any:
    raise ValueError(
        "The methods and h2_error have first derivatives only. For second derivatives, use cost or "
        "differences of the gradient."
    )


def with_derivative(value: T, follow: Callable[[Any, T], T], arguments: Any) -> T:
    """`value`, with the first derivative that `follow(arguments, value)` has in `arguments`.

    So a solve stays apart from its derivative, and `follow` is traced only if that is asked for.
    """

    @jax.custom_jvp
    def given(arguments: Any, value: T) -> T:
        return value

    @given.defjvp
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        arguments, value = _once(primals)
        with jax_settings():
            return value, jax.jvp(lambda x: follow(x, value), (arguments,), (tangents[0],))[1]

    return given(arguments, frozen(value))


def log_failure(method: str, error: ValueError) -> None:
    """Say why a function `on_host` gives NaN, as it cannot raise an error there."""
    logging.getLogger("tlmor_jax").warning("%s failed, and returns NaN: %s", method, error)
