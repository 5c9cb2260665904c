"""Keeping one copy of the full model under `vmap`, even inside an optimizer's line search.

A line search finds the cost within a `cond`. If the cases may take different branches, JAX gives each case its
own copy of all that the branches read, the full model's propagators included. So the cost fetches the target
anew inside the branch, from the first of those copies. XLA then sees that the others are not needed.
"""

from collections.abc import Callable
from typing import Any

import jax

from tlmor_jax.kernel.arrays import T
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.optimize.newton.projection import Target

Fetch = Callable[[], Target]
"""Gives the target. A cost must call it each time that it is evaluated."""


def with_shared_target(descent: Callable[[Fetch, Dense], T], target: Target, start: Dense) -> T:
    """`descent(fetch, start)`, where `fetch` gives one copy of each array that all cases share."""
    structure: Any
    leaves, structure = jax.tree.flatten(target)

    @jax.custom_batching.custom_vmap
    def single(leaves: list[jax.Array], start: Dense) -> T:
        return descent(lambda: structure.unflatten(leaves), start)

    @single.def_vmap
    def _(size: int, batched: list[Any], leaves: list[jax.Array], start: Dense) -> tuple[T, Any]:
        cases = object()  # the name of this vmap's axis

        def one_case(leaves: list[jax.Array], start: Dense) -> T:
            def fetch() -> Target:
                pairs = zip(leaves, batched[0], strict=True)
                return structure.unflatten(
                    x if differs else jax.lax.all_gather(x, cases)[0] for x, differs in pairs
                )

            return descent(fetch, start)

        axes = jax.tree.map(lambda differs: 0 if differs else None, tuple(batched))
        found = jax.vmap(one_case, axes, axis_name=cases)(leaves, start)
        return found, jax.tree.map(lambda _: True, found)

    return single(leaves, start)
