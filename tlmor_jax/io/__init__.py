"""Models in files.

`reading` and `writing` hold the entry points. Each format's module turns bytes into named variables and
back, `naming`, `choice` and `sets` find which variable is which matrix, and `assembly` builds the model.
`unused` and `sample_time` warn of whatever suggests another model.
"""

from tlmor_jax.io.atomic import atomic_write
from tlmor_jax.io.reading import load
from tlmor_jax.io.writing import check_output, save

__all__ = ["atomic_write", "check_output", "load", "save"]
