"""Models and samples in files.

| modules | job |
|---|---|
| `reading`, `writing` | `load` and `save` |
| `formats` | tells a file's format from its first bytes |
| `matlab`, `npz`, `matrix_market`, `harwell_boeing`, `text` | turn one format into named `variables` |
| `abaqus` | says how to convert the one format that looks like Matrix Market and is not |
| `naming`, `roles`, `sets` | find which variable or file is which matrix |
| `assembly`, `constraints` | build the model from those matrices |
| `unused`, `sample_time` | warn of anything which suggests that the file means another model |
| `family`, `notes` | store a family of models; store signal names and a compressed model's horizon |
| `atomic` | writes that either finish or leave the old files |
| `samples` | `load_samples` |
| `layout`, `headers`, `table` | find the samples' rows, the names of their columns, and their numbers |
| `columns`, `signal_names` | choose the responses and doubt the times; find the signals in the names |
| `listing` | keeps the names in a message short |
| `spice` | `to_spice`, which writes a model as a subcircuit, and `to_cauer`. Subcircuits are not read back |
"""

from tlmor_jax.io.atomic import atomic_write
from tlmor_jax.io.reading import load
from tlmor_jax.io.samples import load_samples
from tlmor_jax.io.spice import to_cauer, to_spice
from tlmor_jax.io.writing import check_output, save

__all__ = ["atomic_write", "check_output", "load", "load_samples", "save", "to_cauer", "to_spice"]
