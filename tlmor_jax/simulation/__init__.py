"""Responses in time, and the way back to the full state. See docs/simulation.md."""

from tlmor_jax.simulation.on_host import impulse_values
from tlmor_jax.simulation.responses import impulse, simulate, step

__all__ = ["impulse", "impulse_values", "simulate", "step"]
