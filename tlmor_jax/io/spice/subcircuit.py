"""`to_spice` and `to_cauer`, and the checks on what can be a circuit."""

import contextlib

import numpy as np

from tlmor_jax.io.spice.cauer import LADDER_PINS, MAX_LADDER_ERROR, cauer_ladder, draw_ladder
from tlmor_jax.io.spice.foster import NotRC, draw_chain, foster_chain
from tlmor_jax.io.spice.netlist import MAX_NAME_LENGTH, RESERVED_NAMES, Netlist, numbered, safe_name
from tlmor_jax.io.spice.reactances import draw_reactances, factors, is_uncoupled
from tlmor_jax.io.spice.state_circuit import draw_states
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.linalg.paths import connected_states
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.descriptor import finite_order, polynomial_part
from tlmor_jax.models.descriptor.storage import why_not_storage
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.models.lti import LTI
from tlmor_jax.responses.conditioning import equilibrated
from tlmor_jax.runtime.settings import is_traced

MAX_CIRCUIT_STATES = 2000
"""The largest order that is exported. A dense model then takes four million elements, and scaling its
states takes a minute."""

_SIGNALS = {
    "signal": ("voltage", "voltage"),
    "impedance": ("current", "voltage"),
    "admittance": ("voltage", "current"),
    "cauer": ("current", "voltage"),
}
"""For each kind of ports, what an input is and what an output is."""


def to_spice(system: object, *, name: str = "rom", ports: str = "signal") -> str:
    """The model as the text of a SPICE subcircuit, made of R, C, L and the linear controlled sources E and G.

    The last pin is the reference. Voltages are measured from it, and it need not be ground. A one-port whose
    impedance is D + Σ Rₖ / (1 + s τₖ), with D ≥ 0 and positive Rₖ and τₖ, becomes a Foster chain of R and C
    alone. The signals' names appear in comments.

    Never put a thermal "impedance" on a heat sink. All the heat that enters its pin leaves its reference at
    once, so the temperature would be wrong. Use `ports="cauer"`, and join the sink to the far end.

    A term in s is a series inductance in an impedance, and a shunt capacitance in an admittance. There it
    must be symmetric and positive semi-definite. Only a model with a term in s gets an L.

    A pole at 0 would leave the circuit with no operating point, so it is moved to −10⁻¹² min(1, |λ|), where
    λ is the slowest other pole. A constant input then has a huge operating point, unless the circuit around
    the model holds it. Start such a transient from rest, with `uic`.

    Args:
        system: Any model in continuous time that `as_lti` takes, with up to 2000 finite poles.
        name: The subcircuit's name: a letter and then letters, digits or underscores, 32 at most, in ASCII.
            It cannot be gnd or temper, which ngspice reserves.
        ports: With "signal", the pins are the inputs and then the outputs. Inputs are voltages that draw no
            current, and outputs are ideal voltage sources. With "impedance" there is a pin for each port:
            input k is the current into pin k, and output k is its voltage. With "admittance" the voltage is
            the input, and the current into the pin the output. With "cauer" the circuit is the ladder of
            `to_cauer`, and the pins are its port and its far end.

    Raises:
        ValueError: The model is in discrete time, too large or traced, or has a term in s². An impedance or
            admittance has unequal numbers of inputs and outputs, or a term in s that is not passive. Or
            `name` or `ports` is not valid, or `to_cauer` refuses the model.

    Example:
        >>> import tlmor_jax as tl
        >>> print(tl.to_spice(tl.LTI(-0.5, 1, 2), name="sink", ports="impedance"))
        * A linear model from tlmor_jax, with impedance ports.
        .subckt sink p1 ref
        * p1: current input
        * p1: voltage output
        * A Foster chain. Its inner nodes have no physical meaning.
        * As a thermal model it is right only with ref at a fixed temperature.
        * Do not put a heat sink at ref: a Cauer ladder is needed for that.
        R1 p1 ref 4.0
        C1 p1 ref 0.5
        .ends sink
    """
    _check_name(name)
    model = as_lti(system, "system")
    check_circuit(model, ports)
    if ports == "signal":
        inputs, outputs = numbered("in", model.inputs), numbered("out", model.outputs)
        netlist = Netlist(name, inputs + outputs)
    else:
        inputs = outputs = numbered("p", model.inputs)
        netlist = Netlist(name, LADDER_PINS if ports == "cauer" else inputs)
    input_kind, output_kind = _SIGNALS[ports]
    netlist.describe(inputs, f"{input_kind} input", model.input_names)
    netlist.describe(outputs, f"{output_kind} output", model.output_names)
    with np.errstate(all="ignore"):  # the netlist refuses a value that has overflowed
        if ports == "cauer":
            draw_ladder(netlist, *to_cauer(model))
        else:
            _draw_model(netlist, model, ports, inputs, outputs)
    return netlist.text(f"A linear model from tlmor_jax, with {ports} ports.")


def _draw_model(netlist: Netlist, model: LTI, ports: str, inputs: list[str], outputs: list[str]) -> None:
    """Add the model between these pins, as a Foster chain or else with a node for each state."""
    dynamics = _connected_part(model)
    D, *higher = map(np.asarray, polynomial_part(model))
    D1 = higher[0] if higher else np.zeros_like(D)
    if ports != "signal" and is_uncoupled(D1):
        inputs = outputs = draw_reactances(netlist, D1.diagonal(), ports, inputs)
        D1 = np.zeros_like(D)
    if ports == "impedance" and D.size == 1:
        with contextlib.suppress(NotRC):
            draw_chain(netlist, foster_chain(dynamics, D.item()), inputs[0])
            return
    draw_states(netlist, dynamics, D, factors(D1), ports, inputs, outputs)


def to_cauer(system: object) -> tuple[np.ndarray, np.ndarray]:
    """The resistances R and the capacities C of the Cauer ladder that has the impedance of `system`.

    Node k has the capacity C[k] to the reference, and the resistance R[k] to the next node. Node 0 is the
    port, and the last resistance ends at the far end. With the far end at the reference, the ladder's
    impedance is the transfer function. A resistance in series, the model's D, comes first, with a capacity
    of 0.

    Unlike a Foster chain, a thermal ladder stores heat on its way through, so a heat sink may be joined to
    its far end.

    Args:
        system: A one-port whose transfer function is D + Σ Rₖ / (1 + s τₖ), with D ≥ 0 and positive Rₖ and
            τₖ, in any basis. `reduce(…, structure="rc").rom` is one.

    Raises:
        ValueError: The model is no such impedance, or is in discrete time, too large or traced.

    Example:
        >>> import tlmor_jax as tl
        >>> R, C = tl.to_cauer(tl.LTI([[-2, 2], [0.5, -0.75]], [1, 0], [1, 0]))
        >>> R.round(12), C.round(12)
        (array([0.5, 1. ]), array([1., 4.]))
    """
    model = as_lti(system, "system")
    check_circuit(model, "cauer")
    try:
        with np.errstate(all="ignore"):
            chain = foster_chain(_connected_part(model), polynomial_part(model)[0].item(), MAX_LADDER_ERROR)
    except NotRC as cause:
        raise ValueError(
            f"The model is not the impedance of an RC network, so it has no Cauer ladder: {cause}. "
            'Reduce it with structure="rc" for the nearest one that is.'
        ) from None
    return cauer_ladder(chain)


def check_circuit(system: FullModel, ports: str) -> None:
    """Raise ValueError if no circuit with such ports can stand for `system`, or for a reduction of it."""
    if not isinstance(ports, str) or ports not in _SIGNALS:
        raise ValueError(
            f'ports must be "signal", "impedance", "admittance" or "cauer", but it is {ports!r}.'
        )
    if is_traced(system):
        raise ValueError(
            "The model is being traced, so it has no values yet. Export it outside jit, grad or vmap."
        )
    if system.dt is not None:
        raise ValueError(
            f"The model is in discrete time, with a sample time of {system.dt:g}, and a SPICE circuit runs "
            "in continuous time."
        )
    if ports == "cauer" and (system.inputs, system.outputs) != (1, 1):
        raise ValueError(
            "A Cauer ladder has one port, so it needs one input and one output, but the model has "
            f"{system.inputs} and {system.outputs}."
        )
    if ports != "signal" and system.inputs != system.outputs:
        raise ValueError(
            f"An {ports} needs as many inputs as outputs, one of each for a port, but the model has "
            f"{system.inputs} and {system.outputs}. Use signal ports instead."
        )
    if isinstance(system, LTI):
        _check_polynomial(polynomial_part(system), ports)


def _check_polynomial(polynomial: list[np.ndarray], ports: str) -> None:
    """Refuse the terms in s of [D₀, D₁, …] if no circuit with such ports is written for them."""
    if ports == "cauer" and len(polynomial) > 1:
        raise ValueError(
            "The model is improper: its impedance grows with s, which that of an RC network does not. So it "
            "has no Cauer ladder."
        )
    if len(polynomial) > 2:
        raise ValueError(
            f"The model is improper, with a polynomial part of degree {len(polynomial) - 1}, and a netlist "
            "holds no more than a term in s. Save it in a format that keeps E, such as .mat."
        )
    if ports != "signal" and (cause := why_not_storage(polynomial)):
        element = "inductance" if ports == "impedance" else "capacitance"
        raise ValueError(
            f"The {ports} is improper, but not by a passive {element}: {cause}. Check the signs and the "
            "order of its outputs, or use signal ports, which take any term in s."
        )


def _check_name(name: object) -> None:
    """Refuse a name that is not valid for a subcircuit, and suggest a valid one."""
    if not isinstance(name, str) or name != safe_name(name):
        hint = f" Try {safe_name(name)!r}." if isinstance(name, str) else ""
        raise ValueError(
            f"name must be an ASCII letter and then letters, digits or underscores, {MAX_NAME_LENGTH} at "
            f"most, and not {' or '.join(RESERVED_NAMES)}, but it is {name!r}.{hint}"
        )


def _connected_part(system: LTI) -> Dense:
    """The strictly proper part, balanced, without the states that no input reaches or no output sees."""
    order = finite_order(system)
    if order > MAX_CIRCUIT_STATES:
        raise ValueError(
            f"system has {order} states, too many for the dense matrices of a SPICE export, which takes up "
            f"to {MAX_CIRCUIT_STATES}. Reduce it first."
        )
    model = Dense(*map(np.asarray, dense_form(system)))
    A, B, C = model
    kept = connected_states(model)
    model = Dense(A[np.ix_(kept, kept)], B[kept], C[:, kept])
    return equilibrated(model) if model.order else model
