"""Any model as a circuit with a node for each state, input and output.

State i is the voltage across a capacitor Cᵢ, and controlled sources feed it the current Cᵢ (A x + B u)ᵢ. So
each entry of the model's matrices is one element, and no eigenvectors are needed. The scales of the voltages
and of the capacitors are free, and are chosen to keep clear of a simulator's absolute tolerances.
"""

from collections.abc import Sequence

import numpy as np

from tlmor_jax.io.spice.integrators import with_integrators
from tlmor_jax.io.spice.netlist import REFERENCE, Netlist, numbered
from tlmor_jax.io.spice.sweep import points, rate_range, resolvent
from tlmor_jax.kernel.dense import Dense, largest
from tlmor_jax.kernel.rounding import LEAST_SCALE, TINY
from tlmor_jax.linalg.solvers import power_of_two

CONDUCTANCE = 1e-6
"""The strongest link into a node has at least so many siemens, far above SPICE's gmin and abstol of 1e-12.
More would add to the rounding of the currents that return through a floating reference."""

LEAST_CAPACITANCE = 1e-12
"""At one volt, a capacitor of so many farads holds a hundred times SPICE's chgtol of 1e-14."""

GYRATION = 1e-3
"""The siemens by which an output drives its gyrator. If this link is as weak as the others, ngspice may pick
pivots that lose the leak of a pole at 0."""

DC_PATH = 1e9
"""The ohms of a resistor that only shows the simulator a path for DC. A source takes its current back."""

LEAK = 1e-12
"""A pole at 0 decays at this share of the slowest other rate or of 1/s, whichever is less."""

NOISE_SHARE = 1e-6
"""A state counts as at least this share of the terms that cancel in it, lest its rounding be blown up."""

MAX_VOLTS = 1e6
"""A unit input raises the inner nodes to this at most. Their rounding then stays below vntol, 1e-6."""


def draw_states(
    netlist: Netlist, model: Dense, D: np.ndarray, ports: str, inputs: Sequence[str], outputs: Sequence[str]
) -> None:
    """Add the circuit of x' = A x + B u, y = C x + D u to `netlist`, between these input and output pins."""
    model, integrators = with_integrators(model)
    slowest, fastest = rate_range(model.A[np.ix_(~integrators, ~integrators)])
    if integrators.any():
        leak = LEAK * min(slowest, 1.0)
        model = model._replace(A=model.A - leak * np.diag(integrators))
        netlist.comment(f"Poles at 0 are moved to {-leak:.3g}, so that there is an operating point.")
    sizes, gains = _peaks(model, D, points(slowest, fastest))
    A, B, C = model.rescaled(power_of_two(sizes))

    # All inner voltages are `volts` times what the model gives. That centres the range of the response on
    # one volt, and makes up for the small currents that a high impedance is driven by.
    volts = max(np.sqrt(gains.max() / gains.min()), gains.max() if ports == "impedance" else 1.0)
    volts = min(volts, MAX_VOLTS)
    x, u, y = (numbered(*nodes) for nodes in (("x", model.order), ("u", len(inputs)), ("y", len(outputs))))
    netlist.comment("The nodes x, u and y hold the states, inputs and outputs, all scaled.")
    for state, (node, row) in enumerate(zip(x, np.hstack([A, B]), strict=True)):
        capacitance = max(CONDUCTANCE / max(abs(row).max(), slowest), LEAST_CAPACITANCE)
        netlist.add("C", node, REFERENCE, value=capacitance)
        _shunt(netlist, node, -capacitance * row[state])
        row[state] = 0
        _feed(netlist, node, x + u, capacitance * row)
    units = [largest(row) for row in np.hstack([C, D])]
    for node, row, unit in zip(y, np.hstack([C, D]), units, strict=True):
        _shunt(netlist, node, CONDUCTANCE)
        _feed(netlist, node, x + u, CONDUCTANCE * (row / unit))

    netlist.comment("The pins.")
    if ports == "impedance":
        for pin, u_k, y_k, unit in zip(inputs, u, y, units, strict=True):
            _gyrator(netlist, pin, u_k, y_k, volts, unit / volts)
        return
    for pin, node in zip(inputs, u, strict=True):
        netlist.add("E", node, REFERENCE, pin, REFERENCE, value=volts)
    for pin, node, unit in zip(outputs, y, units, strict=True):
        if ports == "signal":
            netlist.add("E", pin, REFERENCE, node, REFERENCE, value=unit / volts)
        else:
            _shunt(netlist, pin, 0.0)
            _feed(netlist, pin, [node], [-unit / volts])


def _peaks(model: Dense, D: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest size of each state over these frequencies, and the largest gain at each frequency."""
    A, B, C = model
    sizes, gains = np.full(model.order, TINY), []
    for s in frequencies:
        inverse = resolvent(A, s)
        X = inverse @ B
        terms = abs(inverse) @ (abs(A) @ abs(X) + abs(B))
        sizes = np.maximum(sizes, (abs(X) + NOISE_SHARE * terms).max(axis=1))
        gains.append(largest(C @ X + D))
    return sizes, np.array(gains)


def _gyrator(netlist: Netlist, pin: str, u: str, y: str, ohms: float, gain: float) -> None:
    """Make V(u) `ohms` times the current into `pin`, and V(pin) `gain` times V(y), with no ammeter.

    V(u) sets the pin's current. Nothing else can take the currents into u, so they must cancel.
    """
    _shunt(netlist, pin, 0.0)
    _feed(netlist, pin, [u], [-1 / ohms])
    _shunt(netlist, u, 0.0)
    _feed(netlist, u, [pin, y], [GYRATION / gain, -GYRATION])


def _feed(
    netlist: Netlist, node: str, controls: Sequence[str], siemens: Sequence[float] | np.ndarray
) -> None:
    """Drive the current Σ siemens[k] V(controls[k]) from the reference into `node`."""
    for k in np.flatnonzero(siemens).tolist():
        netlist.add("G", REFERENCE, node, controls[k], REFERENCE, value=siemens[k])


def _shunt(netlist: Netlist, node: str, siemens: float) -> None:
    """Join `node` to the reference by a conductance of any sign or none, always with a positive resistor."""
    if siemens > LEAST_SCALE:
        netlist.add("R", node, REFERENCE, value=1 / siemens)
    else:
        netlist.add("R", node, REFERENCE, value=DC_PATH)
        _feed(netlist, node, [node], [1 / DC_PATH - siemens])
