"""A large model in the coordinates, and with the inner product, in which it is best projected.

A symmetric pencil with a definite E is projected as it is: the poles of the projection stay real, and within
the range of the model's poles. Any other model is projected as E⁻¹A, with each state scaled so that it is as
easy to reach as to observe. That scaling does not depend on the units of the states, and gives a weakly
excited mode the size of its contribution to the output. A symmetric model whose outputs see only a faint
trace of the state is scaled in the same way, because rounding would otherwise drown the response.

In discrete time, A stands for A − E and a shift for z − 1. With a singular E, the inverse of E stands for the
coefficient Φ of 1/s in (sE − A)⁻¹. Then ΦE projects on the states that meet the constraints, and ΦA is the
state matrix of those states. Only the states whose derivatives occur in the equations are kept.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from tlmor_jax.compression.krylov.resonances import bands, ritz_values
from tlmor_jax.compression.krylov.symmetry import (
    connected_part,
    decays,
    dissipates,
    has_real_poles,
    same_storage,
    unit_mass,
    without_constraints,
)
from tlmor_jax.compression.krylov.time_scales import shift_margin, smallest_pole, spectral_radius
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.dense import Dense, zero_model
from tlmor_jax.kernel.rounding import EPSILON, LEAST_SCALE, SOLVE_NOISE
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.properties import norm
from tlmor_jax.linalg.resolvent import shelved_resolvent
from tlmor_jax.linalg.solvers import factorise_regular, power_of_two
from tlmor_jax.models.descriptor.at_infinity import Expansion
from tlmor_jax.models.descriptor.parts import differential_states, expansion
from tlmor_jax.models.lti import LTI, is_descriptor
from tlmor_jax.responses.infinite_horizon import not_stable

FAINT_RESPONSE = 1e-4
"""A response below this fraction of ‖C‖ ‖x‖ would lose too many digits unless the states are scaled."""

TRIAL_SHIFT_RATIO = 16.0
"""The ratio of neighbouring trial shifts. They scale the states, which needs only orders of magnitude."""

TRIAL_SHIFT_SLACK = 3.0
"""A shift that is factorised already serves for a trial shift within this factor."""

SPECTRAL_RADIUS_SAFETY = 100.0
"""No pole is faster than this multiple of the spectral radius that the power iteration estimates."""


class Pencil:
    """The operators of a model E x' = A x + B u, y = C x that has the response of `system`, up to `restored`.

    If `system` has fewer outputs than inputs, the pencil is that of its transpose.

    Attributes:
        zero: Whether the response is certainly zero. If so, only `zero_model` and `restored` may be used.
        cancels: Whether the response is lost in rounding at every shift that was tried, and so may be zero.
        order: The number of finite poles, or an upper bound on that number.
        has_constraints: Whether algebraic constraints tie the kept states together, as with an index above 1.
        symmetric: Whether A is symmetric and E definite, so that all poles are real.
        margin: How much faster than the poles the shifts should grow: 0 if T is infinite.
        slow: The slowest shift that matters: that of `margin`, or the smallest pole's size if T is infinite.
        fast: About the size of the largest pole.
        rounding: The error of a computed pole.
    """

    def __init__(self, system: LTI, time: TimeBase, name: str) -> None:
        self.time = time
        self._series = series = expansion(system) if is_descriptor(system) else None
        A, E = same_storage(system.A, system.E)
        B, C = np.asarray(system.B), np.asarray(system.C)
        self._dual = self._prefers_transpose(B, C)
        if self._dual:
            A, B, C = A.T, C.T, B.T
            E = None if E is None else E.T
        self._units = float(power_of_two(abs(B).max())), float(power_of_two(abs(C).max()))
        B, C = B / self._units[0], C / self._units[1]

        kept, sizes = np.arange(len(B)), np.ones(len(B))
        if self._may_drop_states(A):
            steps = 2 * time.horizon if time.discrete else math.inf
            A, B, C, E, kept, sizes = connected_part(A, B, C, E, steps)
        self.B, self.C, self.order = B, C, len(B)
        self.zero = not (B.any() and C.any())
        self.cancels = False
        self.has_constraints = False
        if self.zero:
            return

        if time.discrete:
            A = A - (scipy.sparse.eye_array(len(B), format="csc") if E is None else E)
        self._may_ring = not has_real_poles(A, E)
        self.symmetric = series is None and not self._may_ring
        self._decays = self.symmetric and decays(A, E, time)
        if self.symmetric and time.infinite and not self._decays:
            raise not_stable(name, 0.0, time.dt)
        if self.symmetric and E is not None:
            A, self.B, self.C, E, columns = unit_mass(A, B, C, E)
            sizes = sizes * columns

        self._kept = kept  # the indices of the pencil's states among those of the system
        self._system_order = system.order
        self._sizes = sizes[:, None]  # the factors by which those states have been divided so far
        self._A, self._E = A, E
        self._ports = self.B, self.C  # before any step that rounds
        self._scale: np.ndarray | None = None  # the further factors from `_scale_states`
        self._states: np.ndarray | None = None  # with a singular E, the states whose derivatives occur
        self._mass_inverse: Callable[[np.ndarray, bool], np.ndarray] | None = None
        self.resolvent = shelved_resolvent(A, E)
        if series is not None:
            self.has_constraints = series.finite_order < len(differential_states(system.E))
            self._states = differential_states(E)
            self.order = min(series.finite_order, len(self._states))
            if self.order:
                self._A = without_constraints(A, E)
                self._drop_polynomial(series)
            self.zero = not (self.order and self.B.any() and self.C.any())
        if not self.zero:
            self._choose_coordinates(name)

    def _prefers_transpose(self, B: np.ndarray, C: np.ndarray) -> bool:
        """Whether the outputs are to drive the basis, as they are fewer than the inputs."""
        return bool(np.count_nonzero(C.any(axis=1)) < np.count_nonzero(B.any(axis=0)))

    def _may_drop_states(self, A: Matrix) -> bool:
        """Whether to look for states that zeros cut off. Fewer than n − 1 zeros cannot cut off any."""
        return scipy.sparse.issparse(A) or np.count_nonzero(A) <= A.size - len(A) + 1

    def _drop_polynomial(self, series: Expansion) -> None:
        """Take Φ for the inverse of a singular E, and reduce B and C to their parts at the finite poles."""
        E = self.resolvent.E
        B, C = self._ports
        kept, order, is_transposed = self._kept, self._system_order, self._dual
        differential = kept[self._states]
        equations = kept[abs(self._A).sum(axis=1) + abs(E).sum(axis=1) > 0]

        def inverse(R: np.ndarray, dual: bool) -> np.ndarray:
            """Φ R, or Φᵀ R if `dual`. Only the rows that are used later need to be right."""
            wanted = equations if dual else differential
            return series.term(_embedded(R, kept, order), 1, dual != is_transposed, wanted)[kept]

        self._mass_inverse = inverse
        self.B, self.C = E @ self._mass_solve(B), (E.T @ self._mass_solve(C.T, True)).T

    @cached_property
    def may_grow(self) -> bool:
        """False if no pole can lie far enough to the right to grow much within the horizon."""
        if self._decays:
            return False
        if self.time.discrete or self.time.infinite:
            return True
        rates = 1 / self.time.horizon, SPECTRAL_RADIUS_SAFETY * self.fast
        return not dissipates(self.resolvent.A, self.resolvent.E, rates)

    @property
    def is_sensitive(self) -> bool:
        """Whether splitting off the polynomial part may cost many digits, even if the model is not stiff."""
        return self._series is not None and self._series.is_shuffled

    def nearby(self) -> "Pencil":
        """This pencil, or if it `is_sensitive` a copy whose polynomial part is split with other rounding."""
        if self._series is None or not self.is_sensitive:
            return self
        near = copy.copy(self)
        near._drop_polynomial(self._series.nearby())
        near._scale_ports()
        return near

    def _choose_coordinates(self, name: str) -> None:
        """Set the time scales `margin`, `slow` and `fast`, and scale the states unless `symmetric` holds."""
        time = self.time
        self.margin = 0.0 if time.infinite else shift_margin(self.resolvent, self.B, self.C, time, name)
        self.slow = float(time.poles(self.margin))
        if self.slow == 0:
            self.slow = smallest_pole(self.resolvent, len(self.B), time, name)
        X = self.resolvent.at(self.slow).solve(self.B)
        self.symmetric &= norm(self.C @ X) > FAINT_RESPONSE * norm(self.C) * norm(X)
        if not self.symmetric and self._E is not None and self._mass_inverse is None:
            self._mass_inverse = factorise_regular(self._E, f"E of {name}").solve
        self.fast = max(spectral_radius(self.times_A, len(self._scaled(X))), self.slow)
        pole_size = self.fast + 1 if time.discrete else self.fast  # a discrete pole stands for z − 1
        self.rounding = 4 * EPSILON * pole_size
        if not self.symmetric:
            self._scale_states()

    def restored(self, model: Dense) -> Dense:
        """A projection of this pencil as a model with the inputs and outputs of the system."""
        model = Dense(model.A, model.B * self._units[0], model.C * self._units[1])
        if self._dual:
            model = model.transposed()
        return Dense(*(np.array(M, order="C") for M in model))

    def restored_states(self, X: np.ndarray) -> np.ndarray:
        """The pencil's states X as states of the system, or of its transpose if the pencil is transposed."""
        return _embedded(self._unscaled(X) * self._sizes, self._kept, self._system_order)

    @property
    def gain(self) -> float:
        """The factor by which `restored` multiplies a response."""
        return self._units[0] * self._units[1]

    def zero_model(self, rate: float) -> Dense:
        """A projection with no response, whose one state decays at `rate`."""
        return zero_model(self.B.shape[1], len(self.C), self.time.poles(-rate))

    def transfer(self, shift: complex, inputs: np.ndarray, outputs: np.ndarray) -> complex:
        """The number `outputs` · C (sE − A)⁻¹B · `inputs` of the system, at s = `shift`.

        `inputs` is a column and `outputs` is a row. The solve uses the matrices from before any step that
        rounds, so the value still includes the polynomial part of a singular E.
        """
        B, C = self._ports
        if self._dual:
            inputs, outputs = outputs.T, inputs.T
        return (outputs @ C @ self.resolvent.solve(shift, B @ inputs)).item() * self.gain

    @property
    def has_mass(self) -> bool:
        """Whether the projection has an E other than the identity."""
        return self.symmetric and self._E is not None

    def times_E(self, X: np.ndarray) -> np.ndarray:
        """E X, where E is the symmetric, positive definite matrix of the inner product."""
        return self.resolvent.E @ X if self.has_mass else X

    def times_A(self, X: np.ndarray) -> np.ndarray:
        """The state matrix times X."""
        return self._scaled(self._mass_solve(self._A @ self._unscaled(X)))

    def times_A_transposed(self, X: np.ndarray) -> np.ndarray:
        """The transposed state matrix times X."""
        scale = 1.0 if self._scale is None else self._scale
        return self._keep(self._A.T @ self._mass_solve(self._embed(X / scale), True)) * scale

    def solve(self, shift: complex, R: np.ndarray) -> np.ndarray:
        """(shift · E − A)⁻¹ R."""
        R = self._unscaled(R) if self._mass_inverse is None else self.resolvent.E @ self._unscaled(R)
        return self._scaled(self.resolvent.at(shift).solve(R))

    def consistent(self, X: np.ndarray) -> np.ndarray:
        """The part of X that meets the constraints."""
        return self._scaled(self._mass_solve(self.resolvent.E @ self._unscaled(X)))

    def _unscaled(self, X: np.ndarray) -> np.ndarray:
        """The scaled states X in the unscaled coordinates of `resolvent`."""
        return self._embed(X if self._scale is None else X * self._scale)

    def _scaled(self, X: np.ndarray) -> np.ndarray:
        """The states X of `resolvent` in the scaled coordinates."""
        return self._keep(X) if self._scale is None else self._keep(X) / self._scale

    def _keep(self, X: np.ndarray) -> np.ndarray:
        """The rows of X for the states whose derivatives occur."""
        return X if self._states is None else X[self._states]

    def _embed(self, X: np.ndarray) -> np.ndarray:
        """X with rows of zeros for the states whose derivatives do not occur."""
        return X if self._states is None else _embedded(X, self._states, self._A.shape[0])

    def _mass_solve(self, R: np.ndarray, dual: bool = False) -> np.ndarray:
        """E⁻¹R, or E⁻ᵀR if `dual`. The result is R itself if the model is not projected as E⁻¹A."""
        if self._mass_inverse is None:
            return R
        if np.iscomplexobj(R):
            return self._mass_solve(R.real, dual) + 1j * self._mass_solve(R.imag, dual)
        return self._mass_inverse(R, dual)

    def _trial_shifts(self, B: np.ndarray) -> Iterator[complex]:
        """Real shifts that span the time scales of the model, and then complex shifts at its resonances.

        A wave in a narrow band of frequencies can cross the whole model, while the solution at a real shift
        dies out within a few states.
        """
        span = min(max(self.fast / self.slow, TRIAL_SHIFT_RATIO), 1 / EPSILON)
        shifts = self.slow * np.geomspace(1, span, 1 + round(math.log(span, TRIAL_SHIFT_RATIO)))
        start = self._keep(self._mass_solve(B @ np.exp(-np.arange(B.shape[1]))[:, None]))
        poles = [np.zeros(0, complex)]
        for shift in [self.slow if self.margin else 0.0, *map(self._factorised_near, shifts[1:])]:
            yield shift
            if self._may_ring:
                poles.append(ritz_values(partial(self.solve, shift), shift, start))
        for frequency in bands(self.time.exponents(np.concatenate(poles)), self.margin):
            yield complex(self.time.poles(self.margin + 1j * frequency))

    def _factorised_near(self, shift: float) -> float:
        """A real shift close to `shift` whose factors came from the shelf, or else `shift` itself."""
        low, high = shift / TRIAL_SHIFT_SLACK, shift * TRIAL_SHIFT_SLACK
        return next((s.real for s in self.resolvent.kept if not s.imag and low < s.real < high), shift)

    def _scale_states(self) -> None:
        """Scale the states by the diagonals of the two Gramians, as estimated from solves at a few shifts."""
        rng = np.random.default_rng(0)

        def few_columns(M: np.ndarray) -> np.ndarray:
            return M @ rng.standard_normal((M.shape[1], 3)) if M.shape[1] > 3 else M

        B = few_columns(self.B)
        C = few_columns(self.C.T)
        reached = observed = np.zeros(len(B))
        self.cancels = True
        for shift in self._trial_shifts(B):
            solve = self.resolvent.at(shift).solve
            X, Y = solve(B), self.resolvent.E.T @ solve(C, True)
            self.cancels &= bool((abs(self.C @ X) <= SOLVE_NOISE * (abs(self.C) @ abs(X))).all())
            rate = abs(1 + shift) ** 2 - 1 if self.time.discrete else shift.real
            reached = np.maximum(reached, math.sqrt(max(rate, self.slow)) * abs(X).max(axis=1))
            observed = np.maximum(observed, math.sqrt(max(rate, self.slow)) * abs(Y).max(axis=1))

        def relative_sizes(size: np.ndarray, apply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            """`size` over its largest entry. A state that is zero by symmetry takes after its neighbours."""
            size = self._keep(size)[:, None]
            moved = abs(apply(size * rng.standard_normal((len(size), 4)))).mean(axis=1, keepdims=True)
            size = np.maximum(size, moved / self.fast)
            return np.maximum(size / size.max(), LEAST_SCALE)

        reached = relative_sizes(reached, self.times_A)
        observed = relative_sizes(observed, self.times_A_transposed)
        self._scale = power_of_two(self._balancing_scale(reached, observed))
        self._scale_ports()

    def _balancing_scale(self, reached: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The units in which each state is as easy to reach as to observe, from those sizes of at most 1."""
        return np.sqrt(reached / observed)

    def _scale_ports(self) -> None:
        """Bring B and C into the scaled coordinates of the model E⁻¹A."""
        self.B = self._scaled(self._mass_solve(self.B))
        self.C = (self._keep(self.C.T) * self._scale).T


def _embedded(X: np.ndarray, rows: np.ndarray, order: int) -> np.ndarray:
    """A matrix with `order` rows, which has X in the given `rows` and zeros elsewhere."""
    whole = np.zeros((order, X.shape[1]), X.dtype)
    whole[rows] = X
    return whole
