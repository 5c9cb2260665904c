"""Pickles of release 0.1.0 look for the classes of a compressed model under this name."""

from tlmor_jax.compressed import Compressed
from tlmor_jax.compressed import Validity as _Validity

__all__ = ["Compressed", "_Validity"]
