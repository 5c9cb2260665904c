"""From text to cells: the comments, separators and decimal marks of programs and spreadsheets.

`text` makes a matrix of the cells, and `table` makes named columns.
"""

import csv
import re
from collections.abc import Callable

Line = tuple[int, str]
"""A line's number in its file, from 1, and its text."""

NUMBER = re.compile(r"[-+]?(?:[.,]?\d[\d.,]{0,400}(?:e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
STARTS_WITH_NUMBER = re.compile(rf"""[\s,;|"']*+{NUMBER.pattern}(?:[\s,;|"']|$)""", re.IGNORECASE)
_FAILED_CELL = re.compile(r"#(?:N/A|[A-Z/0]+[!?]|(?:NV|#+)(?=[,;\t][-\d]))")  # #DIV/0! is no comment
COMMENT = re.compile(rf"\s*(?!{_FAILED_CELL.pattern})(?:%|//|#)")
INDEX_TITLE = re.compile(r"|index|row|id|no\.?|nr\.?|state|unnamed: 0", re.IGNORECASE)
_CONTENT = re.compile(rf"""(?!{COMMENT.pattern})[\s,;"']*+.""")
_ONE_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_OTHER_MARK = {".": ",", ",": "."}


def content_lines(text: str) -> list[Line]:
    """The lines that are not comments, and hold more than blanks and separators."""
    return [line for line in enumerate(text.split("\n"), 1) if _CONTENT.match(line[1])]


def declared_separator(text: str) -> str | None:
    """The separator that a first line such as "sep=;" names."""
    declared = re.match(r"""\s*"?sep=(.)"?[,;]*\n""", text, re.IGNORECASE)
    return declared[1] if declared else None


def separator_of(lines: list[Line], is_one_column: Callable[[], bool]) -> str:
    """What separates these rows of numbers, with " " for any blanks. `is_one_column` settles "1,5"."""
    body = "\n".join(line.strip() for _, line in lines)
    if ";" in body:
        return ";"
    spaced = " " in body and re.search(r"[\d.] +[-+.\d]", body)
    if "\t" in body and not spaced and not re.search(r",\s|\s,", body):
        return "\t"
    if "," not in body:
        return "\t" if not spaced and any("\t" in line for _, line in lines) else " "
    if spaced:
        return " "
    if all(_ONE_COMMA.fullmatch(line) for line in body.split("\n")):
        return " " if is_one_column() else ","
    return ","


def split(line: Line, separator: str) -> list[str]:
    """The cells of a line, without their quotes and without the empty ones at its end."""
    number, text = line
    if separator == " ":
        cells = list(filter(None, text.replace("\t", " ").split(" ")))
    elif '"' in text:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"Line {number} is not a row of numbers: {error}.") from None
    else:
        cells = text.split(separator)
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def padding(line: str, separator: str) -> int:
    """The number of empty cells at the end of `line`."""
    return line[len(line.rstrip(separator + ' "')) :].count(separator)


def without_thousands(cells: list[str], separator: str) -> list[str]:
    """`cells` without the thousands separators that cannot be decimal marks."""
    grouped = {cell: found[1] for cell in cells if (found := _GROUPED.fullmatch(cell))}
    decimal = {m for cell in cells for m in ".," if m in cell and grouped.get(cell) != m}
    decimal |= {_OTHER_MARK[m] for cell, m in grouped.items() if m in ".," and cell.count(m) > 1}
    sure = {"'"} | (set() if separator == " " else set(" \xa0\u202f"))
    sure |= {_OTHER_MARK[decimal.pop()]} if len(decimal) == 1 else set()
    plain = {cell: cell.replace(mark, "") for cell, mark in grouped.items() if mark in sure}
    return [plain.get(cell, cell) for cell in cells]


def decimal_mark(
    cells: list[str], line_of: Callable[[int], int], separator: str, usual_mark: Callable[[], str | None]
) -> str | None:
    """The decimal mark, if the numbers show one.

    `line_of` gives the line of the cell at an index. `usual_mark` is asked if the mark may be for thousands.
    """
    examples = {
        mark: found
        for mark in ".,"
        if (found := next(((line_of(k), cell) for k, cell in enumerate(cells) if mark in cell), None))
    }
    if len(examples) == 2:
        raise ValueError(
            "The numbers have both points and commas: "
            + " and ".join(dict.fromkeys(f"{cell!r} in line {number}" for number, cell in examples.values()))
            + ". Save them with one decimal mark and no thousands separators."
        )
    for mark, (number, cell) in examples.items():
        unusual = (mark == ",") != (separator == ";")
        marked = (cell for cell in cells if mark in cell)
        if not all(map(_THOUSANDS.fullmatch, marked)):
            return mark
        if (usual_mark() or (mark, None)[unusual]) != mark:
            raise ValueError(
                f"{cell!r} in line {number} is ambiguous: {mark!r} may mark decimals or thousands. Save the "
                "numbers with no thousands separators, or with more than three decimals."
            )
    return None
