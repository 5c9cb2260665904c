"""The model that `compress` returns."""

import dataclasses

import jax

from tlmor_jax.models.lti import LTI, labels
from tlmor_jax.runtime.settings import is_traced


@dataclasses.dataclass(frozen=True)
class Validity:
    """For how long, and how well, a compressed model stands for the original model.

    Attributes:
        horizon: The longest horizon that the compressed model may be used with.
        error: The estimated relative H2 error on that horizon.
        norm: The norm that `error` is relative to.
    """

    horizon: float
    error: float
    norm: float

    def times(self, gain: float) -> "Validity":
        """The validity of the model whose response, and so its absolute error, is multiplied by `gain`."""
        return dataclasses.replace(self, norm=self.norm * gain)


@jax.tree_util.register_pytree_with_keys_class
class Compressed(LTI):
    """What `compress` returns: an `LTI` that knows how long, and how well, it stands for the original."""

    _validity: Validity

    @property
    def horizon(self) -> float:
        """The longest horizon that this model may be used with."""
        return self._validity.horizon

    @property
    def error(self) -> float:
        """The estimated relative H2 error against the original model, on `horizon`."""
        return self._validity.error


def as_compressed(system: LTI, validity: Validity) -> Compressed:
    """A `Compressed` copy of `system`, which stands for another model as `validity` says."""
    small = Compressed(system.A, system.B, system.C, system._D, system.E, **labels(system))
    vars(small)["_validity"] = validity
    return small


def inherited_error(system: LTI) -> float:
    """The absolute H2 error of a compressed model against its original. 0 for any other or traced model."""
    if not isinstance(system, Compressed) or is_traced(system):
        return 0.0
    return system.error * system._validity.norm
