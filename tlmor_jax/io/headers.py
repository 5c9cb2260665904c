"""The text above and below a table of samples: which line names the columns, and which is a damaged row."""

import re
from typing import NamedTuple

from tlmor_jax.io.cells import COMMENT, INDEX_TITLE, NUMBER, STARTS_WITH_NUMBER, Line, padding, split

PICK_TIME = "If the times are in another column, pick it with time=."
"""The remedy that several errors share."""

_BRACKETS = r"[\[(][^\[\]()]*[\])]"
"""A unit in round or square brackets."""

_SPAN = r"(?:[mµμunp]?s|secs?|seconds?|min|minutes?|h|hrs?|hours?|d|days|a|yrs?|years)"
"""The name of a unit of time."""

_UNIT_OF_TIME = re.compile(rf"{_BRACKETS}|{_SPAN}")
"""A cell that may stand for time in a row of units."""

_TIME = re.compile(
    rf"t(?:[ _/]+(?:in )?{_SPAN})?|(?i:(?:.*[ _.-])?(?:time|zeit|temps|tiempo|tempo|tijd|year)(?:[ _/].*)?)"
)
"""The name of a column of times, such as "t", "t in ms" or "Elapsed time"."""

_HINT_OF_TIME = re.compile(
    rf"(?i:time|zeit|elapsed|duration|(?<![a-z])(?:sec(?:ond)?|minute|hour|day|week|month|year)s?(?![a-z]))"
    rf"|(?:^(?![ad]$)|[\[(]|_(?![ad]$)){_SPAN}[\])]?$"
)
"""A part of a name that points to time, as in "reltime", "Seconds" or "x [ms]". A lone a or d does not."""

_NO_VALUE = re.compile(r"#[#A-Z/0]+[!?]?|(?i:n[/.]?a\.?|null|none|err(?:or)?(?::\d+)?)|\?+|\*+")
"""What programs write for a missing value, such as #N/A or null."""

_COUNT_AND_WORDS = re.compile(r'\s*"?\d+\.? +(?!nan|inf)[^\W\d]{2}\D*$', re.IGNORECASE)
"""A line of prose that starts with a number, such as "801 rows"."""

_SUMMARY = re.compile(r"(?:total|sum|mean|average|avg|median|min|max|std|count|mittel).*|\D.*[:=]", re.I)
"""The first cell of a footer that summarises the rows, such as "Mean" or "Peak:"."""


class TimeColumn(NamedTuple):
    """The position of the times among a row's cells, and the name by which the user picked them, if any."""

    position: int = 0
    name: str | None = None

    def is_named_in(self, cells: list[str]) -> bool:
        """Whether these cells have the name of the times in their place."""
        if self.position >= len(cells):
            return False
        cell = cells[self.position]
        return is_time(cell) if self.name is None else self.name in (cell, without_unit(cell))


def is_row(text: str) -> bool:
    """Whether a line starts with a number, and does not go on as a sentence."""
    return bool(STARTS_WITH_NUMBER.match(text)) and not _COUNT_AND_WORDS.match(text)


def without_unit(name: str) -> str:
    """A column's name without a unit in brackets at its end."""
    return re.sub(rf"(?<=.){_BRACKETS}$", "", name).rstrip()


def is_time(name: str) -> bool:
    """Whether a column's name says that it holds times. A capital T is a temperature."""
    return bool(_TIME.fullmatch(without_unit(name)))


def suggests_time(name: str) -> bool:
    """Whether a column's name points to times at all. That can settle a doubt, but picks no column."""
    return is_time(name) or bool(_HINT_OF_TIME.search(name))


def is_summary(label: str) -> bool:
    """Whether a line's first cell, such as "Mean", says that it summarises the rows."""
    return bool(_SUMMARY.fullmatch(label))


def starts_with_index_and_time(names: list[str]) -> bool:
    """Whether these names are those of a column of row numbers, and then of the times."""
    return len(names) > 1 and bool(INDEX_TITLE.fullmatch(names[0])) and is_time(names[1])


def positions_of(name: str, names: list[str]) -> list[int]:
    """Where `name` is among `names`: as a whole, or else without a unit."""
    exact = [k for k, other in enumerate(names) if other == name]
    return exact or [k for k, other in enumerate(names) if without_unit(other) == name]


def column_names(above: list[Line], separator: str, width: int, time: TimeColumn) -> list[str]:
    """The names of the columns, or an empty list if the file gives none.

    Args:
        above: The lines above the first row, comments included.
        separator: The separator of the rows' cells.
        width: The number of cells that most rows have.
        time: Where the times are.

    Raises:
        ValueError: One of the lines may be a damaged row.
    """
    titles = [(line[0], split(line, separator)) for line in above if not COMMENT.match(line[1])]
    listed = _one_name_a_line(above[-width:], separator, width)
    header_number, names = listed or _header(above, separator, width, time)
    for number, cells in titles:
        if number > header_number and (names or len(cells) == width) and _has_values(cells[:width], time):
            remedy = f"Correct or delete it. If it is a header, name that column time. {PICK_TIME}"
            raise _damaged_row(number, cells, time, remedy)
    return names


def check_footer(below: list[Line], separator: str, width: int, time: TimeColumn) -> None:
    """Refuse a line below the last row that may be a damaged row, and not a remark or a summary."""
    for line in below:
        cells = split(line, separator)
        fits = len(cells) == width or (len(cells) > 1 and separator != " ")
        if fits and _has_values(cells, time) and not is_summary(cells[0]):
            raise _damaged_row(line[0], cells, time, "Correct or delete it.")


def _damaged_row(number: int, cells: list[str], time: TimeColumn, remedy: str) -> ValueError:
    """The error for line `number`, whose cells look like samples but have no time."""
    start = " ".join(cells[time.position :][:2])[:40]
    return ValueError(
        f"Line {number}, column {time.position}: {start!r} looks like a row, but has no time. {remedy}"
    )


def _has_values(cells: list[str], time: TimeColumn) -> bool:
    """Whether the cells from the time on look like samples, and not like names or units."""
    if time.is_named_in(cells):
        return False
    cells = cells[time.position :]
    if not cells or is_time(cells[0]) or _UNIT_OF_TIME.fullmatch(cells[0]):
        return False
    return bool(re.match(r"[-+.]?\d\S*$", cells[0])) or any(
        NUMBER.fullmatch(cell) or _NO_VALUE.fullmatch(cell) for cell in cells
    )


def _one_name_a_line(last: list[Line], separator: str, width: int) -> tuple[int, list[str]] | None:
    """The last line's number and the names, if each name has a line of its own, as Ansys writes them."""
    lines = [possible_splits(line, separator)[0] for line in last if not COMMENT.match(line[1])]
    if len(lines) == width and all(len(cells) == 1 for cells in lines) and is_time(lines[0][0]):
        return last[-1][0], [cells[0] for cells in lines]
    return None


def _header(above: list[Line], separator: str, width: int, time: TimeColumn) -> tuple[int, list[str]]:
    """The number and the cells of the line that is most like a header, or 0 and no cells.

    A line that names the times is best, and a row of units is worst. Among equals the last line wins.
    A header that names time may be a comment. If it is no comment and is one of the two lines above the rows,
    it may have another number of cells than `width`, unless blanks separate the cells. It then sets the
    table's width.
    """
    candidates = []
    for line in above:
        number, text = line
        is_comment = bool(COMMENT.match(text))
        is_near_rows = line in above[-2:]
        for cells in possible_splits(line, separator, time.name):
            if len(cells) < max(2, time.position + 1) or _has_values(cells, time):
                continue
            names_time = time.is_named_in(cells)
            if names_time and separator != " ":  # the last columns may have no names
                cells += [""] * min(width - len(cells), padding(text, separator))
            fits = len(cells) == width
            sets_width = names_time and separator != " " and is_near_rows
            if (fits and names_time) or (not is_comment and (fits or sets_width)):
                has_only_words = not any(cell[:1].isdigit() for cell in cells)
                title = cells[time.position]
                has_name = bool(title) and not _UNIT_OF_TIME.fullmatch(title)
                is_preferred = not is_comment or time.name is not None
                rank = names_time and (has_only_words or is_near_rows), has_name, is_preferred
                candidates.append((rank, number, cells))
    if not candidates:
        return 0, []
    _, number, cells = max(candidates)
    return number, cells


def possible_splits(line: Line, separator: str, time_name: str | None = None) -> list[list[str]]:
    """The ways to split a line into names, one of which may be the `time_name` that the user gives.

    Where blanks separate the numbers, names may hold blanks too. Blanks may also separate the names above
    rows that have another separator, as ngspice prints them.
    """
    number, text = line
    is_comment = COMMENT.match(text)
    if is_comment:
        text = text.lstrip("#%/ ")
    # A word is a quoted name, a name up to its unit in brackets, or a run of characters that are not blanks.
    words = re.findall(rf'"[^"]*"|[^\s\[(]*{_BRACKETS}\S*|\S+(?: {_BRACKETS})?', text)
    by_words = [word.strip('"') for word in words]
    by_wide_gaps = [cell.strip('"') for cell in re.split(r"\s\s+|\t", text.strip())]
    splits = [by_words, by_wide_gaps]
    if separator != " ":
        cells = split((number, text), separator)
        if is_comment:
            return [cells, *splits]
        if len(cells) > 1:
            return [cells]
        if is_time(by_wide_gaps[0]) and len(by_wide_gaps) > 1:
            return [cells, by_wide_gaps]
        return [
            cells,
            *(names for names in splits if time_name in names or starts_with_index_and_time(names)),
        ]
    if text.startswith('"') and len(words) > 1 and (is_time(by_words[0]) or time_name in by_words):
        splits.append(["", *by_words])  # R quotes its names, and gives no name to the column of row numbers
    splits.append(split((number, text), ","))
    return splits
