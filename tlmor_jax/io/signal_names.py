"""The names of outputs and inputs, from those of the channels between them: columns, or files."""

import re
from typing import NamedTuple

import numpy as np

from tlmor_jax.io.headers import without_unit


class SignalNames(NamedTuple):
    """The names that are known. Each list is complete, and has no name twice."""

    outputs: list[str] | None = None
    inputs: list[str] | None = None


def signal_names(channels: np.ndarray) -> SignalNames:
    """The names that an array output × input of the channels' names gives.

    A name that all the channels of an output share is that output's. Otherwise each name has to be an
    output's and an input's, in either order, joined by a sign as in "chip.heater".
    """
    if outputs := row_names(channels):
        return SignalNames(outputs)
    plain = [without_unit(name) for name in channels.flat]
    for sign in dict.fromkeys(re.findall(r"[\W_]+", plain[0])):
        for cut in (str.partition, str.rpartition):
            heads, _, tails = np.array([cut(name, sign) for name in plain]).T.reshape(3, *channels.shape)
            for left, right in ((heads, tails), (tails, heads)):
                if (outputs := row_names(left)) and (inputs := row_names(right.T)):
                    return SignalNames(outputs, inputs)
    return SignalNames()


def row_names(grid: np.ndarray) -> list[str] | None:
    """A name for each row of `grid`, if every row repeats one name that no other row has."""
    names = grid[:, 0].tolist()
    return names if (grid == grid[:, :1]).all() and all(names) and len(set(names)) == len(names) else None
