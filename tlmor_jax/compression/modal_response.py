"""A modal form in the role of a `Response`."""

from functools import cached_property

import numpy as np

from tlmor_jax.compression.modal.modes import Modes
from tlmor_jax.compression.modal.terms import Terms
from tlmor_jax.kernel.models import transposed
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.time_base import TimeBase


class ModalResponse(Modes):
    """The same."""

    @cached_property
    def dual(self) -> "ModalResponse":  # type: ignore[override]
        """The transposed response."""
        poles, B, C, rest = self.terms
        dual = ModalResponse(Terms(poles, C.T, B.T, transposed(rest)), self.time, self.name, self.accuracy)
        dual.norm = self.norm
        return dual

    @property
    def is_wide(self) -> bool:
        """Whether there are more inputs than outputs."""
        return self.B.shape[1] > len(self.C)

    @cached_property
    def levels(self) -> int:
        """The doublings that lead to the horizon."""
        own = int(self.time.levels_for(abs(self.poles).max(initial=0)))
        return max(own, self._rest.levels if self._rest else 0)

    def scaled(self, time_unit: float, gain: float, time: TimeBase) -> "ModalResponse":
        """This response times `gain`, on a time base in this unit."""
        poles, B, C, (A_rest, B_rest, C_rest) = self.terms
        terms = Terms(poles * time_unit, B, C * gain, (A_rest * time_unit, B_rest, C_rest * gain))
        return ModalResponse(terms, time, self.name, self.accuracy)

    def parts(self, size_class: int, spare: int) -> tuple[Propagators, ...]:
        """As for a `Response`. The terms are a stack of complex models with one state each."""
        poles, B, C, _ = self.terms
        extra, time = -len(poles) % size_class, self.time.as_arrays()
        terms = (
            np.pad(poles, (0, extra))[:, None, None],
            np.pad(B, ((0, extra), (0, 0))),
            np.pad(C, ((0, 0), (0, extra))),
        )
        parts = [Propagators(terms[0], terms[1], terms[2] / self.norm, time, np.int64(self.levels))]
        for rest in self._rest.parts(1, spare + self.levels - self._rest.levels) if self._rest else ():
            parts.append(rest._replace(C=rest.C * self._rest.norm / self.norm))
        return tuple(parts)
