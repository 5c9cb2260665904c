"""Two models side by side on one horizon, ready to be measured against each other."""

import warnings
from typing import NamedTuple

import numpy as np

from tlmor_jax.checks import is_traced
from tlmor_jax.compression.dense_model import Compressed, DenseModel
from tlmor_jax.exchange import as_lti
from tlmor_jax.response.dense import finite_horizon
from tlmor_jax.response.response import Response
from tlmor_jax.runtime import ConvergenceWarning
from tlmor_jax.system import LTI, with_dynamics

SAME_FEEDTHROUGH = 1e-13
"""Two D that differ by less than this, relative to their size, differ by rounding."""


class Pair(NamedTuple):
    """Both responses, on a finite horizon that amounts to the one asked for."""

    full: Response
    reduced: Response
    error: float
    compression_error: float

    def relative_error(self) -> float:
        """The error over the norm of the full model."""
        if self.full.is_zero:
            raise ValueError("The response of fom is zero, so there is no relative error.")
        return self.error / self.full.norm


def matching_models(fom: object, rom: object, same_feedthrough: bool = True) -> tuple[LTI, LTI]:
    """Both models as `LTI`, if their difference has a finite norm."""
    full, reduced = as_lti(fom, "fom"), as_lti(rom, "rom")
    if isinstance(reduced, Compressed):  # it is measured as it is, and stands for no other model
        reduced = with_dynamics(reduced, reduced.A, reduced.B, reduced.C)
    require_same_ports(full, reduced, "rom")
    if same_feedthrough and not is_traced(full._D, reduced._D) and feedthroughs_differ(full, reduced):
        raise ValueError(
            "fom and rom have different D, so their impulse responses differ by a Dirac impulse and the H2 "
            "error is not finite. Give rom the D of fom."
        )
    return full, reduced


def require_same_ports(fom: LTI, other: LTI, name: str) -> None:
    """Refuse a model whose inputs or outputs are not those of `fom`."""
    if (other.outputs, other.inputs) != (fom.outputs, fom.inputs):
        raise ValueError(
            f"{name} has {other.inputs} inputs (columns of B) and {other.outputs} outputs (rows of C), but "
            f"fom has {fom.inputs} and {fom.outputs}. The shapes must match."
        )


def feedthroughs_differ(fom: LTI, rom: LTI) -> np.bool_:
    """Whether the two D differ by more than rounding. It can be traced."""
    return abs(fom.D - rom.D).max() > SAME_FEEDTHROUGH * abs(fom.D).max()


def require_in_range(what: str, *values: float | np.ndarray) -> None:
    """Refuse a result that has overflowed."""
    if not all(np.isfinite(value).all() for value in values):
        raise ValueError(f"{what} grows past the range of float64. Choose a shorter horizon, or other units.")


def pair(fom: LTI, rom: LTI, horizon: float, share: float = 1.0) -> Pair:
    """The two responses and their distance. Large models are compressed closely enough for `share` of it."""
    surrogates = DenseModel(fom, horizon, "fom"), DenseModel(rom, horizon, "rom")
    while True:
        first, second = (surrogate.model for surrogate in surrogates)
        span = finite_horizon(horizon, fom=first[0], rom=second[0])
        full, reduced = Response(first, span, "fom"), Response(second, span, "rom")
        with np.errstate(over="ignore", invalid="ignore"):
            error, norm = full.compare(second)[-1]
        require_in_range("The response of fom", norm)
        require_in_range("The error of rom", error)
        sought = share * error / norm if norm else 1.0
        if not sum(surrogate.tighten(sought) for surrogate in surrogates):
            break
    for doubt in filter(None, (surrogate.doubt(sought / share) for surrogate in surrogates)):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
    return Pair(full, reduced, error, sum(surrogate.error for surrogate in surrogates))
