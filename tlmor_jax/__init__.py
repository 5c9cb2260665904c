"""Time-limited H2-optimal model order reduction in JAX.

>>> import tlmor_jax as tl
>>> tl.reduce(tl.examples.heat(), order=5, horizon=1.0).rom
LTI(order=5, inputs=1, outputs=1)
"""

import importlib
import sys
from typing import TYPE_CHECKING

from tlmor_jax import pickle_paths

if TYPE_CHECKING:
    from tlmor_jax.api import *

__version__ = "0.1.0"

# A new public name goes here and into api.py.
__all__ = [
    "LTI",
    "ConvergenceWarning",
    "Interrupted",
    "Result",
    "Samples",
    "Status",
    "as_lti",
    "batch",
    "check",
    "compress",
    "cost",
    "deviations",
    "examples",
    "fit",
    "gramians",
    "h2_error",
    "h2_norm",
    "impulse",
    "irka",
    "lift",
    "load",
    "load_samples",
    "lower_bound",
    "minimize",
    "optimality",
    "plot",
    "reduce",
    "reduce_family",
    "save",
    "second_order",
    "simulate",
    "step",
    "tl_bt",
    "tl_irka",
    "to_cauer",
    "to_control",
    "to_pymor",
    "to_scipy",
    "to_spice",
    "to_tuple",
    "wilson_gradients",
]


def __getattr__(name: str) -> object:
    """The first use of any public name imports the whole library, so that `tlmor --help` need not."""
    if name not in __all__:
        raise AttributeError(
            f"module {__name__!r} has no attribute {name!r}", name=name, obj=sys.modules[__name__]
        )
    return globals().setdefault(name, getattr(importlib.import_module("tlmor_jax.api"), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


pickle_paths.register()
