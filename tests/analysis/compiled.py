"""Compiled programs and comparisons that several files share, so that each program compiles once."""

import jax
import numpy as np

import tlmor_jax as tl

_value_and_grad = jax.jit(jax.value_and_grad(tl.cost, argnums=(0, 1, 2)))


@jax.enable_x64(True)
def autodiff(fom, rom, horizon):
    """The cost, and its gradients in fom, rom and horizon, as NumPy arrays."""
    value, gradients = jax.tree.map(np.asarray, _value_and_grad(fom, rom, float(horizon)))
    return value, *gradients


def assert_close(found, expected, tolerance):
    """Each array of `found` is within `tolerance` of its peer, relative to the peer's largest entry."""
    for first, second in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.shape(first) == np.shape(second)
        assert np.abs(np.subtract(first, second)).max() <= tolerance * np.abs(second).max()
