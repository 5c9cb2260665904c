"""Models as SPICE subcircuits.

`subcircuit` holds the entry point. It draws a one-port RC model as the chain that `foster` finds, and any
other as the circuit of `state_circuit`. `integrators` and `sweep` prepare the model for those, and `netlist`
turns elements and names into text.
"""

from tlmor_jax.io.spice.netlist import safe_name
from tlmor_jax.io.spice.subcircuit import check_circuit, to_spice

__all__ = ["check_circuit", "safe_name", "to_spice"]
