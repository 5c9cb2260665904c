"""The inputs or the outputs of a structure as loads, which its symmetry makes interchangeable."""

from typing import NamedTuple

import numpy as np

from tlmor_jax.compression.mechanical.recognition import MassDamperSpring
from tlmor_jax.kernel.dense import largest


class Loads(NamedTuple):
    """Columns of forces, scaled alike so that the largest entry is 1.

    Attributes:
        columns: The forces. None of the columns is zero.
        powers: For each column, the power of s that multiplies it: 1 for a velocity output, and otherwise 0.
        unit: The factor by which the columns have been divided.
    """

    columns: np.ndarray
    powers: np.ndarray
    unit: float

    @classmethod
    def of(cls, *by_power: np.ndarray) -> "Loads":
        """The loads with the columns of the first matrix at the power 0, and those of a second at 1."""
        columns = np.hstack(by_power)
        powers = np.repeat(np.arange(len(by_power)), by_power[0].shape[1])
        is_used = columns.any(axis=0)
        unit = float(largest(columns))
        return cls(columns[:, is_used] / unit, powers[is_used], unit)

    def at(self, s: complex) -> np.ndarray:
        """The forces at the complex frequency s."""
        return self.columns * s**self.powers


def inputs_and_outputs(structure: MassDamperSpring) -> tuple[Loads, Loads]:
    """Both sides of the structure's ports."""
    return Loads.of(structure.B), Loads.of(structure.C.T, structure.Cv.T)


def loads_and_sensors(structure: MassDamperSpring) -> tuple[Loads, Loads]:
    """The side with the fewer columns, which is to drive the basis, and the other side."""
    inputs, outputs = inputs_and_outputs(structure)
    return (inputs, outputs) if len(inputs.powers) <= len(outputs.powers) else (outputs, inputs)
