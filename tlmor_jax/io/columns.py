"""Which columns of a table are the responses, and the doubts about those and about its times."""

import re
from collections.abc import Iterator

import numpy as np

from tlmor_jax.io import headers
from tlmor_jax.io.cells import INDEX_TITLE
from tlmor_jax.io.listing import listed, numbered, shortened
from tlmor_jax.io.table import Table

Pick = str | int
"""A column as the user gives it: by its name, or by its number."""

MIN_COUNTED_ROWS = 3
"""With fewer rows, whole numbers that rise by 1 are no sign of row numbers."""

INDEX_TEST_ROWS = 20
"""The number of rows in which a column beside the row numbers must rise evenly to look like time."""

_COUNTERS = "frame", "n", "#", "point", "record", "sample", "scan", "sequence"
"""What instruments call a column that numbers the rows, besides the names in `INDEX_TITLE`."""

_STEP_COUNT = re.compile(r"(?:step|index)$", re.IGNORECASE)
"""The end of a name such as "Time Step", which speaks of time but stands above a count."""


def responses(table: Table, picks: list[Pick] | None) -> list[int]:
    """The numbers of the columns that are picked, or else of all that may be responses.

    Before the times, those are the columns of numbers that do not just count the rows.
    """
    if picks:
        return _picked(table, picks)
    before = [k for k in range(table.time) if table.holds_numbers(k) and not _counts_rows(table, k)]
    found = [*before, *range(table.time + 1, len(table.names))]
    if not found:
        raise ValueError(
            f"No column beside the times, {table.title(table.time)}, holds a response. "
            "Check time=, or pick the responses with columns=."
        )
    return found


def _picked(table: Table, picks: list[Pick]) -> list[int]:
    """The number of the column that each pick means. A whole name wins over a name without its unit."""
    others = [k for k in range(len(table.names)) if k != table.time]
    exact: dict[Pick, list[int]] = {k: [k] for k in others}
    unitless: dict[Pick, list[int]] = {}
    for k in others:
        exact.setdefault(table.names[k], []).append(k)
        unitless.setdefault(headers.without_unit(table.names[k]), []).append(k)

    columns = []
    for pick in picks:
        matches = exact.get(pick) or unitless.get(pick, [])
        if len(matches) != 1:
            shown = shortened(repr(pick))
            fault = (
                f"Several columns are named {shown}, so give a number"
                if matches
                else f"No response is {shown}"
            )
            known = numbered(table.names, others)
            raise ValueError(f"{fault}. Time is column {table.time}, and the responses are {known}.")
        columns.append(matches[0])
    return columns


def time_copies(read: list[int], times: np.ndarray, values: np.ndarray) -> list[int]:
    """Those of the columns `read` whose `values` repeat the times. A lone response is a ramp, and no copy."""
    is_same = (values == times[:, None]) | np.isnan(times)[:, None]
    return np.compress(is_same.all(axis=0), read).tolist() if len(read) > 1 else []


def repeated_times(table: Table, read: list[int], copies: list[int]) -> list[int]:
    """The `copies` to leave out, if each response has the times before it, as in ngspice's t, a, t, b.

    A copy with a name of its own stays, since the step response of an integrator equals the times too.
    """
    columns = sorted([table.time, *read])
    repeats = [k for k in columns[::2] if k != table.time]
    stems = {k: table.names[k].rstrip("0123456789._") for k in columns[::2]}  # t for t1 and t2
    own_names = set(stems.values()) - {"", stems.get(table.time, "")}
    is_in_pairs = len(columns) == 2 * (len(repeats) + 1) and set(repeats) <= set(copies)
    return repeats if is_in_pairs and all(map(headers.suggests_time, own_names)) else []


def doubt_of_time(table: Table, read: list[int], times: np.ndarray) -> str | None:
    """A warning if column 0, which holds `times`, may not be meant as time. `read` has the responses."""
    is_named = headers.is_time(table.names[0])
    candidates = read if is_named else range(1, len(table.names))
    rival = next((k for k in candidates if headers.is_time(table.names[k]) and table.holds_numbers(k)), None)
    is_timed = headers.suggests_time(table.names[0]) and not _STEP_COUNT.search(table.names[0])
    if not is_timed and _are_row_numbers(times, table, 0):
        rival = rival or next(_unnamed_rivals(table), None)
        fault = f"The first column is read as time, but it only counts the rows, from {times[0]:g}"
        if rival is None:
            return (
                f"{fault}. Pick the column of times with time=, or pass time={table.margin} if it is this "
                "one. If the file gives only a start and an increment, add a column of times to it."
            )
        fault += f", and {table.title(rival)} looks like time"
    elif rival is not None:
        fault = f"The first column is read as time, but {table.title(rival)} looks like time too"
    else:
        return None
    return (
        f"{fault}. Pass time={table.margin + rival} for that column, or time={table.margin} for the first, "
        "and pick the responses with columns=."
    )


def doubt_of_copies(table: Table, copies: list[int], left_out: list[int]) -> str | None:
    """A warning if there are `copies` of the times, which says what became of them."""
    if not copies:
        return None
    outcome = "left out, as in a file from ngspice's wrdata" if left_out else "read as a response"
    copies = left_out or copies
    further = f" So are the further copies: {listed(map(str, copies[1:]))}." if len(copies) > 1 else ""
    return (
        f"The first column is read as time, and {table.title(copies[0])} looks like time too: it has the "
        f"same numbers. It is {outcome}.{further} Pick the responses with columns=, or pass "
        f"time={table.margin} to confirm this."
    )


def _unnamed_rivals(table: Table) -> Iterator[int]:
    """The columns that could be the times beside row numbers: by a hint in the name, or by rising evenly."""
    if len(table.names) < 3:
        return
    hinted = (k for k in range(1, len(table.names)) if headers.suggests_time(table.names[k]))
    yield from filter(table.holds_numbers, hinted)
    steps = np.diff(table.first_numbers(1)[:INDEX_TEST_ROWS])
    is_even = len(table.lines) >= INDEX_TEST_ROWS and steps[0] > 0 and np.allclose(steps, steps[0], atol=0)
    if is_even and not _counts_rows(table, 1):
        yield 1


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column numbers the rows, as far as the first of them show."""
    return _are_row_numbers(table.first_numbers(column), table, column)


def _are_row_numbers(numbers: np.ndarray, table: Table, column: int) -> bool:
    """Whether the `numbers` of this column are whole, and rise by 1.

    Where the header says "Index", or nothing as pandas does, they may come in any order, as after rows were
    sorted or filtered. Under a name such as "Frame" they may skip.
    """
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < MIN_COUNTED_ROWS or numbers[0] < 0 or (numbers != np.round(numbers)).any():
        return False
    name = table.names[column]
    if any(table.names) and INDEX_TITLE.fullmatch(name):
        return True
    steps = np.diff(numbers)
    return bool((steps >= 1).all() if name.lower() in _COUNTERS else (steps == 1).all())
