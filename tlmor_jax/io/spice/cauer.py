"""The Cauer ladder of a Foster chain, built one term at a time so that no digits cancel.

The textbook way is the continued fraction of the impedance's two polynomials. Their subtractions lose more
digits with each stage. Here the terms (R / τ) / (s + 1/τ) are taken from the fastest to the slowest, in two
steps each:

1. The term joins the ladder as (R / τ) / s, which is a capacitor in series.
2. s becomes s + δ, which moves all the poles so far to the left, by the gap δ to the next slower one.

A term's pole thus ends at the sum of the gaps below it, which is its own rate. Apart from the gaps, both
steps only add, multiply and divide positive numbers. So every element keeps its relative accuracy.
"""

import numpy as np

from tlmor_jax.io.spice.foster import Branch
from tlmor_jax.io.spice.netlist import REFERENCE, Netlist, numbered

LADDER_PINS = "p1", "far"
"""The ladder's port, and the far end of its last resistance."""

MAX_LADDER_ERROR = 1e-4
"""The relative error that a ladder's terms may have against direct solves.

In a full basis, the rounding of a model's own entries blurs a pole 10 decades below the fastest by 1e-6.
"""


def cauer_ladder(chain: list[Branch]) -> tuple[np.ndarray, np.ndarray]:
    """The resistances and the capacities of the ladder with the impedance of `chain`, from the port on.

    Raises:
        ValueError: If an element is past the range of float64, in that ladder or in one on the way to it.
    """
    terms = sorted((branch for branch in chain if branch.tau), key=lambda branch: branch.tau)
    gaps = -np.diff([*(1 / term.tau for term in terms), 0])
    R = C = np.empty(0)
    with np.errstate(all="ignore"):
        for term, gap in zip(terms, gaps, strict=True):
            R, C = _shifted(*_in_series_with(R, C, term.tau / term.R), gap)
    if not ((R > 0) & (C > 0) & np.isfinite(R) & np.isfinite(C)).all():
        raise ValueError(
            f"The Cauer ladder of these {len(terms)} terms cannot be found within the range of float64. "
            'Reduce the model to fewer with structure="rc".'
        )
    resistors = [branch.R for branch in chain if not branch.tau]
    return np.r_[resistors, R], np.r_[np.zeros(len(resistors)), C]


def _in_series_with(R: np.ndarray, C: np.ndarray, capacity: float) -> tuple[np.ndarray, np.ndarray]:
    """The ladder whose impedance is that of (R, C) plus 1 / (s · capacity).

    No steady current can pass it, so it ends in a further capacitor. The total capacity up to each node
    becomes that of the old total in series with `capacity`.
    """
    dividers = 1 + np.r_[0, np.cumsum(C)] / capacity  # by which each total shrinks
    return R * dividers[1:] ** 2, np.r_[C / dividers[:-1] / dividers[1:], capacity / dividers[-1]]


def _shifted(R: np.ndarray, C: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """The ladder whose impedance is Z(s + gap), where Z is that of (R, C), which ends in a capacitor.

    The shift gives each node a leak, the conductance gap · C. Consider the steady voltages with which a
    current from the far end feeds all those leaks, while the port is open and at 1. If each node's voltage is
    measured in units of its steady one, the leaks become one more resistance at the end.
    """
    voltages, current = [1.0], gap * C[0]
    for resistance, capacity in zip(R, C[1:], strict=True):
        voltages.append(voltages[-1] + resistance * current)
        current += gap * capacity * voltages[-1]
    v = np.array(voltages)
    return np.r_[R / v[:-1] / v[1:], 1 / (v[-1] * current)], C * v**2


def draw_ladder(netlist: Netlist, R: np.ndarray, C: np.ndarray) -> None:
    """Add the ladder to `netlist`, between the `LADDER_PINS`."""
    port, far_end = LADDER_PINS
    netlist.comment(f"A Cauer ladder. Join {far_end} to a heat sink, or to {REFERENCE} for the model alone.")
    nodes = [port, *numbered("n", len(R) - 1), far_end]
    for resistance, capacity, node, following in zip(R, C, nodes, nodes[1:], strict=False):
        if capacity:
            netlist.add("C", node, REFERENCE, value=capacity)
        netlist.add("R", node, following, value=resistance)
