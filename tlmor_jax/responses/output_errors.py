"""`OutputErrors`: the error and the norm of each output of a response, and how well they are known."""

from typing import NamedTuple

import numpy as np

from tlmor_jax.kernel.rounding import CANCELLATION_TOLERANCE
from tlmor_jax.linalg.properties import norm

SILENCE_MARGIN = 10.0
"""An output within this multiple of its uncertainty counts as zero, as the uncertainty is an estimate."""


class OutputErrors(NamedTuple):
    """How far each row of a response h is from that of a reduced response ĥ. All four sizes are absolute.

    Attributes:
        errors: The norm of each row of h − ĥ.
        norms: The norm of each row of h.
        rounding: The uncertainty of each row that scales with the row itself, so that units do not matter.
        blur: The uncertainty that each row gets from the size of the whole response. A compression drops what
            is small beside all the outputs together, and that may be the whole of a small one.
    """

    errors: np.ndarray
    norms: np.ndarray
    rounding: np.ndarray
    blur: np.ndarray

    @property
    def uncertainties(self) -> np.ndarray:
        """How far each of the errors and the norms may be from that of the user's model."""
        return self.rounding + self.blur

    @property
    def is_silent(self) -> np.ndarray:
        """For each output, whether its response cannot be told from zero."""
        return self.norms <= SILENCE_MARGIN * self.uncertainties

    def times(self, factors: np.ndarray | float) -> "OutputErrors":
        """These sizes, for outputs that are multiplied by `factors`."""
        return OutputErrors(*(sizes * factors for sizes in self))

    def or_more_certain(self, other: "OutputErrors") -> "OutputErrors":
        """For each output, the sizes from whichever of the two measurements is less uncertain."""
        return OutputErrors(*np.where(other.uncertainties < self.uncertainties, other, self))

    def relative(self) -> np.ndarray:
        """Each output's relative error, which includes its uncertainty as a `Measurement` does.

        A silent output gets 0 if both responses are known to be zero, and otherwise inf.
        """
        is_rounding = self.errors <= self.rounding + CANCELLATION_TOLERANCE * norm(self.norms)
        of_silent = np.where(is_rounding & (self.blur <= self.rounding), 0.0, np.inf)
        with np.errstate(all="ignore"):
            return np.where(self.is_silent, of_silent, np.hypot(self.errors, self.uncertainties) / self.norms)
