"""The mathematics of the paper on dense arrays, with no SciPy, no I/O and no callback.

"The paper", here and throughout the package, is P. Goyal and M. Redmann, "Towards Time-Limited H2-Optimal
Model Order Reduction". Each function is written once: on JAX arrays it can be traced, and on NumPy arrays it
runs at once.
"""
