"""A text table with a column of times. Only the columns that are asked for have to hold numbers."""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence

import numpy as np

from tlmor_jax.io import headers, layout
from tlmor_jax.io.cells import NUMBER, Line, decimal_mark, leading_empty_cells, split, without_thousands
from tlmor_jax.io.layout import SURVEYED_ROWS
from tlmor_jax.io.listing import numbered, shortened

_DOTTED_DATE = re.compile(r"\d+\.\d\d?\.\d+")
"""A date such as 31.12.2024, which `NUMBER` matches as it does 1.234.567."""


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows of a table, still as text. Its columns are counted from 0, after the margin.

    Attributes:
        lines: The rows, without titles, comments and footers.
        separator: What separates the cells, with " " for any blanks.
        margin: How many cells are passed over to find the times: empty ones, or the row's number. It is 0
            if the user has picked the column of times.
        names: A name for each column, which is empty where the file gives none.
        time: The column of times.
    """

    lines: list[Line]
    separator: str
    margin: int
    names: list[str]
    time: int

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """The array row × column of these columns, with NaN for a cell that holds no number."""
        cells = [row[column] for row in map(self._cells, self.lines) for column in columns]
        values = _floats(cells)
        if np.isnan(values).any():  # "1,250.5" shows thousands separators, but "1,250" beside "0.5" does not
            cells = without_thousands(cells, self.separator)
            values = _floats(cells)
        for k in np.flatnonzero(np.isnan(values)):  # the point in "n.a." is no decimal mark
            cells[k] = ""
        decimal_mark(cells, lambda k: self.lines[k // len(columns)][0], self.separator, self._usual_mark)
        return values.reshape(-1, len(columns))

    def first_numbers(self, column: int) -> np.ndarray:
        """A column's numbers in the first `SURVEYED_ROWS` rows, with NaN for a cell that holds none."""
        return _floats([row[column] for row in self._first_rows])

    def holds_numbers(self, column: int) -> bool:
        """Whether most rows have a number in this column, so that it is not one of labels or settings."""
        cells = [row[column] for row in self._spread_rows]
        numbers = [cell for cell in cells if NUMBER.fullmatch(cell) and not _DOTTED_DATE.fullmatch(cell)]
        return 2 * len(numbers) > len(cells)

    def cell_error(self, row: int, column: int) -> ValueError:
        """The error for a cell that holds no finite number."""
        cell = self._cells(self.lines[row])[column]
        cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        remedy = "Fill the gap or delete the line."
        if len(self.names) > 2:
            remedy += (
                f" {headers.PICK_TIME}" if column == self.time else " Or leave the column out with columns=."
            )
        return ValueError(f"Line {self.lines[row][0]}, {self.title(column)}: {cause}. {remedy}")

    def title(self, column: int) -> str:
        """A column as messages name it."""
        name = shortened(self.names[column])
        return f"column {column} ({name})" if name else f"column {column}"

    @functools.cached_property
    def _first_rows(self) -> list[list[str]]:
        """The cells of the first rows."""
        return [self._cells(line) for line in self.lines[:SURVEYED_ROWS]]

    @functools.cached_property
    def _spread_rows(self) -> list[list[str]]:
        """The cells of rows from all over the table."""
        return [self._cells(line) for line in layout.surveyed(self.lines)]

    def _cells(self, line: Line) -> list[str]:
        """A row's cells: one for each column, and more if remarks follow.

        A row is refused if its cells may have shifted: if it has a number too many, or if it is short and
        blanks separate its cells.
        """
        cells = split(line, self.separator)[self.margin :]
        width = len(self.names)
        if len(cells) == width:
            return cells
        has_extra_number = len(cells) > width and NUMBER.fullmatch(cells[width])
        has_hidden_gap = len(cells) < width and self.separator == " "
        if has_extra_number or has_hidden_gap:
            raise ValueError(
                f"Line {line[0]}, {line[1].strip()[:40]!r}, has {len(cells)} cells, but the table has "
                f"{width} columns. Give the header and each row a cell for each column."
            )
        return cells + [""] * (width - len(cells))

    def _usual_mark(self) -> str | None:
        """The decimal mark that the first rows show in any column, used or not."""
        cells = [cell for row in self._first_rows for cell in row if NUMBER.fullmatch(cell)]
        try:
            return decimal_mark(cells, lambda _: 0, self.separator, lambda: None)
        except ValueError:
            return None


def read_table(text: str, time: str | int | None = None) -> Table:
    """Find the rows and the names of the columns in a decoded file.

    `time` is the name or the number of the column of times. Without it, the times come first.
    """
    above, lines, below, separator, column = layout.find(text, time)
    rows = [split(line, separator) for line in layout.surveyed(lines)]
    width = layout.usual_width(rows)
    names = headers.column_names(above, separator, width, column) or _no_names(lines[0], rows, width)
    names = [name.strip() for name in names]
    headers.check_footer(below, separator, len(names), column)
    margin = _margin(names, rows) if time is None else 0
    if len(names) - margin < 2:
        raise ValueError(
            f"Line {lines[0][0]}, {lines[0][1].strip()[:40]!r}, has one column. A table needs times and a "
            "response, separated by commas, semicolons, tabs or blanks."
        )
    if column.name is not None:
        _require_one_time(column.name, column.position, names, rows)
    return Table(lines, separator, margin, names[margin:], column.position)


def _require_one_time(name: str, position: int, names: list[str], rows: list[list[str]]) -> None:
    """Refuse a header that does not have `name` at `position`, or that gives it to other times too."""
    positions = headers.positions_of(name, names)
    if position not in positions:
        raise layout.no_such_time(name, names)
    if any(len({row[k] for k in positions if k < len(row)}) > 1 for row in rows):
        raise ValueError(
            f"Several columns are named {shortened(name)!r}, and they differ: {numbered(names, positions)}. "
            "Pick one by its number with time=."
        )


def _no_names(first: Line, rows: list[list[str]], width: int) -> list[str]:
    """An empty name for each column. A first row that may be pandas' header 0, 1, 2, ... is refused."""
    counts = [str(k) for k in range(width)]
    second = rows[1] if len(rows) > 1 else counts
    is_plain = rows[0] == counts and not any(cell.isdigit() for cell in second)
    is_above_index = rows[0] == ["", *counts[:-1]] and any(second[:1])
    if width > 2 and (is_plain or is_above_index):
        raise ValueError(
            f"Line {first[0]} counts 0, 1, 2, ..., so it may be a header or a row. Delete it if it is a "
            "header, or put a line of names above it."
        )
    return [""] * width


def _margin(names: list[str], rows: list[list[str]]) -> int:
    """How many columns stand before the time: empty ones, and an index that the header shows."""
    empty = min(leading_empty_cells(row) for row in [names, *rows] if any(row))
    return empty + 1 if headers.starts_with_index_and_time(names[empty:]) else empty


def _floats(cells: list[str]) -> np.ndarray:
    """The cells as numbers with either decimal mark, and NaN for a cell that holds no number."""

    def number(cell: str) -> float:
        try:
            return math.nan if "_" in cell else float(cell.replace(",", "."))  # Python reads 1_0 as 10
        except ValueError:
            return math.nan

    return np.fromiter(map(number, cells), float, len(cells))
