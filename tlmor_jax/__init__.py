"""Time-limited H2-optimal model order reduction in JAX.

>>> import tlmor_jax as tl
>>> tl.reduce(tl.examples.heat(), order=5, horizon=1.0).rom
LTI(order=5, inputs=1, outputs=1)
"""

import importlib
import sys
import types
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tlmor_jax.api import *

__version__ = "0.1.0"

# A new public name goes here and into api.py.
__all__ = [
    "LTI",
    "ConvergenceWarning",
    "Interrupted",
    "Result",
    "Status",
    "as_lti",
    "batch",
    "compress",
    "cost",
    "deviations",
    "examples",
    "gramians",
    "h2_error",
    "h2_norm",
    "impulse",
    "irka",
    "lift",
    "load",
    "lower_bound",
    "minimize",
    "optimality",
    "plot",
    "reduce",
    "save",
    "second_order",
    "simulate",
    "step",
    "tl_bt",
    "tl_irka",
    "to_control",
    "to_pymor",
    "to_scipy",
    "to_tuple",
    "wilson_gradients",
]


class _LazyPackage(types.ModuleType):
    """The first use of any public name imports the whole library, so that `tlmor --help` need not."""

    def __getattr__(self, name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}", name=name, obj=self)
        return vars(self).setdefault(name, getattr(importlib.import_module("tlmor_jax.api"), name))

    def __setattr__(self, name: str, value: object) -> None:
        """Python binds each module that it imports here. That must not hide a function of the same name."""
        if name not in __all__ or value is not sys.modules.get(f"{__name__}.{name}"):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*vars(self), *__all__})


sys.modules[__name__].__class__ = _LazyPackage
