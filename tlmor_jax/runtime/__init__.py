"""What a call runs under: checked arguments, JAX's settings, threads, progress and compiled programs."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """A method stopped short of its goal, or a result is less certain than it should be."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning that points at the user's own line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "tlmor_jax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
