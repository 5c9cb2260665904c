"""The two sparse direct solvers: SciPy's SuperLU, and PARDISO from the extra `solvers`."""
