"""The first derivative of a JAX function, from programs of its own that traced code calls on the host.

The user's `jit` then has next to nothing to compile for it. The programs compile in a fraction of the time,
as the package chooses the compiler's options, and they serve every function that the user builds on them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from tlmor_jax.kernel.arrays import T, varying_alike
from tlmor_jax.runtime.devices import own_cpu
from tlmor_jax.runtime.programs import compiled
from tlmor_jax.runtime.tracing import on_host


def _forward(function: Callable[..., Any], x: Any, rest: Any, dx: Any) -> Any:
    return jax.jvp(lambda x: function(x, rest), (x,), (dx,))[1]


def _backward(function: Callable[..., Any], x: Any, rest: Any, dy: Any) -> Any:
    return jax.vjp(lambda x: function(x, rest), x)[1](dy)[0]


_FORWARD, _BACKWARD = (compiled(direction, optimised=False) for direction in (_forward, _backward))


def _zeros(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.zeros(jnp.shape(leaf)), tree)


def derivative_on_host(function: jax.tree_util.Partial, x: Any, rest: Any, like: T) -> T:
    """`like`, with the derivative in x of `function(x, rest)`, whose result has the same shapes.

    Both x and `like` must be pytrees of floats. The caller must refuse second derivatives.
    """

    @jax.custom_jvp
    def given(x: Any, rest: Any, like: T) -> T:
        return like

    @given.defjvp
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        (x, rest, like), dx = varying_alike((primals, tangents[0]))
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)), primals
        )
        with jax.default_device(own_cpu()):  # a callback runs on the CPU, whatever the user has chosen
            _BACKWARD.prepare(function, *shapes)  # the usual direction, while the user's function is compiled
        dx, as_x = ravel_pytree(dx)
        y, as_y = ravel_pytree(like)
        size = max(len(dx), len(y))

        def padded(tree: Any) -> jax.Array:
            return jnp.pad(flat := ravel_pytree(tree)[0], (0, size - len(flat)))

        def forward(_: object, v: jax.Array) -> jax.Array:
            return padded(on_host(_FORWARD, _zeros(like), function, x, rest, as_x(v[: len(dx)])))

        def backward(_: object, v: jax.Array) -> jax.Array:
            return padded(on_host(_BACKWARD, _zeros(x), function, x, rest, as_y(v[: len(y)])))

        # A custom solve is JAX's one public way to a linear map that is given with its transpose and can be
        # batched. It must be square, hence the padding. Only a second derivative would call its matrix.
        dy = jax.lax.custom_linear_solve(lambda v: v, padded(dx), forward, backward, symmetric=True)
        return like, as_y(dy[: len(y)])

    return given(x, rest, like)
