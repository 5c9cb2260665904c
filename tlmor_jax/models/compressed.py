"""The model that `compress` returns."""

import dataclasses

import jax

from tlmor_jax.models.lti import LTI, labels
from tlmor_jax.runtime.settings import is_traced


@dataclasses.dataclass(frozen=True)
class Validity:
    """The horizon, the relative error on it, and the norm that this is relative to."""

    horizon: float
    error: float
    norm: float


@jax.tree_util.register_pytree_with_keys_class
class Compressed(LTI):
    """What `compress` returns: an `LTI` that knows how long, and how well, it stands for the original."""

    _validity: Validity

    @property
    def horizon(self) -> float:
        """The longest horizon that it may be used with."""
        return self._validity.horizon

    @property
    def error(self) -> float:
        """Its estimated relative H2 error on that horizon."""
        return self._validity.error


def as_compressed(system: LTI, validity: Validity) -> Compressed:
    """`system`, marked as standing for another model."""
    small = Compressed(system.A, system.B, system.C, system._D, system.E, **labels(system))
    vars(small)["_validity"] = validity
    return small


def inherited_error(system: LTI) -> float:
    """The H2 error with which a compressed model stands for its original, and 0 for any other model."""
    if not isinstance(system, Compressed) or is_traced(system):
        return 0.0
    return system.error * system._validity.norm
