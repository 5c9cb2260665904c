"""The basis in which a dense model's response is computed, chosen by checking the outcome.

Matrix products give the same digits whatever the units of the states, so the doubling is first run in the
model's own basis. Its outcome tells how strongly each state is reached and seen, and the states are scaled,
in powers of two, until the two are equal. That makes all later steps independent of the user's units.

Then the response is compared with direct solves (`mismatch`). If squaring has lost digits, as it does for a
very non-normal matrix, a Schur form is tried and checked in turn. The better of the two is kept.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tlmor_jax.kernel.dense import Dense, largest
from tlmor_jax.kernel.factors import doubled
from tlmor_jax.kernel.propagators import Propagators
from tlmor_jax.kernel.rounding import CANCELLED, LEAST_SCALE, USUAL_MISMATCH
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.accurate import accurate_product
from tlmor_jax.linalg.properties import norm
from tlmor_jax.linalg.solvers import power_of_two
from tlmor_jax.responses.doubling import may_have_lost_digits, store_propagators, with_store
from tlmor_jax.responses.mismatch import Reference, doubling_mismatch, reference_of, with_one_port

SKETCH_COLUMNS = 8
"""So many random combinations of a Gramian's columns give the size of each state to a small factor."""


class Basis(NamedTuple):
    """A model in the states z, where its own are x = V z, with the propagators in those.

    Attributes:
        mismatch: The relative error of the response, or 0 if it has not been checked.
    """

    propagators: Propagators
    V: np.ndarray
    V_inverse: np.ndarray
    mismatch: float = 0.0


def _equilibrating_units(A: np.ndarray) -> np.ndarray:
    return scipy.linalg.lapack.dgebal(A, scale=1, permute=0)[3]


def equilibrated(model: Dense) -> Dense:
    """`model` with its states scaled by LAPACK's balancing, which lowers the norm of A."""
    return model.rescaled(_equilibrating_units(model.A))


def triangular(model: Dense) -> tuple[Dense, np.ndarray]:
    """`model` in the basis U of its real Schur form T, and U. Even a very non-normal T squares accurately.

    Rounding leaves a residual A U − U T that can move sensitive poles a long way. It is computed with extra
    digits and added to T, so that the new model is similar to the old one up to the rounding of each entry.
    """
    A, B, C = model
    T, U = scipy.linalg.schur(A)
    rough = np.hstack([T, U.T @ B])
    residual = accurate_product(
        np.hstack([A, B, U]), np.vstack([scipy.linalg.block_diag(U, np.eye(model.inputs)), -rough])
    )
    return Dense(*np.hsplit(rough + U.T @ residual, [model.order]), accurate_product(C, U)), U


def quick_propagators(model: Dense, time: TimeBase) -> Propagators:
    """The propagators of a model that the package has made itself. They are checked only on suspicion."""
    propagators = store_propagators(equilibrated(model), time)
    return checked_basis(model, time).propagators if may_have_lost_digits(propagators) else propagators


def checked_basis(
    model: Dense, time: TimeBase, reference: Reference | None = None, tol: float = 0.0
) -> Basis:
    """The well-scaled basis of `model`, or a Schur form if the doubling is more accurate in that.

    Args:
        model: The model.
        time: A finite time base.
        reference: What to compare the response with. By default, solves with `model`.
        tol: A mismatch that is good enough, so that no Schur form is tried.
    """
    with np.errstate(all="ignore"):
        own = _scaled_and_checked(model, time, reference)
        if own.mismatch <= max(tol, USUAL_MISMATCH):
            return own
        scaled = own.propagators.model
        schur_form, U = triangular(scaled)
        other = _scaled_and_checked(schur_form, time, reference or reference_of(scaled))
    if not other.mismatch < 2 * own.mismatch:  # about as large a one is the rounding of the solves
        return own
    return other._replace(V=own.V @ U @ other.V, V_inverse=other.V_inverse @ U.T @ own.V_inverse)


def _scaled_and_checked(model: Dense, time: TimeBase, reference: Reference | None) -> Basis:
    """`model` with well-scaled states, and its mismatch, which is inf if the doubling overflows."""
    units = _equilibrating_units(model.A)
    flow = store_propagators(model.rescaled(units), time)
    Zp, Zq = (_sketch(side) for side in (with_one_port(flow), with_one_port(flow).transposed()))
    if not (np.isfinite(Zp).all() and np.isfinite(Zq).all()):
        return Basis(flow, np.diag(units), np.diag(1 / units), math.inf)

    more = _balancing_units(flow.model, Zp, Zq)
    flow, units = _rescaled(flow, more), units * more
    single, Zp, Zq = with_one_port(flow), Zp / more[:, None], Zq * more[:, None]
    mismatch = 0.0
    if norm(single.C @ Zp) > CANCELLED * norm(abs(single.C) @ abs(Zp)):
        mismatch = doubling_mismatch(single, Zp, Zq, reference)
    return Basis(flow, np.diag(units), np.diag(1 / units), mismatch)


def _sketch(flow: Propagators) -> np.ndarray:
    """A thin random Z for which Z Zᵀ is, on average, proportional to the reachability Gramian."""
    rng = np.random.default_rng(0)

    def mixed(blocks: list[np.ndarray]) -> list[np.ndarray]:
        return [Z @ rng.normal(0, SKETCH_COLUMNS**-0.5, (Z.shape[1], SKETCH_COLUMNS)) for Z in blocks]

    first = flow.time.first_factor(flow.A, flow.B / largest(flow.B), flow.levels)
    (Z,), _ = doubled([flow], flow.levels, [first], mixed)
    return Z / largest(Z)


def _balancing_units(model: Dense, Zp: np.ndarray, Zq: np.ndarray) -> np.ndarray:
    """Units in which each state is reached as strongly as it is seen, and in which B and C have one size."""
    reached, seen = (np.maximum(abs(Z).max(axis=1), LEAST_SCALE) for Z in (Zp, Zq))
    units = power_of_two(np.sqrt(reached / seen))
    units *= _equilibrating_units(model.rescaled(units).A)  # a state that only rounding reaches inflates A
    into, out = largest(model.B / units[:, None]), largest(model.C * units)
    return units * power_of_two(into**0.5 / out**0.5)


def _rescaled(flow: Propagators, units: np.ndarray) -> Propagators:
    """The propagators in other units of the states, without the levels that only the old units needed."""
    model, ratios = flow.model.rescaled(units), units / units[:, None]
    levels = min(flow.levels, int(flow.time.levels(model.A)))
    known = {
        index: np.multiply(flow.stored[index], ratios, out=flow.stored[index]) for index in range(levels)
    }
    return with_store(model, flow.time, levels, known)
