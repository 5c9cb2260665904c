"""The paper's mathematics on dense arrays, with no SciPy, no I/O and no callback.

Each function is written once. On JAX arrays it can be traced; on NumPy arrays it runs at once.
"""
