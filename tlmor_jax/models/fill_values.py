"""Finding a *fill value*: a number such as 1e20 or −9999, which a record holds where it has no sample.

A fill value is the largest or the least value of its channel, and far from the rest. But so is the level of
a step that saturates at once, or of a dead time. The tests here tell these apart.
"""

import re
from typing import NamedTuple

import numpy as np

MIN_JUDGED_SAMPLES = 4
"""Fewer samples than this do not show what is usual among them."""

FAR_RATIO = 30.0
"""A value is far outside a channel if it is this multiple of every other size there."""

OFFSET_RATIO = 3.0
"""On an offset, such as kelvin, `FAR_RATIO` applies to the range of the rest, and this factor to its size."""

HUGE_VALUE = 1e6
"""A repeated value of this size is a fill value however rough the rest is, if it also has `HUGE_RATIO`."""

HUGE_RATIO = 1e4
"""A measured step is hardly ever this multiple of the noise before it."""

HUGE_CODES = "1e+20", "1e+30", "9.97e+36", "9.9e+37", "9.91e+37", "3.4e+38", "1.8e+308"
"""Customary huge fill values, to three digits. They count even if they occur only once."""

MAX_SMOOTH_ROUGHNESS = 0.5
"""A channel is smooth if the mean square of its steps is below this multiple of its variance.

White noise has the ratio 2, so the noise before a step that saturates at once is not smooth.
"""

CODE_JUMP_RATIO = 3.0
"""A code such as −999 is a fill value if it lies this multiple of the largest step outside the rest."""

_CODE = re.compile(r"(-99|-?9{3,})(\.9+)?|-999\.25|-3276[78]|65535")
"""Customary fill values of modest size: rows of nines, and the extreme integers of 16 bits."""


class Fill(NamedTuple):
    """A fill value, the channel (output, input) that holds it, and a mask of the rows in which it does."""

    value: float
    channel: tuple[int, int]
    rows: np.ndarray


def find(values: np.ndarray) -> list[Fill]:
    """The fill values in the finite `values`, of the shape time × output × input, in order of channel."""
    if len(values) < MIN_JUDGED_SAMPLES:
        return []
    table = values.reshape(len(values), -1)
    is_constant = np.ptp(abs(table)) == 0
    found = []
    for value, column in _suspects(table):
        is_fill = abs(table[:, column]) == abs(value)  # an overloaded instrument writes both signs
        if is_fill.all():  # a dead channel, which only the other channels can show to be one
            is_found = _is_marker(value) and not is_constant
        else:
            is_found = _is_fill(value, table[~is_fill, column], is_repeated=is_fill.sum() > 1)
        if is_found:
            found.append(Fill(value, divmod(column, values.shape[2]), is_fill))
    return found


def _suspects(table: np.ndarray) -> list[tuple[float, int]]:
    """Each extreme of a column that is a marker or far outside the rest, with the number of that column."""
    sizes = abs(table)
    peaks = sizes.max(axis=0)
    is_rest = sizes < peaks
    top = sizes.max(axis=0, where=is_rest, initial=0)
    bottom = sizes.min(axis=0, where=is_rest, initial=np.inf)
    is_far = (top < peaks / FAR_RATIO) | ((top < peaks / OFFSET_RATIO) & (top - bottom < peaks / FAR_RATIO))
    suspects = []
    for column, extremes in enumerate(zip(table.min(axis=0), table.max(axis=0), strict=True)):
        for value in sorted(set(extremes)):
            if _is_code(value) or (is_far[column] and abs(value) == peaks[column]):
                suspects.append((float(value), column))
    return suspects


def _is_fill(value: float, rest: np.ndarray, is_repeated: bool) -> bool:
    """Whether one of the `_suspects` is a fill value, judged by the `rest` of its channel."""
    steps = np.diff(rest / value)
    if _is_code(value):
        distance = abs(rest / value - 1).min()
        return bool(distance > CODE_JUMP_RATIO * abs(steps).max(initial=0))
    if _is_marker(value):
        return True
    is_smooth = steps @ steps < MAX_SMOOTH_ROUGHNESS * len(steps) * np.var((rest - rest[0]) / value)
    is_huge = abs(value) >= HUGE_VALUE and 0 < abs(rest).max() < abs(value) / HUGE_RATIO
    return is_repeated and bool(is_smooth or is_huge)


def _is_code(value: float) -> bool:
    """Whether `value` is a customary fill value of modest size, to the digits of float32."""
    return _CODE.fullmatch(f"{value:.7g}") is not None


def _is_marker(value: float) -> bool:
    """Whether `value` is a customary fill value of any size."""
    return _is_code(value) or f"{abs(value):.3g}" in HUGE_CODES
