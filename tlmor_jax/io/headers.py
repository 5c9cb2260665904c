"""The text above and below a table of samples: which line names the columns, and which is a damaged row."""

import re

from tlmor_jax.io.cells import COMMENT, NUMBER, STARTS_WITH_NUMBER, Line, padding, split

_BRACKETS = r"[\[(][^\[\]()]*[\])]"
_SPAN = r"(?:[mµμunp]?s|secs?|seconds?|min|minutes?|h|hrs?|hours?|d|days|a|yrs?|years)"
_UNIT_OF_TIME = re.compile(rf"{_BRACKETS}|{_SPAN}")
_TIME = re.compile(
    rf"t(?:[ _/]+(?:in )?{_SPAN})?|(?i:(?:.*[ _.-])?(?:time|zeit|temps|tiempo|tempo|tijd|year)(?:[ _/].*)?)"
)
_NO_VALUE = re.compile(r"#[#A-Z/0]+[!?]?|(?i:n[/.]?a\.?|null|none|err(?:or)?(?::\d+)?)|\?+|\*+")
_COUNT_AND_WORDS = re.compile(r'\s*"?\d+\.? +(?!nan|inf)[^\W\d]{2}\D*$', re.IGNORECASE)  # "801 rows"
_SUMMARY = re.compile(r"(?:total|sum|mean|average|avg|median|min|max|std|count|mittel).*|\D.*[:=]", re.I)


def is_row(text: str) -> bool:
    """Whether a line starts with a number, and does not go on as a sentence."""
    return bool(STARTS_WITH_NUMBER.match(text)) and not _COUNT_AND_WORDS.match(text)


def without_unit(name: str) -> str:
    """A column's name without a unit in brackets at its end."""
    return re.sub(rf"(?<=.){_BRACKETS}$", "", name).rstrip()


def is_time(name: str) -> bool:
    """Whether a column's name says that it holds times. A capital T is a temperature."""
    return bool(_TIME.fullmatch(without_unit(name)))


def column_names(above: list[Line], separator: str, width: int) -> list[str]:
    """The names in the lines above the first row, or none. Most of the rows have `width` cells.

    Raises:
        ValueError: One of the lines may be a damaged row.
    """
    titles = [(line[0], split(line, separator)) for line in above if not COMMENT.match(line[1])]
    number, names = _one_name_a_line(above[-width:], separator, width) or _header(above, separator, width)
    for title, cells in titles:
        if title > number and (names or len(cells) == width) and _has_values(cells):
            raise _damaged(title, cells, "Correct or delete it. If it is a header, name that column time")
    return names


def check_footer(below: list[Line], separator: str, width: int) -> None:
    """Refuse a line below the last row that may be a damaged row, and not a remark or a summary."""
    for line in below:
        cells = split(line, separator)
        fits = len(cells) == width or (len(cells) > 1 and separator != " ")
        if fits and _has_values(cells) and not _SUMMARY.fullmatch(cells[0]):
            raise _damaged(line[0], cells, "Correct or delete it")


def _damaged(number: int, cells: list[str], remedy: str) -> ValueError:
    start = " ".join(cells[:2])[:40]
    return ValueError(f"Line {number}, column 0: {start!r} looks like a row, but has no time. {remedy}.")


def _has_values(cells: list[str]) -> bool:
    """Whether cells look like samples, and not like names or units."""
    if not cells or is_time(cells[0]) or _UNIT_OF_TIME.fullmatch(cells[0]):
        return False
    return bool(re.match(r"[-+.]?\d\S*$", cells[0])) or any(
        NUMBER.fullmatch(cell) or _NO_VALUE.fullmatch(cell) for cell in cells
    )


def _one_name_a_line(last: list[Line], separator: str, width: int) -> tuple[int, list[str]] | None:
    """The last line's number and the names, if each has a line of its own, as Ansys writes them."""
    lines = [_readings(line, separator)[0] for line in last if not COMMENT.match(line[1])]
    if len(lines) == width and all(len(cells) == 1 for cells in lines) and is_time(lines[0][0]):
        return last[-1][0], [cells[0] for cells in lines]
    return None


def _header(above: list[Line], separator: str, width: int) -> tuple[int, list[str]]:
    """The number and the cells of the line that is most like a header, or 0 and no cells.

    A line whose first cell names time is best, and a row of units is worst. Of equals the last one counts.
    A header that names time may be a comment, and sets the table's width if it stands just above the rows.
    """
    candidates = []
    for line in above:
        for cells in _readings(line, separator):
            if len(cells) < 2 or _has_values(cells):
                continue
            timed, comment = is_time(cells[0]), COMMENT.match(line[1])
            if timed and separator != " ":  # the last columns may have no names
                cells += [""] * min(width - len(cells), padding(line[1], separator))
            fits, sets_width = len(cells) == width, timed and separator != " " and line in above[-2:]
            if (fits and timed) or (not comment and (fits or sets_width)):
                worded = not any(cell[:1].isdigit() for cell in cells)
                named = bool(cells[0]) and not _UNIT_OF_TIME.fullmatch(cells[0])
                rank = timed and (worded or line in above[-2:]), named, not comment, line[0]
                candidates.append((rank, line[0], cells))
    return max(candidates)[1:] if candidates else (0, [])


def _readings(line: Line, separator: str) -> list[list[str]]:
    """The ways to cut a line into names. Where blanks separate the numbers, names may hold blanks too."""
    number, text = line
    text = text.lstrip("#%/ ") if COMMENT.match(text) else text
    words = re.findall(rf'"[^"]*"|[^\s\[(]*{_BRACKETS}\S*|\S+(?: {_BRACKETS})?', text)
    by_blanks = [[cell.strip('"') for cell in cut] for cut in (words, re.split(r"\s\s+|\t", text.strip()))]
    if separator == " ":
        # R quotes its names, and gives none to the numbers of the rows.
        indexed = (
            [["", *by_blanks[0]]]
            if text.startswith('"') and len(words) > 1 and is_time(words[0][1:-1])
            else []
        )
        return [*by_blanks, *indexed, split((number, text), ",")]
    cells = split((number, text), separator)
    return [cells, *by_blanks] if COMMENT.match(line[1]) else [cells]
