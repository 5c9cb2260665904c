"""Where a table of samples lies in its text: which lines are rows, and what separates their cells.

By default a row starts with a number. Once the user has picked the column of times, a row has a number in
that column, and the cells before it may hold anything.
"""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from tlmor_jax.io import headers
from tlmor_jax.io.cells import NUMBER, Line, content_lines, declared_separator, padding, separator_of, split
from tlmor_jax.io.headers import TimeColumn
from tlmor_jax.io.listing import numbered, shortened
from tlmor_jax.io.text import plain_numbers

SURVEYED_ROWS = 200
"""The number of rows that vote on the table's separator and width, so that a damaged row is outvoted."""

MAX_HEADER_LINE = 2000
"""The last line in which the name of the times is looked for. Instruments write a few hundred settings."""

SURVEYED_CHARACTERS = 2000
"""The length of the start of a labelled row that votes on the separator. It spans a hundred cells or so."""

_AT_TEXT = rf"""(?=[^\s,;])(?!["']?(?:{NUMBER.pattern})?["']?(?:[\s,;]|$))"""
"""Matches at the start of a cell that is neither empty nor a number, whatever the separator is."""

_FROM_FIRST_TEXT = re.compile(rf"(?<=[\s,;]){_AT_TEXT}.*", re.IGNORECASE)
"""The rest of a row, from the first cell of text after the time."""

_TEXT = re.compile(rf'(?<![^\s,;]){_AT_TEXT}(?:"[^"]*"|[^\s,;]+)', re.IGNORECASE)
"""A quoted label, a word of a label, a date or any other text in a row."""

_DIGITS = re.compile(r"\d[\d.]*(?:e[-+]?\d+)?", re.IGNORECASE)
"""A number without its sign, or one side of a decimal comma."""


class Layout(NamedTuple):
    """The lines of a file, sorted into the rows of its table and the text around them.

    Attributes:
        above: The lines above the first row as the file has them, comments included.
        rows: The rows, without the headers that are repeated on each page.
        below: The lines below the last row.
        separator: What separates the cells, with " " for any blanks.
        time: Where the times are.
    """

    above: list[Line]
    rows: list[Line]
    below: list[Line]
    separator: str
    time: TimeColumn


def find(text: str, time: str | int | None) -> Layout:
    """The layout of a decoded file. `time` is the name or the number of the column of times, if given."""
    declared = declared_separator(text)
    lines = content_lines(plain_numbers(text))
    if time is None:
        column = TimeColumn()
        first, end = _rows_from_first_column(lines)
    else:
        head = _original_lines(text, MAX_HEADER_LINE)
        separator = declared or _votes(_numeric_stretches(surveyed(lines))).most_common(1)[0][0]
        width = _width(lines, separator)
        if isinstance(time, str):
            column, header_number = _named_time(time, head, separator, width)
        else:
            column, header_number = _numbered_time(time, head, separator, width)
        first, end = _rows_from_column(lines, separator, column.position, header_number)
    above = _original_lines(text, lines[first][0] - 1)
    rows = _without_page_headers(lines[first:end], lines[:first])
    separator = declared or _separator(surveyed(rows) if time is None else _numeric_stretches(surveyed(rows)))
    return Layout(above, rows, lines[end:], separator, column)


def _original_lines(text: str, count: int) -> list[Line]:
    """Those of the first `count` lines that may hold names, which `plain_numbers` could have altered.

    Comments are among them. Empty lines, and a line that declares the separator, are not.
    """
    lines = [line for line in enumerate(text.split("\n", count)[:count], 1) if line[1].strip(' \t,;"')]
    return lines[1:] if declared_separator(text) else lines


def surveyed(lines: list[Line]) -> list[Line]:
    """At most `SURVEYED_ROWS` of the lines, evenly spread."""
    return lines[:: len(lines) // SURVEYED_ROWS + 1]


def usual_width(rows: list[list[str]]) -> int:
    """The number of cells that most of these rows have."""
    return Counter(map(len, rows)).most_common(1)[0][0]


def _votes(lines: list[Line]) -> Counter[str]:
    """How many of the lines have each separator. A line counts up to its first cell of text."""
    numeric_parts = [(number, _FROM_FIRST_TEXT.sub("0", text)) for number, text in lines]
    return Counter(separator_of([part], lambda: False) for part in numeric_parts)


def _separator(rows: list[Line]) -> str:
    """The separator of most rows, or " " if some have tabs and others blanks."""
    votes = _votes(rows)
    if votes.keys() == {" ", "\t"} and votes[" "] > 1:  # " " splits at tabs too
        return " "
    return votes.most_common(1)[0][0]


def _numeric_stretches(lines: list[Line]) -> list[Line]:
    """Of each line that holds two numbers, the stretch with most of them that no text interrupts."""
    stretches = []
    for number, text in lines:
        between_texts = _TEXT.split(text[:SURVEYED_CHARACTERS])
        counts = [len(_DIGITS.findall(stretch)) for stretch in between_texts]
        if sum(counts) > 1:
            longest = between_texts[counts.index(max(counts))].strip(" ")
            stretches.append((number, f"0{longest}0"))  # so that a separator at either end counts too
    if not stretches:
        raise ValueError("No line holds two numbers. A table needs times, not as dates, and a response.")
    return stretches


def _rows_from_first_column(lines: list[Line]) -> tuple[int, int]:
    """The index of the first line that starts with a number, and the index after the last such line."""
    first = next((k for k, line in enumerate(lines) if headers.is_row(line[1])), None)
    if first is None:
        raise ValueError(
            f"No line starts with a number. Times must be numbers, and not dates. {headers.PICK_TIME}"
        )
    end = next(k for k in range(len(lines), first, -1) if headers.is_row(lines[k - 1][1]))
    return first, end


def _width(lines: list[Line], separator: str) -> int:
    """The number of cells in most of the lines that hold two numbers, or in most lines if none does."""
    rows = [split(line, separator) for line in surveyed(lines)]
    return usual_width([cells for cells in rows if _has_two_numbers(cells)] or rows)


def _has_two_numbers(cells: list[str]) -> bool:
    numbers = filter(NUMBER.fullmatch, cells)
    return len(list(itertools.islice(numbers, 2))) == 2


def _numbered_time(position: int, head: list[Line], separator: str, width: int) -> tuple[TimeColumn, int]:
    """The column of times at `position`, and the number of a line in `head` that calls it so, or 0."""
    if position >= width:
        raise ValueError(
            f"time={position} is past the last column, which is {width - 1} when counted from 0."
        )
    for line in head:
        cells = split(line, separator)
        if position < len(cells) and headers.suggests_time(cells[position]):
            return TimeColumn(position), line[0]
        if headers.is_row(line[1]) and len(cells) >= width:
            break
    return TimeColumn(position), 0


def _named_time(name: str, head: list[Line], separator: str, width: int) -> tuple[TimeColumn, int]:
    """The column of times with this name, and the number of the line in `head` that names it.

    A title may hold the name too. So the last line above the rows with a name for each column wins, and
    failing that the first line with the name.
    """
    fitting: list[tuple[TimeColumn, int]] = []
    others = []
    for line in head:
        if fitting and _has_two_numbers(split(line, separator)):
            break
        for cells in headers.possible_splits(line, separator, name) if name in line[1] else []:
            if positions := headers.positions_of(name, cells):
                found = TimeColumn(positions[0], name), line[0]
                if len(cells) == width:
                    fitting.append(found)
                    break
                others.append(found)
    if not fitting and not others:
        raise no_such_time(name, _likely_names(head, separator, width))
    return fitting[-1] if fitting else others[0]


def _likely_names(head: list[Line], separator: str, width: int) -> list[str]:
    """For a message: the cells of the first line that has a word for each column, and no number."""
    splits = (cells for line in head[:SURVEYED_ROWS] for cells in headers.possible_splits(line, separator))
    return next(
        (cells for cells in splits if len(cells) == width and not any(map(NUMBER.fullmatch, cells))), []
    )


def no_such_time(name: str, names: list[str]) -> ValueError:
    """The error for a `time` that is not among the columns' `names`."""
    known = (
        f"The columns are {numbered(names, range(len(names)))}."
        if any(names)
        else "No header has a name for each column."
    )
    return ValueError(f"No column is named {shortened(name)!r}. {known} Give time= a name or a number.")


def _rows_from_column(
    lines: list[Line], separator: str, position: int, header_number: int
) -> tuple[int, int]:
    """The index of the first line below the header that has a time, and the index after the last such line.

    A label and one number are a setting, such as "Emissivity,0.95", unless empty cells follow below a header.
    """

    def has_time(line: Line) -> bool:
        cells = split(line, separator)
        is_number = position < len(cells) and NUMBER.fullmatch(cells[position])
        has_gaps = header_number > 0 and padding(line[1], separator) > 0
        return bool(is_number) and (headers.is_row(line[1]) or _has_two_numbers(cells) or has_gaps)

    def is_summary(line: Line) -> bool:
        return headers.is_summary(split(line, separator)[0])

    first = next((k for k, line in enumerate(lines) if line[0] > header_number and has_time(line)), None)
    if first is None:
        raise ValueError(
            f"Column {position}, counted from 0, holds no times. They must be numbers, and not dates. "
            "Pick another column with time=."
        )
    has_such_labels = is_summary(lines[first])  # as where every row is labelled "Max"
    backwards = (k for k in range(len(lines) - 1, first - 1, -1) if has_time(lines[k]))
    last = next(k for k in backwards if has_such_labels or not is_summary(lines[k]))
    return first, last + 1


def _without_page_headers(rows: list[Line], titles: list[Line]) -> list[Line]:
    """`rows` without the lines that repeat one of the `titles` above them, as each page of a listing does."""
    repeated = {text for _, text in titles}
    kept = [line for line in rows if line[1] not in repeated]
    if len(kept) < len(rows):
        for number, text in kept:
            if headers.starts_with_index_and_time(text.split(maxsplit=2)):
                raise ValueError(
                    f"Line {number} starts a second table, with other columns. Put all columns side by side: "
                    "in ngspice, use wrdata, or 'set width=1000' before print."
                )
    return kept
