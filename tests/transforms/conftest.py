import jax
import pytest


@pytest.fixture(autouse=True)
def strict_float64(x64):
    """Every transformation is tested under JAX's strictest rules."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
