"""Any model as a circuit with a node for each state, input and output.

State i is the voltage across a capacitor Cᵢ, and controlled sources feed it the current Cᵢ (A x + B u)ᵢ. So
each entry of the model's matrices is one element, and no eigenvectors are needed. The scales of the voltages
and of the capacitors are free, and are chosen to keep clear of a simulator's absolute tolerances.
"""

from collections.abc import Sequence

import numpy as np

from tlmor_jax.io.spice.integrators import with_integrators
from tlmor_jax.io.spice.netlist import REFERENCE, Netlist, numbered
from tlmor_jax.io.spice.reactances import Factors
from tlmor_jax.io.spice.sweep import rate_range, resolvent, sweep_frequencies
from tlmor_jax.kernel.dense import Dense, largest
from tlmor_jax.kernel.rounding import LEAST_SCALE, TINY
from tlmor_jax.linalg.solvers import power_of_two

MIN_CONDUCTANCE = 1e-6
"""The least conductance of the strongest link into a node, in siemens. It is far above SPICE's gmin and
abstol of 1e-12. More would add to the rounding of the currents that return through a floating reference."""

MIN_CAPACITANCE = 1e-12
"""The smallest capacitor, in farads. At one volt it holds a hundred times SPICE's chgtol of 1e-14."""

GYRATOR_CONDUCTANCE = 1e-3
"""The transconductance by which an output drives its gyrator, in siemens. If this link is as weak as the
others, ngspice may pick pivots that lose the leak of a pole at 0."""

DC_PATH_RESISTANCE = 1e9
"""A resistor, in ohms, that only gives the simulator a path for DC. A source cancels its current."""

INTEGRATOR_LEAK = 1e-12
"""A pole at 0 decays at this fraction of the slowest other rate or of 1/s, whichever is less."""

MIN_STATE_FRACTION = 1e-6
"""A state's size is taken as at least this fraction of the terms that cancel in it, so that scaling the
state does not amplify its rounding error."""

MAX_INNER_VOLTS = 1e6
"""The highest voltage of the inner nodes for a unit input. Their rounding then stays below vntol, 1e-6."""


def draw_states(
    netlist: Netlist,
    model: Dense,
    D: np.ndarray,
    D1: Factors,
    ports: str,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> None:
    """Add the circuit of x' = A x + B u, y = C x + D u + D₁ u' to `netlist`, between these pins.

    `ports` is the kind of ports, as in `to_spice`.
    """
    model, integrators = with_integrators(model)
    slowest, fastest = rate_range(model.A[np.ix_(~integrators, ~integrators)])
    if integrators.any():
        leak = INTEGRATOR_LEAK * min(slowest, 1.0)
        model = model._replace(A=model.A - leak * np.diag(integrators))
        netlist.comment(f"Poles at 0 are moved to {-leak:.3g}, so that there is an operating point.")
    sizes, gains = _peaks(model, D, sweep_frequencies(slowest, fastest))
    A, B, C = model.rescaled(power_of_two(sizes))

    # All inner voltages are `volts` times what the model gives. That centres the range of the response on
    # one volt, and makes up for the small currents that a high impedance is driven by.
    volts = max(np.sqrt(gains.max() / gains.min()), gains.max() if ports == "impedance" else 1.0)
    volts = min(volts, MAX_INNER_VOLTS)
    x = numbered("x", model.order)
    u = numbered("u", len(inputs))
    y = numbered("y", len(outputs))
    netlist.comment("The nodes x, u and y hold the states, inputs and outputs, all scaled.")
    for state, (node, row) in enumerate(zip(x, np.hstack([A, B]), strict=True)):
        capacitance = max(MIN_CONDUCTANCE / max(abs(row).max(), slowest), MIN_CAPACITANCE)
        netlist.add("C", node, REFERENCE, value=capacitance)
        _shunt(netlist, node, -capacitance * row[state])
        row[state] = 0  # the shunt stands for the diagonal entry
        _feed(netlist, node, x + u, capacitance * row)
    output_scales = [largest(row) for row in np.hstack([C, D])]
    for node, row, scale in zip(y, np.hstack([C, D]), output_scales, strict=True):
        _shunt(netlist, node, MIN_CONDUCTANCE)
        _feed(netlist, node, x + u, MIN_CONDUCTANCE * (row / scale))
    _differentiate(netlist, D1._replace(outputs=D1.outputs / np.c_[output_scales]), u, y)

    netlist.comment("The pins.")
    if ports == "impedance":
        for pin, u_k, y_k, scale in zip(inputs, u, y, output_scales, strict=True):
            _gyrator(netlist, pin, u_k, y_k, volts, scale / volts)
        return
    for pin, node in zip(inputs, u, strict=True):
        netlist.add("E", node, REFERENCE, pin, REFERENCE, value=volts)
    for pin, node, scale in zip(outputs, y, output_scales, strict=True):
        if ports == "signal":
            netlist.add("E", pin, REFERENCE, node, REFERENCE, value=scale / volts)
        else:
            _shunt(netlist, pin, 0.0)
            _feed(netlist, pin, [node], [-scale / volts])


def _peaks(model: Dense, D: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest size of each state over these frequencies, and the largest gain at each frequency."""
    A, B, C = model
    sizes, gains = np.full(model.order, TINY), []
    for s in frequencies:
        inverse = resolvent(A, s)
        X = inverse @ B
        terms = abs(inverse) @ (abs(A) @ abs(X) + abs(B))
        sizes = np.maximum(sizes, (abs(X) + MIN_STATE_FRACTION * terms).max(axis=1))
        gains.append(largest(C @ X + D))
    return sizes, np.array(gains)


def _differentiate(netlist: Netlist, D1: Factors, u: Sequence[str], y: Sequence[str]) -> None:
    """Add D₁ times the derivatives of the voltages at the nodes `u` to those at the nodes `y`.

    Each derivative is the voltage across an inductor that is fed with a current. It is scaled to the most
    that it adds to any output.
    """
    if len(D1.inputs):
        netlist.comment("The nodes d hold derivatives of the inputs, for the term in s.")
    for node, column, row in zip(numbered("d", len(D1.inputs)), D1.outputs.T, D1.inputs, strict=True):
        netlist.add("L", node, REFERENCE, value=largest(column) * largest(row) / MIN_CONDUCTANCE)
        _feed(netlist, node, u, MIN_CONDUCTANCE * (row / largest(row)))
        for output, weight in zip(y, column / largest(column), strict=True):
            _feed(netlist, output, [node], [MIN_CONDUCTANCE * weight])


def _gyrator(netlist: Netlist, pin: str, u: str, y: str, ohms: float, gain: float) -> None:
    """Make V(u) `ohms` times the current into `pin`, and V(pin) `gain` times V(y), with no ammeter.

    V(u) sets the pin's current. Nothing else can take the currents into u, so they must cancel.
    """
    _shunt(netlist, pin, 0.0)
    _feed(netlist, pin, [u], [-1 / ohms])
    _shunt(netlist, u, 0.0)
    _feed(netlist, u, [pin, y], [GYRATOR_CONDUCTANCE / gain, -GYRATOR_CONDUCTANCE])


def _feed(
    netlist: Netlist, node: str, controls: Sequence[str], siemens: Sequence[float] | np.ndarray
) -> None:
    """Drive the current Σ siemens[k] V(controls[k]) from the reference into `node`."""
    for k in np.flatnonzero(siemens).tolist():
        netlist.add("G", REFERENCE, node, controls[k], REFERENCE, value=siemens[k])


def _shunt(netlist: Netlist, node: str, siemens: float) -> None:
    """Join `node` to the reference by the conductance `siemens`, which may be negative or zero.

    The resistor is always positive. Where it cannot give that conductance, a controlled source adds the rest.
    """
    if siemens > LEAST_SCALE:
        netlist.add("R", node, REFERENCE, value=1 / siemens)
    else:
        netlist.add("R", node, REFERENCE, value=DC_PATH_RESISTANCE)
        _feed(netlist, node, [node], [1 / DC_PATH_RESISTANCE - siemens])
