"""Responses in time, and the way back to the full state. See docs/simulation.md."""
