"""What a call runs under: checked arguments, JAX's settings, threads, progress and compiled programs."""


class ConvergenceWarning(UserWarning):
    """A method or a compression stopped short of its goal, and returned the best that it had."""
