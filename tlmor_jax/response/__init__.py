"""The response of a dense model on a time base, on the host. NumPy and SciPy."""
