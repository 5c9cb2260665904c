"""Models and samples in files.

`reading` and `writing` hold the entry points. Each format's module turns bytes into named variables and
back, `naming`, `choice` and `sets` find which variable is which matrix, and `assembly` builds the model.
`unused` and `sample_time` warn of whatever suggests another model. `terms` holds the layout of a family
of models.

`samples` is the entry point for sampled responses. `table` finds their columns, `headers` the columns' names,
and `signal_names` the inputs and outputs in those.

`spice` writes a model as a subcircuit, which is not read back.
"""

from tlmor_jax.io.atomic import atomic_write
from tlmor_jax.io.reading import load
from tlmor_jax.io.samples import load_samples
from tlmor_jax.io.spice import to_spice
from tlmor_jax.io.writing import check_output, save

__all__ = ["atomic_write", "check_output", "load", "load_samples", "save", "to_spice"]
