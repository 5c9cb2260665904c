"""Rational Krylov projection of a large model on a small dense one. `space` describes the method."""
