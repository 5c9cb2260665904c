"""The quadratic pencil s²M + sD + K of a structure, factorised at a few real shifts s.

The pencil is projected only if its energy proves that no mode grows by more than a small factor within the
horizon. A mode x with the pole s has s² xᴴMx + s xᴴDx + xᴴKx = 0. If D + σM and the pencil at σ are definite,
no root of that equation has a real part above σ. That holds for every projection too, so none of its poles is
spurious.
"""

import math

import numpy as np

from tlmor_jax.compression.krylov.pencil import FAINT_RESPONSE
from tlmor_jax.compression.lanczos.inner_product import normalised, orthonormalised, squared_lengths
from tlmor_jax.compression.lanczos.ports import Loads, loads_and_sensors
from tlmor_jax.compression.mechanical.damping import Damping
from tlmor_jax.compression.mechanical.massless import Massless, Undetermined
from tlmor_jax.compression.mechanical.recognition import MassDamperSpring
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import SOLVE_NOISE
from tlmor_jax.linalg.properties import is_definite, norm
from tlmor_jax.linalg.resolvent import FACTOR_MEMORY
from tlmor_jax.linalg.shelf import shelved
from tlmor_jax.linalg.solvers import Factors, factorise_definite, factorise_regular, refined_solve
from tlmor_jax.responses.references import port_weights

MAX_MASSLESS_DAMPERS = 64
"""The most coordinates that may have a damper and no mass. Each adds a state to every projection."""

HIGHEST_FREQUENCY_SAFETY = 2.0
"""No natural frequency is taken to exceed by more than this factor what the diagonals of K and M suggest."""


class Unsuited(Exception):
    """The structure cannot be projected in second-order form. The message says why."""


class QuadraticPencil:
    """The operators of `structure`, with the motions that have no mass condensed.

    Args:
        structure: The structure.
        shift: The lowest shift σ. It is of the order of 1/T, or 0 for an infinite horizon.
        ports: The side that is to drive the basis, and the other. By default the `loads_and_sensors`.

    Attributes:
        order: The number of independent motions: the modes, and those of `creep`.
        kept: The factors by their real shift. Those of M stand for the shift ∞.
        weights: For each coordinate, 1 / √mass, or 0 if it has none. They make forces comparable.
        loads: What drives the basis, without the part that motions with no mass or damping take up at once.
        sensors: The other side of the ports, as it acts on the masses.
        creep: Columns that span the motions with damping but no mass, as far as anything can cause them.
        slow: About the lowest frequency that the loads excite, and at least σ.
        highest: About the highest natural frequency.
        fast: About the size of the largest pole.

    Raises:
        Unsuited: If a mode may grow fast, the massless motions cannot be condensed, or the sensors see only a
            faint trace of the motion. Projection in first-order form deals with each of these.
    """

    def __init__(
        self, structure: MassDamperSpring, shift: float, ports: tuple[Loads, Loads] | None = None
    ) -> None:
        M, D, K, *_ = self.structure = structure
        self.shift = shift
        self._damping = Damping.of(M, D, K)
        try:
            self._massless = Massless(M, K)
        except Undetermined as cause:
            raise Unsuited(*cause.args) from None
        self._heavy = heavy = self._massless.others

        self.kept = shelved("quadratic pencil", (M, D, K, shift), self._first_factors)
        self.weights = heavy / np.sqrt(np.where(heavy, M.diagonal(), 1))

        loads, sensors = ports or loads_and_sensors(structure)
        self.sensors = sensors._replace(
            columns=sensors.columns - K @ self._massless.deflection(sensors.columns)
        )
        self.creep = self._creeping_motions(loads.columns)
        self.order = int(np.count_nonzero(heavy)) + self.creep.shape[1]
        at_once = self._massless.deflection(loads.columns) - self.creep @ (self.creep.T @ loads.columns)
        self.loads = loads._replace(columns=loads.columns - K @ at_once)

        self.slow = self._lowest_frequency()
        self.highest = max(math.sqrt(2 * abs(K.diagonal() * self.weights**2).max()), self.slow)
        self.fast = max(2 * (D.diagonal() * self.weights**2).max(), self.highest)
        if not self._dissipates():
            raise Unsuited("its damping may be negative")
        if self._is_faint():
            raise Unsuited("its outputs hardly see what its inputs move")

    @property
    def is_full(self) -> bool:
        """Whether there is no memory for the factors at a further shift."""
        sizes = [factors.nbytes for factors in self.kept.values()]
        return sum(sizes) + max(sizes) > FACTOR_MEMORY

    @property
    def is_strictly_proper(self) -> bool:
        """True if the inputs, or the outputs, touch no massless motion. No output then follows at once."""
        *_, B, C, Cv = self.structure
        motions = self._massless.motions
        return not ((motions @ B).any() and (motions @ np.vstack([C, Cv]).T).any())

    @property
    def has_dampers(self) -> bool:
        """Whether there is any damping beside Rayleigh's."""
        return len(self._damping.damped) > 0

    @property
    def break_even(self) -> float:
        """The `Factors.break_even` at the lowest shift."""
        return self.kept[self.shift].break_even

    def least_decay(self, frequencies: np.ndarray) -> np.ndarray:
        """The decay rate that Rayleigh damping gives a mode at these frequencies, or inf above all modes."""
        alpha, beta, *_ = self._damping
        rates = np.maximum(alpha + beta * frequencies**2, 0) / 2
        return np.where(frequencies <= HIGHEST_FREQUENCY_SAFETY * self.highest, rates, math.inf)

    def solve(self, shift: float, R: np.ndarray) -> np.ndarray:
        """The positions for the forces R at a real `shift`, up to a factor and to massless motions."""
        if shift == math.inf:
            X = np.zeros(R.shape)
            X[self._heavy] = self.kept[shift].solve(R[self._heavy])
            return X
        if shift not in self.kept:
            self.kept[shift] = self.factorised(shift)
        return self.kept[shift].solve(R)

    def condensed(self, X: np.ndarray) -> np.ndarray:
        """The positions X, with the massless motions where the others hold them in static equilibrium."""
        return X if self._heavy.all() else X - self._massless.deflection(self.structure.K @ X)

    def transfer(self, s: complex, inputs: np.ndarray) -> np.ndarray:
        """The transfer function at s times `inputs`, by a refined solve in which nothing is condensed."""
        *_, B, C, Cv = self.structure
        s = s if s.imag else s.real
        X = self.positions(s, B @ inputs)
        return C @ X + s * (Cv @ X)

    def positions(self, s: complex, R: np.ndarray) -> np.ndarray:
        """The positions for the forces R at s, by a refined solve. A real s must be a float."""
        factors = self.kept[s.real] if s in self.kept else self.factorised(s)
        return refined_solve(factors, lambda X: self.structure.forces(s, X), R + 0 * s)

    def frequency(self, rates: np.ndarray) -> np.ndarray:
        """The natural frequencies of the modes that shifts of the size `rates` tell apart best.

        Stiffness-proportional damping keeps them below the shifts, as it adds to the stiffness there.
        """
        rates = np.minimum(rates, self.fast)
        return np.clip(rates / np.sqrt(1 + max(self._damping.beta, 0) * rates), self.slow, self.highest)

    def factorised(self, s: complex) -> Factors:
        """New factors of the dynamic stiffness at s, which must lie to the right of the poles."""
        return factorise_regular(self.structure.dynamic_stiffness(s), "s²M + sD + K")

    def _first_factors(self) -> dict[float, Factors]:
        """The factors at the lowest shift and at the shift ∞, which prove both matrices definite."""
        return {
            self.shift: _definite(self.structure.dynamic_stiffness(self.shift)),
            math.inf: _definite(self.structure.M[self._heavy][:, self._heavy]),
        }

    def _creeping_motions(self, loads: np.ndarray) -> np.ndarray:
        """The damped ones among the massless motions that `loads` and the dampers cause, orthonormal in K."""
        _, D, K, *_ = self.structure
        damped = self._damping.damped
        touched = damped[abs(self._massless.motions).sum(axis=0)[damped] > 0]
        if len(touched) > MAX_MASSLESS_DAMPERS:
            raise Unsuited("too many of its coordinates have a damper and no mass")
        unit_loads = 1.0 * (np.arange(len(loads))[:, None] == touched)
        X = normalised(self._massless.deflection(np.hstack([loads, unit_loads])), K)
        X = orthonormalised(orthonormalised(X, K), K)
        time_constants, W = np.linalg.eigh(X.T @ (D @ X))
        rounding = SOLVE_NOISE * squared_lengths(abs(X), abs(D)).max(initial=0)
        return X @ W[:, time_constants > rounding]

    def _lowest_frequency(self) -> float:
        """The least frequency, by Rayleigh's quotient, of the shapes under the loads at the lowest shift."""
        M, _, K, *_ = self.structure
        shapes = normalised(self.condensed(self.solve(self.shift, self.loads.columns)), M)
        if not shapes.size:
            raise Unsuited("its inputs move no mass")
        return max(math.sqrt(abs(squared_lengths(shapes, K)).min()), self.shift)

    def _dissipates(self) -> bool:
        """Whether D + σM is definite, or as near to it as massless motions allow."""
        alpha, beta, damped, dampers = self._damping
        rayleigh = alpha + self.shift, beta
        if min(rayleigh) >= 0 and max(rayleigh) > 0 and (not len(damped) or is_definite(dampers)):
            return True
        M, D, K, *_ = self.structure
        return is_definite(D + self.shift * (M + K / self.highest**2))

    def _is_faint(self) -> bool:
        """Whether the response at the lowest shift is far below its bound by the energies of both sides.

        Such a response may be zero by symmetry, or arrive in a narrow band of frequencies.
        """
        loads, sensors = (side.at(self.slow) for side in (self.loads, self.sensors))
        sensor = sensors @ port_weights(sensors.shape[1])[:, None]
        X, y = (self.condensed(self.solve(self.shift, forces)) for forces in (loads, sensor))
        bound = math.sqrt(abs(np.vdot(loads, X))) * math.sqrt(abs(np.vdot(sensor, y)))
        return not norm(sensors.T @ X) > FAINT_RESPONSE * bound


def _definite(matrix: Matrix) -> Factors:
    """The factors of a mass or a dynamic stiffness, which must be positive definite."""
    factors = factorise_definite(matrix)
    if factors is None:
        raise Unsuited("its mass or its stiffness is not positive")
    return factors
