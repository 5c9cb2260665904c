"""The dense model that stands in for the one the user gave: itself if it is small, else a compressed one."""

import math
import weakref
from collections.abc import Callable

import numpy as np

from tlmor_jax.compression.krylov.space import KrylovSpace
from tlmor_jax.compression.modal.counting import has_many_modes
from tlmor_jax.compression.modal.modal_form import modal_form
from tlmor_jax.kernel.arrays import Dense
from tlmor_jax.kernel.balancing import balance, truncate
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.dense_form import constant_term, dense_form, finite
from tlmor_jax.models.lti import LTI, is_sparse
from tlmor_jax.responses.dense import Response, ResponseOverflow
from tlmor_jax.responses.modal.response import ModalResponse
from tlmor_jax.responses.modal.strongest import strongest
from tlmor_jax.responses.modal.terms import NoModalForm
from tlmor_jax.runtime.tracing import is_traced

SMALL_ORDER = 512
"""A model of up to this order is used as it is: compressing it would leave about as many states."""

DIRECT_ORDER = 1500
"""Up to this order, a dense model's propagators are cheap enough to compress it with no Krylov space."""

FIRST_TOLERANCE, BEST_TOLERANCE = 1e-6, 1e-12
"""Compression starts at the first, which serves errors down to 0.2 %, and stops at rounding's own."""

SHARE = 5e-4
"""Compression may cost this share of an error that is reported, which is then right to 0.1 %."""


PART_ORDER = 1000
"""The states of the strongest part of many modes, where that must stand for them all."""

USELESS = 0.05
"""With a compression that is further off than this, no error has even one digit."""

Modal = ModalResponse | NoModalForm | None

_modal: weakref.WeakKeyDictionary[LTI, tuple[float, Modal]] = weakref.WeakKeyDictionary()


def many_modes(system: LTI, horizon: float, name: str) -> Modal:
    """The modes, if they are too many to compress, or why they cannot be found. The answer is kept."""
    if _modal.get(system, (None,))[0] != horizon:
        time = TimeBase.of(system, horizon)
        try:
            _modal[system] = horizon, modal_form(system, time, name) if has_many_modes(system, time) else None
        except NoModalForm as cause:
            return cause
    return _modal[system][1]


def shrink(model: Dense, time: TimeBase, tol: float, name: str) -> tuple[Dense, float]:
    """The balanced truncation with an error below `tol`, and that error; else the model itself, and 0.

    TL-IRKA and TL-BT see the response on [0, 2T], so the truncation must hold there too.
    """
    try:
        response = Response(model, finite(time.until(2 * time.horizon), **{name: model[0]}), name)
        response.factor_both_sides()
        with np.errstate(over="raise"):
            balanced = balance(*response.model, response.factor, response.dual.factor)
    except (ResponseOverflow, FloatingPointError):
        return model, 0.0
    sigma = balanced[-1]
    for order in sorted({int((sigma > cut * tol * sigma[0]).sum()) for cut in (3e-2, 1e-3, 1e-5)} - {0}):
        candidate = truncate(balanced, order)
        error = max(error / size if size else math.inf for error, size in response.compare(candidate))
        if error <= tol:
            return candidate, error
    return model, 0.0


class DenseModel:
    """A dense `model` whose response is that of `system` on [0, horizon], to the relative `error`.

    Where there are too many lightly damped modes for that, `modes` has them all, and `model` is their
    strongest part. A caller that measures on `modes` says how many states that `part` needs, and `error` is
    then that of `modes`.
    """

    model: Dense

    def __init__(
        self,
        system: LTI,
        horizon: float,
        name: str,
        tol: float = FIRST_TOLERANCE,
        part: int | None = None,
        find_modes: Callable[[LTI, float, str], Modal] = many_modes,
    ) -> None:
        if is_traced(system):
            raise ValueError(
                f"{name} is being traced by jit, grad or vmap, and this function needs its values. "
                "Call it outside the transformation."
            )
        self.time, self._system, self._name = TimeBase.of(system, horizon), system, name
        self.is_compressed, self.modes = system.order > SMALL_ORDER, None
        self.error = self._inherited = _inherited_error(system, horizon, name)
        self._tol = BEST_TOLERANCE
        self._source: KrylovSpace | Dense
        if system.order <= (SMALL_ORDER if is_sparse(system) else DIRECT_ORDER):
            self._source = self.model = dense_form(system)
            if self.is_compressed:
                self._compress(tol)
        elif isinstance(modes := find_modes(system, horizon, name), ModalResponse):
            self.modes, (self.model, left_out) = modes, strongest(modes, part or PART_ORDER, tol)
            self.error += modes.accuracy + (modes.resolution if part else left_out)
        else:
            self._source = KrylovSpace(system, horizon, name)
            self._compress(tol)
            if modes and self.error > USELESS:
                raise modes

    @property
    def D(self) -> np.ndarray | None:
        """The feedthrough that goes with `model`."""
        return constant_term(self._system)

    def _compress(self, tol: float) -> None:
        source = self._source
        model, error, converged = source.refine(tol) if isinstance(source, KrylovSpace) else (source, 0, True)
        if not math.isfinite(error):
            error = 1.0  # no estimate: the response may be all wrong
        self.model, lost = shrink(model, self.time, max(tol, error) / 2, self._name)
        self.error = self._inherited + error + lost
        self._tol = tol if converged else BEST_TOLERANCE

    def tighten(self, sought: float) -> bool:
        """Compress more closely if an error of the relative size `sought` needs it. Say if it did."""
        if self.error <= SHARE * sought or not self.is_compressed or self._tol <= BEST_TOLERANCE:
            return False
        self._compress(max(min(SHARE * sought / 4, self._tol / 4), BEST_TOLERANCE))
        return True

    def doubt(self, sought: float) -> str | None:
        """A warning for the user, if compression was not close enough for an error of this size."""
        if self.error <= max(SHARE * sought, 100 * BEST_TOLERANCE):
            return None
        cause = "could not be compressed closely enough: the compression did not converge"
        if self.modes is not None:
            cause = "has too many lightly damped modes to be compressed closely enough for this"
        if self._inherited > self.error / 2:
            cause = "was compressed too coarsely for this"
        return f"{self._name} {cause}. Relative errors against it are uncertain by about {self.error:.1e}."


def _inherited_error(system: LTI, horizon: float, name: str) -> float:
    if not isinstance(system, Compressed):
        return 0.0
    if horizon > system.horizon:
        raise ValueError(
            f"horizon is {horizon:g}, but {name} was compressed for horizons up to {system.horizon:g}. "
            "Compress the original model again for the longer one."
        )
    if horizon == system.horizon or not system.error:
        return system.error
    norm = Response(dense_form(system), TimeBase.of(system, horizon), name).norm
    return min(system.error * system._validity.norm / norm, 1.0) if norm else 1.0
