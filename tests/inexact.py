"""JAX's elementary functions with a wrong last bit, which is all that CUDA promises of them."""

import jax
import numpy as np

FUNCTIONS = "pow", "exp", "exp2", "expm1", "log", "log1p", "sin", "cos", "atan2"

FACTORS = {"low": 1 - 2.0**-52, "high": 1 + 2.0**-52}


def make_inexact(monkeypatch, direction):
    """Have every float64 result of these functions come out "low" or "high", in whatever is traced next."""

    def spoilt(bind):
        def call(*operands, **parameters):
            result = bind(*operands, **parameters)
            return result * FACTORS[direction] if result.dtype == np.float64 else result

        return call

    for name in FUNCTIONS:
        primitive = getattr(jax.lax, f"{name}_p")
        monkeypatch.setattr(primitive, "bind", spoilt(primitive.bind))
    jax.clear_caches()
