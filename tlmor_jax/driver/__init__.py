"""What happens around every method: the problem that it is given, the run, and the result."""
