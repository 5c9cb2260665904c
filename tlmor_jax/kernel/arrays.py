"""What lets one function serve NumPy and JAX arrays: its namespace, and its control flow."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Matrix = Any
"""A NumPy array, a JAX array or tracer, or outside the kernel a SciPy sparse array."""


T = TypeVar("T")


def namespace(*arrays: Matrix) -> ModuleType:
    """`jax.numpy` if any of `arrays` is JAX's, else `numpy`."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic | float | int) and isinstance(array, jax.Array):
            return jnp
    return np


def frozen(tree: T) -> T:
    """`tree` as a constant for autodiff."""
    if isinstance(tree, np.ndarray | float):
        return tree
    return jax.tree.map(lambda x: x if namespace(x) is np else jax.lax.stop_gradient(x), tree)


def select(condition: Matrix, first: T, second: T) -> T:
    """One of two pytrees."""
    if namespace(condition) is np:
        return first if condition else second
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


@jax.custom_batching.custom_vmap
def _batch_max(x: jax.Array) -> jax.Array:
    return x


@_batch_max.def_vmap
def _(size: int, batched: list[bool], x: jax.Array) -> tuple[jax.Array, bool]:
    return _batch_max(x.max(0) if batched[0] else x), False


def batch_max(x: Matrix) -> Matrix:
    """An integer or boolean, or under `vmap` the largest in the batch, so that branches stay branches."""
    return x if namespace(x) is np else _batch_max(x)


def update_if(condition: Matrix, function: Callable[[T], T], x: T) -> T:
    """`function(x)` if `condition` holds, else `x`. Only what is needed is computed."""
    if namespace(condition) is np:
        return function(x) if condition else x
    return jax.lax.cond(batch_max(condition), lambda: select(condition, function(x), x), lambda: x)


def iterates(function: Callable[[Matrix], Matrix], start: Matrix, count: int) -> Matrix:
    """function(start), function(function(start)), …, stacked."""
    if namespace(start) is np:
        return np.array([start := function(start) for _ in range(count)])
    return jax.lax.scan(lambda x, _: (function(x),) * 2, start, length=count)[1]


def while_loop(going: Callable[[T], Matrix], function: Callable[[T], T], state: T) -> T:
    """Apply `function` while `going` holds."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return jax.lax.while_loop(going, function, state)
    while going(state):
        state = function(state)
    return state
