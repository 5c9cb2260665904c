"""Compression of a structure M q'' + D q' + K q = B u with symmetric matrices, in second-order form.

M, D and K are projected on one real basis. With Rayleigh damping, the positions at every frequency are a
function of K⁻¹M times K⁻¹B. So the Lanczos vectors of one real factorisation serve the whole band, where a
first-order projection needs a complex factorisation for every few resonances. The basis grows in rounds:

1. It starts from the loads at a shift of about 1/T, and at the shift ∞, which is a solve with M. With both
   ends of the spectrum in the basis, no mode is too fast to show.
2. The residual says at which frequencies the error lies. Steps of Lanczos go on from it, at the nearest real
   shift. A band that no shift is near gets a new one, and dampers may call for complex ones (`shifts`).
3. The error is estimated from the change since an earlier round (`growing_space`).

A wave can take many steps to reach a sensor, and until then it changes no projection. So the last projection
must also agree with a direct solve at the frequency of the largest residual, where it interpolates nothing.
"""

import math

import numpy as np

from tlmor_jax.compression.growing_space import MAX_PROJECTION_NOISE, NOISE_SPREAD, GrowingSpace
from tlmor_jax.compression.krylov.time_scales import SHIFT_MARGIN
from tlmor_jax.compression.lanczos.basis import LanczosBasis
from tlmor_jax.compression.lanczos.first_order import first_order
from tlmor_jax.compression.lanczos.quadratic import QuadraticPencil
from tlmor_jax.compression.lanczos.shifts import GROWTH_PER_ROUND, Errors, Planner
from tlmor_jax.compression.mechanical.recognition import MassDamperSpring
from tlmor_jax.compression.modal.counting import LIGHT_DAMPING, UNCOUNTED_NORM
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.rounding import EPSILON, SOLVE_NOISE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm
from tlmor_jax.linalg.shelf import shelved
from tlmor_jax.models.descriptor.parts import keep_polynomial
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.transfer import polynomial_at
from tlmor_jax.responses.mismatch import relative_mismatch
from tlmor_jax.responses.references import combined, port_weights, transfer_values

FIRST_STEPS = 4
"""The steps of Lanczos at the lowest shift with which a basis starts."""

MIN_RESIDUAL_DECREASE = 2.0
"""Replaces that of `growing_space`: a sum over all frequencies falls more steadily than a largest value."""

MIN_ROUNDS_TO_EXTRAPOLATE = 3
"""The changes of the first rounds say little about how fast the later ones will fall."""

USUAL_STEPS = 16
"""Few structures settle in fewer steps of Lanczos than this, whatever the number of loads."""

QUICK_PATIENCE = 1.0
"""The patience before the resonances are counted. The work up to it costs about as much as that count."""

FULL_PATIENCE = 2.0
"""The patience before the structure is compressed in first-order form, which costs some ten times as much."""

MAX_EXPECTED_GROWTH = 4.0
"""The space is given up if more work is to come than for this multiple of the vectors that it may have."""

BAND_OCTAVES = 2.0
"""A direct solve checks the frequencies within this number of octaves."""

MAX_CHECKED_BANDS = 4
"""The most direct solves at complex points. Each needs a factorisation."""

LINE_DAMPING_RATIO = 0.01
"""On an infinite horizon, errors are sampled at a real part of this fraction of the lowest frequency."""


class LanczosSpace(GrowingSpace):
    """A space of motions that grows on demand, for a `system` that is a first-order form of a structure.

    For a step response, the projection is behind the low-pass filter whose corner is the lowest shift.

    Args:
        system: The large model.
        pencil: The pencil of its structure.
        horizon: T, which may be `math.inf`.
        criterion: The kind of response: impulse or step.
        name: What error messages call the model.
    """

    _min_residual_decrease = MIN_RESIDUAL_DECREASE
    _unfiltered: Dense  # the latest projection, with no filter
    _errors: Errors  # where its error lies

    def __init__(
        self, system: LTI, pencil: QuadraticPencil, horizon: float, criterion: Criterion, name: str
    ) -> None:
        super().__init__(TimeBase.of(system, horizon), name)
        self._system, self._pencil, self._criterion = system, pencil, criterion
        if pencil.is_strictly_proper:  # which spares the split of a singular E
            keep_polynomial(system, [np.asarray(system.D)])
        self._basis = LanczosBasis(pencil)
        self._line = SHIFT_MARGIN / horizon if horizon < math.inf else LINE_DAMPING_RATIO * pencil.slow
        self._planner = Planner(self._basis, pencil, self._line, criterion.integrations)
        self._stiffness = (pencil.highest / pencil.slow) ** 2
        self._max_noise = MAX_PROJECTION_NOISE * self._stiffness
        # The transfer function at the points of the check.
        self._solved: dict[complex, complex] = shelved("solves", (*pencil.structure, pencil.shift), dict)

    @property
    def size(self) -> int:
        return self._basis.size

    @property
    def is_out_of_room(self) -> bool:
        return self.size == self._basis.capacity < self._pencil.order

    def shows_few_modes(self, tol: float) -> bool:
        """Grow the space a little towards `tol`, and say whether a count of resonances is now needless."""
        enough = max(tol, UNCOUNTED_NORM)
        while not self._finished and self._error > enough and not self._is_too_slow(tol, QUICK_PATIENCE):
            self._advance()
        return self._error <= enough

    def settles(self, tol: float) -> bool:
        """Grow the space towards `tol`, and say whether it got as close as rounding and memory allow."""
        while not self._finished and not self._meets(tol):
            if self._is_too_slow(tol, FULL_PATIENCE):
                return False
            self._advance()
        rounding = min(NOISE_SPREAD * max(self._noise, EPSILON), self._max_noise)
        is_close = self._error <= max(tol, rounding) and self._agrees_with_solves(max(tol, self._error))
        return is_close or self.is_out_of_room

    @property
    def V(self) -> np.ndarray:
        """The basis of the positions, as columns."""
        return self._basis.V

    def coordinate_model(self) -> Dense:
        """The latest projection, with the coordinates of the positions in the basis as its outputs."""
        I = np.eye(self.size)
        return self._first_order(self._basis.projection()._replace(C=I, Cv=0 * I))

    def reciprocal_model(self) -> Dense:
        """The `coordinate_model` for the structure's outputs acting as loads, which reciprocity gives."""
        return self._first_order(self._basis.projection()._replace(B=np.eye(self.size))).transposed()

    def _is_too_slow(self, tol: float, patience: float) -> bool:
        """Whether too much dense work, which grows as the cube of the size, is still to come before `tol`.

        The basis may always have `patience` times the pencil's `break_even` vectors.
        """
        allowed = patience * self._pencil.break_even
        work_to_come = self._expected_size(tol) ** 3 - self.size**3
        first_size = FIRST_STEPS * len(self._pencil.loads.powers)  # with many loads, even that is too much
        return max(self.size, first_size) >= allowed and work_to_come > (MAX_EXPECTED_GROWTH * allowed) ** 3

    def _expected_size(self, tol: float) -> float:
        """The number of vectors that `tol` needs, if each gains as many digits as those so far."""
        least = max((1 + GROWTH_PER_ROUND) * self.size, USUAL_STEPS * len(self._pencil.loads.powers))
        if self._error <= tol or len(self._rounds) < MIN_ROUNDS_TO_EXTRAPOLATE:
            return least
        return max(self.size * math.log(tol) / math.log(self._error), least) if self._error < 1 else math.inf

    def _advance(self) -> None:
        basis, pencil = self._basis, self._pencil
        last_size = basis.size
        if not self._rounds:
            basis.extend(pencil.shift, FIRST_STEPS, pencil.loads.columns)
            basis.extend(math.inf, 1, pencil.loads.columns)
        else:
            self._planner.grow(self._errors)
        self._unfiltered = self._first_order(basis.projection())
        self._model = self._filtered(self._unfiltered)
        self._errors = self._planner.errors()
        if basis.size == pencil.order:  # the basis holds every motion
            self._end_at_rounding()
        elif basis.size == last_size:  # that proves nothing, as the residual was only sampled
            self._finished = True
        else:
            has_converged = self._judge(norm(self._errors.sizes)) and self._agrees_with_solves(self._error)
            self._finished = has_converged or basis.size == basis.capacity

    def _first_order(self, small: MassDamperSpring) -> Dense:
        pencil = self._pencil
        return first_order(small, pencil.creep.shape[1], pencil.slow * pencil.highest, self._time.horizon)

    def _filtered(self, model: Dense) -> Dense:
        """The model whose impulse response is compressed: for a step response, `model` behind the filter."""
        if not self._criterion.is_integral:
            return model
        return model._replace(B=np.linalg.solve(self._pencil.shift * np.eye(model.order) - model.A, model.B))

    def _reprojected(self) -> Dense:
        return self._filtered(self._first_order(self._basis.reprojection()))

    def _is_confirmed(self, tol: float) -> bool:
        return self._mismatch() <= tol

    def _agrees_with_solves(self, tol: float) -> bool:
        """Whether the mismatch is within `tol`, or within what rounding may cost the direct solves."""
        return self._mismatch() <= max(tol, SOLVE_NOISE * self._stiffness)

    def _checked_model(self) -> tuple[Dense, float]:
        return self._model, self._mismatch()

    def _mismatch(self) -> float:
        """The relative error of the latest projection against direct solves."""
        for point in self._points_to_check():
            self._solve(point)
        points, expected = np.array(list(self._solved.items()), complex).T
        found = transfer_values(self._unfiltered, points)
        found, expected = (self._criterion.laplace(values, 0, points) for values in (found, expected))
        return float(relative_mismatch(found, expected, np.maximum(points.real, self._line), self._norm))

    def _points_to_check(self) -> list[complex]:
        """The points at which a direct solve is still needed. Earlier solves serve every later projection.

        The first check is at the lowest shift and at the largest residual. Each check adds the lightly damped
        bands that could hide more than the estimated error, and that no solve has been near.
        """
        points, sizes = self._errors
        new = [] if self._solved else [self._pencil.shift, points[0]]
        is_light = self._pencil.least_decay(points.imag) < LIGHT_DAMPING * points.imag
        may_hide = points[is_light & (points.imag > points.real) & (sizes > self._error * self._norm)]
        for point in may_hide:
            checked = np.array([other.imag for other in (*self._solved, *new) if other.imag])
            if len(checked) < MAX_CHECKED_BANDS and (abs(np.log2(checked / point.imag)) > BAND_OCTAVES).all():
                new.append(point)
        return new

    def _solve(self, point: complex) -> None:
        """Store the strictly proper part of the transfer function at `point`, with the ports combined."""
        outputs = self._pencil.transfer(point, port_weights(self._system.inputs)[:, None])
        self._solved[point] = combined(outputs) - combined(polynomial_at(self._system, point))
