"""The fit of a family in units in which the horizon and the first response are 1, and the way back."""

from collections.abc import Sequence

import numpy as np

from tlmor_jax.driver.model_problem import DECAY_TIMES
from tlmor_jax.driver.problem import in_own_units
from tlmor_jax.families.dissipative import Dissipative
from tlmor_jax.families.members import Family, Member
from tlmor_jax.families.modes import Layout
from tlmor_jax.families.squares import Squares, Targets
from tlmor_jax.families.stability import decay_rate
from tlmor_jax.models.affine import AffineLTI
from tlmor_jax.models.lti import labels
from tlmor_jax.responses.nodes import Nodes
from tlmor_jax.runtime.arguments import as_matrix


class Problem:
    """What stays fixed while points are added. The first `members` set the units, and how stable a fit must be.

    Attributes:
        units: The criterion, with the units.
        form: The map from the parameters of a fit to its terms.
    """

    def __init__(self, family: Family, members: Sequence[Member], order: int) -> None:
        self.family, centre = family, family.centre
        end = max(member.time.horizon for member in members) * (DECAY_TIMES if members[0].time.cut else 1)
        first = members[0].response().until(end)
        self.units = in_own_units(family.criterion, first)
        layout, decay = Layout(order, centre.inputs, centre.outputs), decay_rate(family, members)
        self.form = Dissipative(layout, len(family.box), first.time.in_horizons(), decay)
        self._D = self.affine_fit(members, np.array([member.D for member in members]))

    def coefficients(self, shares: np.ndarray) -> np.ndarray:
        """(1, u₁, u₂, …) for each row of shares, where u runs evenly from 0 to 1 between the bounds."""
        box = self.family.box
        return np.c_[np.ones(len(shares)), (box.at(shares) - box.low) / np.subtract(box.high, box.low)]

    def affine_fit(self, members: Sequence[Member], matrices: np.ndarray) -> np.ndarray:
        """The terms that come closest, relatively, to the `matrices`, of which each member has one."""
        theta, flat = (
            self.coefficients(np.array([each.shares for each in members])),
            matrices.reshape(len(members), -1),
        )
        sizes = np.linalg.norm(flat, axis=1, keepdims=True)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        terms = np.linalg.lstsq(theta / sizes, (flat - flat[0]) / sizes)[
            0
        ]  # a constant entry is found exactly
        terms[0] += flat[0]
        return terms.reshape(-1, *matrices.shape[1:])

    def squares(self, members: Sequence[Member], weights: Sequence[float]) -> Squares:
        """The weighted mean of the squared relative errors at these members."""
        unit, gain = self.units.time_unit, self.units.gain
        poles = np.concatenate([np.linalg.eigvals(member.model.A) for member in members])
        nodes = Nodes.of(self.form.time, self.form.time.exponents(poles * unit + 0j))
        values = np.array([nodes.weighed(member.response().until(unit)) for member in members])
        values = values.reshape(len(members), len(nodes.times), -1) / gain
        energies = (np.array([member.norm for member in members]) / self.units.norm) ** 2
        theta = self.coefficients(np.array([member.shares for member in members]))
        targets = Targets(theta, values, np.divide(weights, sum(weights)) / energies)
        return Squares(self.form, nodes, self.units.integrations, targets)

    def _scales(self) -> list[float]:
        """The units of A, B, C, D and E."""
        root = self.units.transfer_unit**0.5 / self.units.time_unit**0.5
        return [1 / self.units.time_unit, root, root, self.units.transfer_unit, 1.0]

    def scaled(self, *matrices: np.ndarray) -> np.ndarray:
        """The terms for stacks of A, B, C, D and E in the user's units. In discrete time A stands for A − E."""
        return Layout.entries(*map(np.divide, matrices, self._scales()))

    def rom(self, x: np.ndarray) -> AffineLTI:
        """The family that the parameters x stand for, in the user's units and affine in the user's p."""
        centre, box = self.family.centre, self.family.box
        A, B, C, D, E = map(np.multiply, self.form.layout.matrices(self.form.terms(x)), self._scales())
        matrices = A if centre.dt is None else A + E, B, C, D if self.units.integrations else self._D, E
        widths = np.subtract(box.high, box.low)
        in_p = np.block([[1, -np.array(box.low) / widths], [np.zeros((len(box), 1)), np.diag(1 / widths)]])
        terms = (as_matrix("The reduced family", np.tensordot(in_p, M, 1)) for M in matrices)
        return AffineLTI(*terms, box, **labels(centre))
