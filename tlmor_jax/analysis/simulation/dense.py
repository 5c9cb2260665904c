"""What is simulated in place of the model that the user gave: a dense one, or all its modes."""

import math
import warnings

import numpy as np

from tlmor_jax.analysis.dense_forms import TOLERANCE, state_form
from tlmor_jax.compression.dense_model import DIRECT_ORDER, SHARE, SMALL_ORDER, DenseModel, many_modes
from tlmor_jax.compression.step_model import StepModel
from tlmor_jax.kernel.arrays import Dense, Matrix, namespace
from tlmor_jax.kernel.time_base import WHOLE_STEP
from tlmor_jax.linalg.solvers import factorise_regular
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.descriptor.parts import expansion, polynomial_part, with_ports
from tlmor_jax.models.lti import LTI, is_descriptor, is_sparse
from tlmor_jax.responses.modal.response import ModalResponse
from tlmor_jax.runtime import ConvergenceWarning
from tlmor_jax.runtime.tracing import is_traced

SOUGHT = 10 * TOLERANCE / SHARE
"""Compression draws a warning if it misses its tolerance ten times over."""

MODAL_ERROR = 1e-6
"""Modes draw a warning past this error. They cannot be refined, and rounding shifts each of their phases."""


def polynomial(system: LTI) -> list[Matrix]:
    """The coefficients of the polynomial part: D alone, unless E is singular."""
    if is_traced(system) and is_descriptor(system):
        raise ValueError(
            "system has a singular E, and its algebraic part cannot be split off while it is being traced. "
            "Eliminate the algebraic states, or trace only the times and the input."
        )
    return polynomial_part(system)


def holds_for(system: LTI, span: Matrix) -> Matrix:
    """Whether a model that may have been compressed, for T, is within the [0, 2T] on which it holds."""
    if not isinstance(system, Compressed):
        return True
    holds = span <= 2 * system.horizon * (1 + WHOLE_STEP)
    if not is_traced(span) and not holds:
        raise ValueError(
            f"times cover {span:g}, but system was compressed for the horizon {system.horizon:g} and "
            "holds for twice that at most. Use the original model."
        )
    return holds


def _is_large(system: LTI, **needed: Matrix) -> bool:
    """Whether the model is to be compressed, which takes the values of the `needed` arguments."""
    if system.order <= SMALL_ORDER or isinstance(system, Compressed) or is_traced(system):
        return False
    traced = [name for name, value in needed.items() if is_traced(value)]
    if traced and is_sparse(system):
        remedy = "compress(system, horizon)" if traced == ["times"] else "a reduced model"
        raise ValueError(
            f"system is sparse with {system.order} states, and cannot be compressed for traced "
            f"{' and '.join(traced)}. Simulate {remedy} instead."
        )
    return not traced


def _horizon(system: LTI, span: float) -> float:
    """The horizon T for which a compression, which holds on [0, 2T], covers the span."""
    if system.dt is not None:
        return system.dt * math.ceil(span / system.dt / 2 + 1)
    return span / 2


def _warn_if_in_doubt(dense: DenseModel | StepModel) -> None:
    if doubt := dense.doubt(SOUGHT):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=4)


def _modes(system: LTI, span: float) -> ModalResponse | None:
    """All modes, if they are too many to compress. Those that a method found for this horizon serve again."""
    if system.order <= (SMALL_ORDER if is_sparse(system) else DIRECT_ORDER):
        return None
    modes = many_modes(system, float(span), "system")
    if not isinstance(modes, ModalResponse):
        return None
    if modes.accuracy > MODAL_ERROR:
        message = f"The modes of system are inexact. Its response is uncertain by about {modes.accuracy:.1e}."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return modes


def _state_after_impulse(system: LTI) -> np.ndarray:
    if is_descriptor(system):
        return expansion(system).term(system.B, 1)
    return system.B if system.E is None else factorise_regular(system.E, "E").solve(system.B)


def _held(value: np.ndarray) -> Dense:
    """A model whose impulse response is this constant. It serves where only t = 0 is wanted."""
    inputs = value.shape[1]
    return np.zeros((inputs, inputs)), np.eye(inputs), value


def for_impulse(system: LTI, span: Matrix, x0: Matrix | None = None) -> Dense | ModalResponse:
    """A model whose impulse response on [0, span] is that of `system`, or its free response from `x0`."""
    large = _is_large(system, times=span, x0=x0)
    if x0 is not None and not (large or is_descriptor(system)):
        A, _, C = state_form(system)
        return A, x0, C
    if x0 is not None and not large:  # the inputs E project a state on the constraints
        A, projector, C = state_form(with_ports(system, system.E, system.C))
        return A, namespace(x0).asarray(projector) @ x0, C
    if not large:
        return state_form(system)
    if x0 is not None:
        system = with_ports(system, x0 if system.E is None else system.E @ x0, system.C)
    if not span:
        return _held(system.C @ _state_after_impulse(system))
    if modes := _modes(system, span):
        return modes
    dense = DenseModel(system, _horizon(system, span), "system", TOLERANCE)
    _warn_if_in_doubt(dense)
    return dense.model


def for_step(
    system: LTI, span: Matrix, D: Matrix, dense_only: bool = False
) -> tuple[Dense | ModalResponse, Matrix]:
    """A model and a feedthrough with the step response of `system`, whose own feedthrough is `D`.

    The feedthrough of a large model takes in the modes that are too fast to matter.
    """
    if not _is_large(system, times=span):
        return state_form(system), D
    if not span:
        return _held(0 * D), D
    if not dense_only and (modes := _modes(system, span)):
        return modes, D
    dense = StepModel(system, _horizon(system, span), "system")
    dense.tighten(SOUGHT / 10)
    _warn_if_in_doubt(dense)
    return dense.plain, np.asarray(dense.D)
