"""Run the kernel's functions as compiled programs, which are kept in memory and on disk."""

from tlmor_jax.runtime.programs.function import Compiled, compiled, is_compiling

__all__ = ["Compiled", "compiled", "is_compiling"]
