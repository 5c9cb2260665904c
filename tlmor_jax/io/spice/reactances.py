"""The term D₁ s of an improper model: an inductor or a capacitor at each pin, or else its factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tlmor_jax.io.spice.netlist import REFERENCE, Netlist
from tlmor_jax.models.descriptor.storage import storage_factor


class Factors(NamedTuple):
    """D₁ = `outputs` @ `inputs`. A circuit takes one derivative for each row of `inputs`."""

    outputs: np.ndarray
    inputs: np.ndarray


def factors(D1: np.ndarray) -> Factors:
    """The `Factors` of D₁, with a derivative for each input that it acts on.

    A passive term gets only as many derivatives as its rank, so that rounding cannot make it active.
    """
    if (F := storage_factor(D1)) is not None:
        return Factors(F, F.T)
    used = D1.any(axis=0)
    return Factors(D1[:, used], np.eye(D1.shape[1])[used])


def is_uncoupled(D1: np.ndarray) -> bool:
    """Whether the square D₁ is diagonal."""
    return np.array_equal(D1, np.diag(D1.diagonal()))


def draw_reactances(netlist: Netlist, values: np.ndarray, ports: str, pins: Sequence[str]) -> list[str]:
    """Give the pins of an impedance these series inductors, or those of an admittance these shunt capacitors.

    Returns the nodes at which the proper part of the model is to be joined, one for each pin.
    """
    nodes = list(pins)
    for k in np.flatnonzero(values).tolist():
        if ports == "impedance":
            nodes[k] = f"q{k + 1}"
            netlist.add("L", pins[k], nodes[k], value=values[k])
        else:
            netlist.add("C", pins[k], REFERENCE, value=values[k])
    return nodes
