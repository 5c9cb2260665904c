"""Responses in time, and the way back to the full state. See docs/simulation.md."""

from tlmor_jax.analysis.simulation.responses import impulse, simulate, step
from tlmor_jax.analysis.simulation.untraced import impulse_values

__all__ = ["impulse", "impulse_values", "simulate", "step"]
