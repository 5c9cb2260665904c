"""A text table whose first column is time. Only the columns that are asked for have to hold numbers."""

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tlmor_jax.io import headers
from tlmor_jax.io.cells import (
    INDEX_TITLE,
    NUMBER,
    Line,
    content_lines,
    decimal_mark,
    declared_separator,
    separator_of,
    split,
    without_thousands,
)
from tlmor_jax.io.text import plain_numbers

SURVEYED = 200
"""The separator and the width are those of most of this many rows, so that a damaged one is outvoted."""

EVEN_ROWS = 20
"""If the first column counts this many rows while the second rises evenly, they may be an index and time."""

_FROM_FIRST_TEXT = re.compile(
    rf"""(?<=[\s,;])(?=[^\s,;])(?!["']?(?:{NUMBER.pattern})?["']?(?:[\s,;]|$)).*""", re.IGNORECASE
)


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows of a table, still as text. Its columns are counted from time, which is 0.

    Attributes:
        lines: The rows, without titles, comments and footers.
        separator: What separates the cells, with " " for any blanks.
        margin: How many cells stand before the time: empty ones, or the row's number.
        names: A name for each column, which is empty where the file gives none.
    """

    lines: list[Line]
    separator: str
    margin: int
    names: list[str]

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

    def gap(self, row: int, column: int) -> ValueError:
        """The error for a cell that holds no finite number."""
        cell = self._cells(self.lines[row])[column]
        cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        remedy = ", or leave the column out with columns=" if column and len(self.names) > 2 else ""
        return ValueError(
            f"Line {self.lines[row][0]}, {self.title(column)}: {cause}. "
            f"Fill the gap or delete the line{remedy}."
        )

    def title(self, column: int) -> str:
        """A column as messages name it."""
        return f"column {column}" + f" ({self.names[column]})" * bool(self.names[column])

    def other_time(self, responses: list[int]) -> int | None:
        """A column that may be the true time, or a second time that is among the `responses`."""
        timed = headers.is_time(self.names[0])
        for column in responses if timed else range(1, len(self.names)):
            if headers.is_time(self.names[column]):
                return column
        if timed or len(self.names) < 3 or len(self.lines) < EVEN_ROWS:
            return None
        steps = np.diff([_floats(self._cells(line)[:2]) for line in self.lines[:EVEN_ROWS]], axis=0)
        return 1 if steps[0, 1] > 0 and np.allclose(steps, [1, steps[0, 1]], atol=0) else None

    def _cells(self, line: Line) -> list[str]:
        """A cell for each column, or more if remarks follow. Cells that may have shifted are refused."""
        cells, width = split(line, self.separator)[self.margin :], len(self.names)
        if len(cells) == width:
            return cells
        if NUMBER.fullmatch(cells[width]) if len(cells) > width else self.separator == " ":
            raise ValueError(
                f"Line {line[0]}, {line[1].strip()[:40]!r}, has {len(cells)} cells, but the table has "
                f"{width} columns. Give the header and each row a cell for each column."
            )
        return cells + [""] * (width - len(cells))

    def _usual_mark(self) -> str | None:
        """The decimal mark that the first rows show in any column, used or not."""
        cells = [
            cell for line in self.lines[:SURVEYED] for cell in self._cells(line) if NUMBER.fullmatch(cell)
        ]
        try:
            return decimal_mark(cells, lambda _: 0, self.separator, lambda: None)
        except ValueError:
            return None


def read(text: str) -> Table:
    """Find the rows and the names of the columns in a decoded file."""
    declared = declared_separator(text)
    lines = content_lines(plain_numbers(text))
    first = next((k for k, line in enumerate(lines) if headers.is_row(line[1])), None)
    if first is None:
        raise ValueError("No line starts with a number. The first column must hold times, and not as dates.")
    end = next(k for k in range(len(lines), first, -1) if headers.is_row(lines[k - 1][1]))
    lines, below = lines[first:end], lines[end:]
    surveyed = lines[:: len(lines) // SURVEYED + 1]
    separator = declared or _separator(surveyed)
    rows = [split(line, separator) for line in surveyed]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    top = enumerate(text.split("\n", lines[0][0] - 1)[:-1], 1)  # with comments, and with names as they are
    above = [line for line in top if line[1].strip(' \t,;"')][bool(declared) :]
    names = headers.column_names(above, separator, width) or _no_names(lines[0], separator, rows, width)
    headers.check_footer(below, separator, len(names))
    margin = _margin(names, rows)
    if len(names) - margin < 2:
        raise ValueError(
            f"Line {lines[0][0]}, {lines[0][1].strip()[:40]!r}, has one column. A table needs times and a "
            "response, separated by commas, semicolons, tabs or blanks."
        )
    return Table(lines, separator, margin, [name.strip() for name in names[margin:]])


def _separator(lines: list[Line]) -> str:
    """The separator of most lines. Each is judged up to its first cell of text, which may hold anything."""
    votes = Counter(separator_of([(n, _FROM_FIRST_TEXT.sub("0", text))], lambda: False) for n, text in lines)
    return " " if votes.keys() == {" ", "\t"} and votes[" "] > 1 else votes.most_common(1)[0][0]


def _no_names(first: Line, separator: str, rows: list[list[str]], width: int) -> list[str]:
    """An empty name for each column, unless the first row may be the header 0, 1, 2 that pandas writes."""
    counts = width > 2 and split(first, separator) == [str(k) for k in range(width)]
    if counts and len(rows) > 1 and not any(cell.isdigit() for cell in rows[1]):
        raise ValueError(
            f"Line {first[0]} counts 0, 1, 2, ..., so it may be a header or a row. Delete it if it is a "
            "header, or put a line of names above it."
        )
    return [""] * width


def _margin(names: list[str], rows: list[list[str]]) -> int:
    """How many columns stand before the time: empty ones, and an index that the header shows."""
    empty = min(
        next((k for k, cell in enumerate(row) if cell), len(row)) for row in [names, *rows] if any(row)
    )
    index, time = [*names[empty:], "", ""][:2]
    return empty + bool(INDEX_TITLE.fullmatch(index) and headers.is_time(time))


def _floats(cells: list[str]) -> np.ndarray:
    """The cells as numbers with either decimal mark, and NaN where they are none."""

    def number(cell: str) -> float:
        try:
            return math.nan if "_" in cell else float(cell.replace(",", "."))  # Python reads 1_0 as 10
        except ValueError:
            return math.nan

    return np.fromiter(map(number, cells), float, len(cells))
