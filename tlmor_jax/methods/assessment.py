"""How good a reduced model is, wherever it came from."""

import dataclasses
import math

import numpy as np

from tlmor_jax.checks import as_horizon
from tlmor_jax.conditions.diagonal import NotDiagonalisable
from tlmor_jax.conditions.wilson import Optimality, condition_errors
from tlmor_jax.measures.comparison import matching_models, pair
from tlmor_jax.response.dense import standard_form
from tlmor_jax.response.response import Response
from tlmor_jax.runtime import numerics
from tlmor_jax.system import LTI


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """The measured part of a `Result`, which documents the fields."""

    rom: LTI
    horizon: float
    error: float
    relative_error: float
    optimality: Optimality | None
    compression_error: float

    @property
    def stable(self) -> bool:
        """Whether every pole of `rom` is strictly in the left half-plane."""
        return self._growth() < 0

    def _growth(self) -> float:
        rom = self.rom
        return float(np.linalg.eigvals(standard_form(rom.A, rom.B, rom.C, rom.E)[0]).real.max())

    def _summary(self, **rows: str) -> str:
        """In ASCII, so that it prints in any terminal."""
        window = f"[0, {self.horizon:g}]" if self.horizon < math.inf else "[0, inf)"
        rows["relative error"] = f"{self.relative_error:.4e}"
        rows["output bound"] = f"max |y - y_rom| <= {self.error:.4e} * |u|_L2"
        rows["optimality"] = "the conditions do not apply: the model is not diagonalisable"
        if self.optimality is not None:
            rows["optimality"] = ", ".join(
                f"{key} {value:.1e}" for key, value in self.optimality._asdict().items()
            )
        rows["stability"] = "stable"
        if not self.stable:
            rows["stability"] = (
                f"unstable (a pole has real part {self._growth():.3g}), so valid on {window} only"
            )
        if self.compression_error:
            rows["compression"] = f"estimated relative error {self.compression_error:.1e}"
        return "\n".join(
            [f"order {self.rom.order} on {window}", *(f"  {key:16}{row}" for key, row in rows.items())]
        )

    def __repr__(self) -> str:
        return self._summary()


def conditions_if_any(full: Response, reduced: Response) -> Optimality | None:
    """The errors in the optimality conditions, or None where they do not apply."""
    try:
        return condition_errors(full, reduced)
    except NotDiagonalisable:
        return None


def assess(fom: object, rom: object, horizon: float) -> Assessment:
    """Measure `rom` against `fom`."""
    fom, rom = matching_models(fom, rom)
    horizon = as_horizon(horizon)
    with numerics():
        both = pair(fom, rom, horizon)
        conditions = conditions_if_any(both.full, both.reduced)
        return Assessment(rom, horizon, both.error, both.relative_error(), conditions, both.compression_error)
