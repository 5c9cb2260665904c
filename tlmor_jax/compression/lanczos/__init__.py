"""Projection of a structure with symmetric M, D and K, in second-order form. `space` describes the method."""
