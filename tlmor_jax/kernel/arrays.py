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
def _batch_max(x: jax.Array, unless_batched: Any) -> jax.Array:
    return x


@_batch_max.def_vmap
def _(size: int, batched: list[Any], x: jax.Array, unless_batched: Any) -> tuple[jax.Array, bool]:
    if any(jax.tree.leaves(batched[1])) or not batched[0]:
        return _batch_max(x, unless_batched), batched[0]
    return _batch_max(x.max(0), unless_batched), False


def batch_max(x: Matrix, unless_batched: Any = ()) -> Matrix:
    """x, or under `vmap` the largest x in the batch. It is a constant for autodiff.

    What follows from it is then done once for all cases, and a branch on it stays a branch. If an array in
    the pytree `unless_batched` differs between the cases, each keeps its own x.
    """
    return x if namespace(x) is np else _batch_max(*frozen((x, unless_batched)))


def varying_as(result: Callable[[], object]) -> Callable[[Any], Any]:
    """Under `shard_map`, a cast that makes a tree vary between devices as `result()` does. Else the identity.

    JAX gives a constant another type there than a value that each device has its own of, and both branches
    of a condition, or the start and the end of a loop's step, must have one type.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = frozenset().union(*(x.manual_axis_type.varying for x in jax.make_jaxpr(result)().out_avals))

    def cast(x: Matrix) -> Matrix:
        return jax.lax.pcast(x, tuple(sorted(axes - jax.typeof(x).manual_axis_type.varying)), to="varying")

    return lambda tree: jax.tree.map(cast, tree)


def varying_alike(tree: T) -> T:
    """Under `shard_map`, `tree` with every leaf cast to vary between devices as any does. Else `tree`.

    The derivative of such a cast is a sum over the devices. Within a branch that only some of them take, that
    would wait for ever, so arguments are cast before any branch.
    """
    return varying_as(lambda: tree)(tree)


def branch(condition: jax.Array, function: Callable[[T], T], x: T) -> T:
    """`function(x)` if a traced `condition` holds, else `x`. Under `vmap` all cases must agree on it."""
    cast = varying_as(lambda: (condition, function(x), x))
    return jax.lax.cond(condition, lambda x: cast(function(x)), lambda x: x, cast(x))


def update_if(condition: Matrix, function: Callable[[T], T], x: T) -> T:
    """`function(x)` if `condition` holds, else `x`. Only what is needed is computed."""
    if namespace(condition) is np:
        return function(x) if condition else x
    return branch(batch_max(condition), lambda x: select(condition, function(x), x), x)


def scan(function: Callable[[T, Any], tuple[T, Any]], state: T, items: Any, reverse: bool = False) -> Any:
    """`jax.lax.scan`, in a form that also works under `shard_map`."""
    cast = varying_as(lambda: (state, function(state, jax.tree.map(lambda x: x[0], items))[0]))

    def step(state: T, item: Any) -> tuple[T, Any]:
        state, output = function(state, item)
        return cast(state), output

    return jax.lax.scan(step, cast(state), items, reverse=reverse)


def iterates(function: Callable[[Matrix], Matrix], start: Matrix, count: int) -> Matrix:
    """function(start), function(function(start)), …, stacked."""
    if namespace(start) is np:
        return np.array([start := function(start) for _ in range(count)])
    return scan(lambda x, _: (function(x),) * 2, start, np.arange(count))[1]


def while_loop(going: Callable[[T], Matrix], function: Callable[[T], T], state: T) -> T:
    """Apply `function` while `going` holds."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        cast = varying_as(lambda: (state, going(state), function(state)))
        return jax.lax.while_loop(going, lambda state: cast(function(state)), cast(state))
    while going(state):
        state = function(state)
    return state
