"""A first derivative that traced code gets by calls to the host, in forward or in reverse mode.

`derivative_on_host` finds that of a JAX function with separate programs. The user's `jit` then has next to
nothing to compile for it. The separate programs compile in a fraction of the time, as the package chooses the
compiler's options, and they serve every function that the user builds on them.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from tlmor_jax.kernel.arrays import T, varying_alike
from tlmor_jax.runtime.devices import own_cpu
from tlmor_jax.runtime.programs import compiled
from tlmor_jax.runtime.tracing import differentiable_once, filled, moving_part, on_host, picked


class HostDerivative(abc.ABC):
    """The Jacobian in x of some y(x, rest), as products that run on the host.

    A tangent of x has None for the leaves in which nothing is differentiated.
    """

    def prepare(self, x: Any, rest: Any, y: Any) -> None:  # noqa: B027
        """Begin any work that needs only the shapes of the arguments, while JAX is still tracing."""

    @abc.abstractmethod
    def forward(self, x: Any, rest: Any, dx: Any, like: T) -> T:
        """The Jacobian times dx. It has the shapes of `like`."""

    @abc.abstractmethod
    def backward(self, x: Any, rest: Any, dy: Any, like: T) -> T:
        """The transposed Jacobian times dy. It has the shapes, and the None, of `like`."""


def with_host_derivative(y: T, derivative: HostDerivative, x: Any, rest: Any) -> T:
    """A pytree of floats with the value of y, and this first `derivative` in x. A second one is refused."""

    @jax.custom_jvp
    def given(x: Any, rest: Any, y: T) -> T:
        return y

    @partial(given.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[T, T]:
        (x, rest, y), dx = varying_alike((differentiable_once(primals), moving_part(tangents[0])))
        derivative.prepare(*jax.eval_shape(lambda: primals))
        like_dx, like_dy = zeros(dx), zeros(y)
        flat_dx, unravel_x = ravel_pytree(dx)
        flat_y, unravel_y = ravel_pytree(y)
        size = max(len(flat_dx), len(flat_y))

        def padded(tree: Any) -> jax.Array:
            flat = ravel_pytree(tree)[0]
            return jnp.pad(flat, (0, size - len(flat)))

        def forward(_: object, v: jax.Array) -> jax.Array:
            product = partial(derivative.forward, like=like_dy)
            return padded(on_host(product, like_dy, x, rest, unravel_x(v[: len(flat_dx)])))

        def backward(_: object, v: jax.Array) -> jax.Array:
            product = partial(derivative.backward, like=like_dx)
            return padded(on_host(product, like_dx, x, rest, unravel_y(v[: len(flat_y)])))

        # A custom solve is JAX's one public way to a linear map that is given with its transpose and can be
        # batched. The map must be square, hence the padding. The identity stands in for the solve's matrix,
        # which only a second derivative would use.
        dy = jax.lax.custom_linear_solve(lambda v: v, padded(dx), forward, backward, symmetric=True)
        return y, unravel_y(dy[: len(flat_y)])

    return given(x, rest, y)


def zeros(tree: T) -> T:
    """A pytree of zeros with the shapes of `tree`. They take no memory."""
    return jax.tree.map(lambda leaf: np.broadcast_to(0.0, jnp.shape(leaf)), tree)


def _forward(function: Callable[..., Any], x: Any, rest: Any, dx: Any) -> tuple[Any, Any]:
    """Forward mode: `function(x, rest)`, and its Jacobian in x times dx."""
    return jax.jvp(lambda x: function(x, rest), (x,), (dx,))


def _backward(function: Callable[..., Any], x: Any, rest: Any, dy: Any) -> tuple[Any, Any]:
    """Reverse mode: `function(x, rest)`, and its transposed Jacobian in x times dy."""
    y, transposed = jax.vjp(lambda x: function(x, rest), x)
    return y, transposed(dy)[0]


forward_program = compiled(_forward, optimised=False)
backward_program = compiled(_backward, optimised=False)


class _ByPrograms(HostDerivative):
    """The derivative of a JAX `function(x, rest)`, by the compiled programs."""

    def __init__(self, function: jax.tree_util.Partial) -> None:
        self._function = function

    def prepare(self, x: Any, rest: Any, y: Any) -> None:
        """Reverse mode is the usual one. Its program compiles while the user's function does."""
        with jax.default_device(own_cpu()):  # a callback runs on the CPU, whatever the user has chosen
            backward_program.prepare(self._function, x, rest, y)

    def forward(self, x: Any, rest: Any, dx: Any, like: T) -> T:
        return forward_program(self._function, x, rest, filled(dx, zeros(x)))[1]

    def backward(self, x: Any, rest: Any, dy: Any, like: T) -> T:
        return picked(like, backward_program(self._function, x, rest, dy)[1])


def derivative_on_host(function: jax.tree_util.Partial, x: Any, rest: Any, like: T) -> T:
    """A pytree with the value of `like`, and the first derivative in x of `function(x, rest)`.

    The function's result must have the shapes of `like`, and both x and `like` must be pytrees of floats.
    `rest` holds the arguments that are not differentiated.
    """
    return with_host_derivative(like, _ByPrograms(function), x, rest)
