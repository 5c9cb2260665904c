"""What `reduce_family` returns."""

import dataclasses

import numpy as np

from tlmor_jax.kernel.status import Status
from tlmor_jax.models.affine import AffineLTI


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FamilyResult:
    """A reduced family and how good it is. `print(result)` gives a summary.

    Attributes:
        rom: The reduced family. `rom(p)` is its `LTI` at p.
        relative_error: The root mean square of the relative error over the box, at points not fitted.
        worst_error, worst_point: The largest relative error that a search of the box found, and its p.
        points, errors: Each p at which the relative error was measured, as rows, and that error.
        is_fitted: For each of those points, whether the model was fitted to it.
    """

    rom: AffineLTI
    relative_error: float
    worst_error: float
    worst_point: np.ndarray
    points: np.ndarray
    errors: np.ndarray
    is_fitted: np.ndarray
    status: Status
    horizon: float
    match: str
