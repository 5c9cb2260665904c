"""A reduced basis that grows where it is needed, and gives the responses of the models of a family.

The basis is the proper orthogonal decomposition (POD) of the states of the models that have been solved
directly. Any other model is projected on it. A model is solved directly, and joins the basis, if the
estimated error of its projection is too large. A model whose matrices are not a combination of earlier ones
is solved directly too, because the estimate could overlook states that no earlier model has reached.
"""

import numpy as np
import scipy.linalg

from tlmor_jax.compression.krylov.basis import BASIS_MEMORY
from tlmor_jax.compression.parametric.combinations import SpanningModels
from tlmor_jax.compression.parametric.galerkin import GalerkinModel
from tlmor_jax.compression.refinable import FirstOrderCompression, needs_projection
from tlmor_jax.compression.response_of import many_modes, response_of
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.rounding import BEST_TOLERANCE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.descriptor.parts import polynomial_part
from tlmor_jax.models.lti import LTI, SMALL_ORDER, is_descriptor
from tlmor_jax.responses.dense import MAX_USEFUL_ORDER_RATIO, DenseResponse
from tlmor_jax.responses.interface import ModelResponse, refined_for
from tlmor_jax.responses.modal.terms import NoModalForm
from tlmor_jax.responses.uncertainty import MAX_UNCERTAINTY_RATIO

FIRST_POD_CUT = 0.03
"""At first the basis keeps the POD directions whose weight is above this fraction of the tolerance.

The cut is lowered whenever that proves too few.
"""

DIRECT_SOLVE_FRACTION = 0.125
"""A direct solve first aims at this fraction of the tolerance, as a step response magnifies its error."""

TRUNCATION_FRACTION = 0.25
"""The fraction of the tolerance that is spent on truncating a response to few states."""


class SharedBasis:
    """The responses, on one horizon, of the models of a family that `first` belongs to.

    Some models cannot share a basis, and are always solved directly: those with a singular E or thousands of
    lightly damped modes, those of another order than `first`, and all models once the basis has grown too
    large to pay.

    Attributes:
        solves: How many models have been solved directly.
    """

    def __init__(self, first: LTI, horizon: float, criterion: Criterion, name: str) -> None:
        self._horizon, self._criterion = horizon, criterion
        can_share = _can_share(first, horizon, name)
        self._is_wide = can_share and first.inputs > first.outputs
        self._time = criterion.time_base(TimeBase.of(first, horizon))
        self._capacity = min(
            MAX_USEFUL_ORDER_RATIO * first.order, SMALL_ORDER, BASIS_MEMORY / (8 * first.order)
        )
        self._terms = SpanningModels(self._narrow(first)) if can_share else None
        self._V = np.empty((first.order, 0))
        self._weights = np.empty(0)  # the singular value of each column of V
        self._cut = FIRST_POD_CUT
        self.solves = 0

    def leading(self, count: int) -> np.ndarray:
        """Up to `count` leading columns of the basis, which matter most to the states seen so far."""
        return self._V[:, :count]

    def response(
        self, system: LTI, name: str, tol: float, directly: bool = False
    ) -> tuple[DenseResponse, list[np.ndarray]]:
        """The response of `system` as that of a small model, and its `polynomial_part`.

        Args:
            system: The model.
            name: What messages call the model.
            tol: The relative error that is allowed. If it cannot be met, the uncertainty shows that.
            directly: Solve with the model's own matrices, even if the basis seems accurate enough.
        """
        narrow = self._narrow(system)
        terms = self._terms if system.order == len(self._V) else None
        if terms is not None:
            factors = terms.coefficients(narrow)
            is_new_term = False
            if factors is None:
                is_new_term = terms.add(narrow)
            if not (directly or is_new_term):
                galerkin = terms.projected(narrow, factors, self._V)
                projected = self._response_if_accurate(galerkin, narrow.D, name, tol)
                if projected is not None:
                    return self._finished(projected, tol), [system.D]
        self.solves += 1
        if terms is not None and not is_descriptor(narrow):
            response = self._solve_and_extend(terms, narrow, name, tol)
        else:
            response = _refined_to(response_of(narrow, self._horizon, self._criterion, name, reach=1), tol)
        return self._finished(response, tol), [D.T if self._is_wide else D for D in polynomial_part(narrow)]

    def _narrow(self, system: LTI) -> LTI:
        """The model, or its transpose if that has fewer inputs, and so states that need a smaller basis."""
        if not self._is_wide:
            return system
        E = None if system.E is None else system.E.T
        return LTI(system.A.T, system.C.T, system.B.T, system.D.T, E, dt=system.dt)

    def _finished(self, narrow: ModelResponse, tol: float) -> DenseResponse:
        """The response of a `_narrow` model, truncated to few states and with the user's own ports."""
        whole = narrow.realisation(tol=TRUNCATION_FRACTION * tol)
        small = whole if whole.is_zero else whole.coarse(whole, TRUNCATION_FRACTION * tol).realisation
        return small.dual if self._is_wide else small

    def _response_if_accurate(
        self, galerkin: GalerkinModel, D: np.ndarray, name: str, tol: float
    ) -> DenseResponse | None:
        """The response of a projection, or None unless its estimated error is small enough for `tol`."""
        response = galerkin.response(D, self._criterion, self._time, name)
        if response is not None and response.uncertainty.size <= (1 - TRUNCATION_FRACTION) * tol:
            return response
        return None

    def _solve_and_extend(self, terms: SpanningModels, system: LTI, name: str, tol: float) -> ModelResponse:
        """The response of `system` from direct solves.

        The basis is extended with the states of `system`, until the projection of `system` is accurate too.
        If the basis outgrows its capacity, it is no longer used.
        """
        compression = FirstOrderCompression(system, self._horizon, self._criterion, name, reach=1)
        response = _refined_to(compression.response(DIRECT_SOLVE_FRACTION * tol), tol)
        if response.is_zero:
            return response
        snapshots = np.hstack([self._V * self._weights, compression.snapshots()])
        U, weights, _ = scipy.linalg.svd(snapshots, full_matrices=False, overwrite_a=True)
        while True:
            size = np.count_nonzero(weights > self._cut * tol)
            self._V, self._weights = np.ascontiguousarray(U[:, :size]), weights[:size]
            if size > self._capacity:
                self._terms = None
                return response
            galerkin = terms.projected(system, terms.coefficients(system), self._V)
            if self._cut * tol < BEST_TOLERANCE or self._response_if_accurate(galerkin, system.D, name, tol):
                return response
            self._cut /= 10


def _can_share(system: LTI, horizon: float, name: str) -> bool:
    """Whether models like `system` can be projected on a shared basis."""
    if is_descriptor(system) or isinstance(system, Compressed):
        return False
    try:
        return not (needs_projection(system) and many_modes(system, horizon, name))
    except NoModalForm:
        return False


def _refined_to(response: ModelResponse, tol: float) -> ModelResponse:
    """`response`, refined until its uncertainty is at most half of `tol`."""
    return refined_for(response, tol / 2 / MAX_UNCERTAINTY_RATIO)
