"""Models as SPICE subcircuits.

`subcircuit` holds the entry points. A one-port RC model becomes a Foster chain (`foster`) or, on request, a
Cauer ladder (`cauer`). Any other model becomes a circuit with a node for each state (`state_circuit`).
`reactances` deals with a term in s, `integrators` isolates the poles at 0, `sweep` chooses the frequencies at
which a model is examined, and `netlist` turns elements and names into text.
"""

from tlmor_jax.io.spice.netlist import safe_name
from tlmor_jax.io.spice.subcircuit import check_circuit, to_cauer, to_spice

__all__ = ["check_circuit", "safe_name", "to_cauer", "to_spice"]
