"""Two models side by side on one horizon, ready to be measured against each other."""

import itertools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from tlmor_jax.compression.step_model import StepModel, dense_model
from tlmor_jax.kernel.arrays import Dense, Matrix
from tlmor_jax.kernel.time_base import WHOLE_STEP
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import finite
from tlmor_jax.models.descriptor import polynomial_part
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.lti import LTI, is_descriptor, labels
from tlmor_jax.responses.dense import Response
from tlmor_jax.runtime import ConvergenceWarning
from tlmor_jax.runtime.tracing import is_traced

SAME_FEEDTHROUGH = 1e-13
"""Two D that differ by less than this, relative to their size, differ by rounding."""

SAME_POLYNOMIAL = 1e-8
"""The same for terms that were found by eliminating algebraic states."""


class Comparison(NamedTuple):
    """Both responses, on a finite horizon that amounts to the one asked for."""

    full: Any  # a `Response` or a `ModalResponse`
    reduced: Response
    error: float
    compression_error: float
    doubt: str | None
    rom: Dense  # the reduced model itself, also where `reduced` is its step response

    def relative_error(self) -> float:
        """The error over the norm of the full model."""
        if self.full.is_zero:
            raise ValueError("The response of fom is zero, so there is no relative error.")
        return self.error / self.full.norm


def matching_models(fom: object, rom: object, match: str | None = "impulse") -> tuple[LTI, LTI]:
    """Both models as `LTI`, if the difference of the responses to be matched has a finite norm."""
    full, reduced = as_lti(fom, "fom"), as_lti(rom, "rom")
    if isinstance(reduced, Compressed):  # it is measured as it is, and stands for no other model
        reduced = LTI(reduced.A, reduced.B, reduced.C, reduced._D, reduced.E, **labels(reduced))
    require_same_kind(full, reduced, "rom")
    if match and not is_traced(full, reduced) and _polynomials_differ(full, reduced, slice(1, None)):
        raise ValueError(
            "fom and rom have different terms in s or z, so their responses differ by impulses and the error "
            "is not finite. The methods here keep those terms."
        )
    if match == "impulse" and not is_traced(full._D, reduced._D) and feedthroughs_differ(full, reduced):
        raise ValueError(
            "fom and rom have different D, so their impulse responses differ by a Dirac impulse and the H2 "
            "error is not finite. Give rom the D of fom, or compare the steps with match='step'."
        )
    return full, reduced


def require_same_kind(fom: LTI, other: LTI, name: str) -> None:
    """Refuse a model whose time base, inputs or outputs are not those of `fom`."""
    if not math.isclose(fom.dt or 0, other.dt or 0, rel_tol=WHOLE_STEP):
        kinds = [
            "continuous-time" if model.dt is None else f"discrete-time with dt = {model.dt:g}"
            for model in (other, fom)
        ]
        raise ValueError(
            f"{name}: The model is {kinds[0]}, but fom is {kinds[1]}. Time bases cannot be mixed."
        )
    if (other.outputs, other.inputs) != (fom.outputs, fom.inputs):
        raise ValueError(
            f"{name} has {other.inputs} inputs (columns of B) and {other.outputs} outputs (rows of C), but "
            f"fom has {fom.inputs} and {fom.outputs}. The shapes must match."
        )


def _polynomials_differ(fom: LTI, rom: LTI, powers: slice) -> Matrix:
    tolerance = SAME_POLYNOMIAL if is_descriptor(fom) or is_descriptor(rom) else SAME_FEEDTHROUGH
    terms = ([system.D] if is_traced(system) else polynomial_part(system) for system in (fom, rom))
    pairs = list(itertools.zip_longest(*terms, fillvalue=np.zeros(())))[powers]
    return sum(abs(full - reduced).max() > tolerance * abs(full).max() for full, reduced in pairs) > 0


def feedthroughs_differ(fom: LTI, rom: LTI) -> Matrix:
    """Whether the two D, or the polynomial parts, differ by more than rounding. It can be traced."""
    return _polynomials_differ(fom, rom, slice(None))


def require_in_range(what: str, *values: float | np.ndarray) -> None:
    """Refuse a result that has overflowed."""
    if not all(np.isfinite(value).all() for value in values):
        raise ValueError(f"{what} grows past the range of float64. Choose a shorter horizon, or other units.")


def compare(
    fom: LTI, rom: LTI, horizon: float, share: float = 1.0, match: str = "impulse", dense: bool = False
) -> Comparison:
    """The two responses and their distance. Large models are compressed closely enough for `share` of it.

    Unless the full response must be `dense`, it is in modal form where that is the only exact one.
    """
    first = dense_model(fom, horizon, "fom", match, part=None if dense else 2)
    both = first, second = first, dense_model(rom, horizon, "rom", match)
    full: Any
    while True:
        time, full = finite(first.time, fom=first.model[0], rom=second.model[0]), first.modes
        with np.errstate(over="ignore", invalid="ignore"):
            if dense or full is None:
                full = Response(first.model, time, "fom")
                error, norm = full.compare(second.model)[-1]
            else:
                error, norm = full.error(second.model), full.norm
        reduced = Response(second.model, time, "rom")
        require_in_range("The response of fom", norm)
        require_in_range("The error of rom", error)
        sought = share * error / norm if norm else 1.0
        if not sum(model.tighten(sought) for model in both):
            break
    if doubt := " ".join(filter(None, (model.doubt(sought / share) for model in both))):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
    plain = second.plain if isinstance(second, StepModel) else second.model
    return Comparison(full, reduced, error, first.error + second.error, doubt or None, plain)
