"""One matrix as text, in the ways that programs and spreadsheets save it."""

import codecs
import csv
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Line = tuple[int, str]
Row = tuple[int, list[str]]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = r"[-+]?(?:[.,]?\d[\d.,]{0,400}(?:e[-+]?\d+)?|nan|inf)"
_STARTS_WITH_NUMBER = re.compile(rf"""[\s,;|"']*+{_NUMBER}(?:[\s,;|"']|$)""", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))")  # #N/A and #DIV/0! are a spreadsheet's failed cells
_INDEX_TITLE = re.compile(r"|index|row|id|no\.?|nr\.?|state|unnamed: 0", re.IGNORECASE)
_ONE_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_OTHER_MARK = {".": ",", ",": "."}
_EMPTY_COLUMN = "the whole column is empty. Delete it, or fill it with zeros"


class Table(NamedTuple):
    matrix: np.ndarray
    decimal_mark: str | None
    """The mark that the file's numbers or separators show its author to use, if they show one."""


def decode(data: bytes) -> str | None:
    """`data` as text with plain line ends, or None if it is not text."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
        if data[:64].count(0) < len(data[:64]) // 3:
            return None
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # every code page has the same digits, so only titles can come out wrong
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]):
        return None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def plain_numbers(text: str) -> str:
    """`text` with typographic signs and Fortran's exponents as Python writes them."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text) if "d" in text or "D" in text else text


def read(text: str, square: bool = False, usual_mark: Callable[[], str | None] = lambda: None) -> Table:
    """The matrix in `text`.

    Args:
        text: The decoded file.
        square: Whether the matrix has to be square, which settles some doubts.
        usual_mark: Gives the decimal mark of the model's other files, if this one leaves it in doubt.
    """
    declared = re.match(r'\s*"?sep=(.)"?[,;]*\n', text, re.IGNORECASE)
    lines = [
        (number, line)
        for number, line in enumerate(plain_numbers(text).split("\n"), 1)
        if re.search(r"[^\s,;\"']", line) and not _COMMENT.match(line)
    ]
    if not lines:
        return Table(np.zeros((0, 0)), None)
    titles, lines = _split_titles(lines[bool(declared) :])
    separator = declared[1] if declared else _separator(lines, square, usual_mark)
    header, cells = _cells(titles[-1:], separator), _cells(lines, separator)
    rows = _without_thousands(_without_labels(header, cells), separator)
    mark = _decimal_mark(rows, separator, usual_mark)
    matrix = _numbers(rows)
    _refuse_numbered_columns(rows, square)
    # Separators at the end of every line are only padding, unless a title or the shape calls for a column.
    titled = len(header[0][1]) - len(cells[0][1]) if header else 0
    lacking = len(matrix) - matrix.shape[1] if square else titled
    if lacking > 0 and separator != " " and all(_padding(line, separator) >= lacking for _, line in lines):
        raise ValueError(f"Column {matrix.shape[1] + 1}: {_EMPTY_COLUMN}.")
    return Table(matrix, mark or ({",": ".", ";": ","}.get(separator) if matrix.shape[1] > 1 else None))


def _split_titles(lines: list[Line]) -> tuple[list[Line], list[Line]]:
    """The lines above the first row of numbers, and the rest. If every row has a label, it is cut off."""
    unlabelled = (
        (number, re.sub(r'^\s*("[^"]*"|[^,;\t]*(?=[,;\t])|\S*)', "", line)) for number, line in lines
    )
    for view in (lines, unlabelled):
        candidates = list(view)
        for start, (_, line) in enumerate(candidates):
            if _STARTS_WITH_NUMBER.match(line):
                return candidates[:start], candidates[start:]
    raise ValueError("The file is text with no rows of numbers, so it holds no matrix.")


def _separator(lines: list[Line], square: bool, usual_mark: Callable[[], str | None]) -> str:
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
        return " " if _has_decimal_commas(lines, square, usual_mark) else ","
    return ","


def _has_decimal_commas(lines: list[Line], square: bool, usual_mark: Callable[[], str | None]) -> bool:
    """Whether lines such as "1,5" are one column of decimals and not two of whole numbers."""
    tails = [line.strip().partition(",")[2] for _, line in lines]
    whole = "0" in tails  # a spreadsheet writes one as "1", not "1,0"
    if square:
        return len(lines) == 1
    if any(re.match(r"0\d", tail) for tail in tails) or ("" in tails and not whole):
        return True
    number, line = next(line for line, tail in zip(lines, tails, strict=True) if tail)
    doubt = (
        f"Line {number}, {line.strip()!r}, is ambiguous: two columns, or one number with a decimal comma. "
        "Add a first line 'sep=,' for two columns or 'sep=;' for one."
    )
    mark = usual_mark()
    if mark is None or (mark == "," and whole):
        raise ValueError(doubt)
    if mark == "." and not whole and len(lines) > 1:
        warnings.warn(f"{doubt} It is read as two, to match the model's other files.", stacklevel=1)
    return mark == ","


def _cells(lines: list[Line], separator: str) -> list[Row]:
    rows = []
    for number, line in lines:
        try:
            quoted = separator != " " and '"' in line
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if quoted else None
        except csv.Error as error:
            raise ValueError(f"Line {number} is not a row of numbers: {error}.") from None
        cells = cells or (re.findall(r"[^ \t]+", line) if separator == " " else line.split(separator))
        cells = [cell.strip().strip("\"'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _padding(line: str, separator: str) -> int:
    """The number of empty cells at the end of `line`."""
    return line[len(line.rstrip(separator + ' "')) :].count(separator)


def _without_labels(header: list[Row], rows: list[Row]) -> list[Row]:
    """`rows` without empty margins, and without a first column that the header shows to count the rows."""
    first = rows[0][1]
    if len(rows) > 1 and first == ["", *map(str, range(len(first) - 1))] and rows[1][1][:1] == ["0"]:
        header, rows = rows[:1], rows[1:]  # pandas numbers the rows and columns
    for number, cells in header:
        if not len(cells) == len(rows[0][1]) > 1:
            continue
        labels = [row[:1] for _, row in rows]
        counted = any(labels == [[str(start + k)] for k in range(len(rows))] for start in (0, 1))
        if counted and _INDEX_TITLE.fullmatch(cells[0]):
            rows = [(line, row[1:]) for line, row in rows]
        elif all(map(_STARTS_WITH_NUMBER.fullmatch, cells[1:])):
            raise ValueError(f"Line {number} is a row of numbers but for {cells[0]!r}. Correct or delete it.")
    margin = min(next((k for k, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    return [(number, cells[margin:]) for number, cells in rows]


def _without_thousands(rows: list[Row], separator: str) -> list[Row]:
    """`rows` without the thousands separators that cannot be decimal marks."""
    cells = {cell for _, row in rows for cell in row}
    grouped = {cell: found[1] for cell in cells if (found := _GROUPED.fullmatch(cell))}
    decimal = {m for cell in cells for m in ".," if m in cell and grouped.get(cell) != m}
    decimal |= {_OTHER_MARK[m] for cell, m in grouped.items() if m in ".," and cell.count(m) > 1}
    sure = {"'"} | (set() if separator == " " else set(" \xa0\u202f"))
    sure |= {_OTHER_MARK[decimal.pop()]} if len(decimal) == 1 else set()
    plain = {cell: cell.replace(mark, "") for cell, mark in grouped.items() if mark in sure}
    return [(number, [plain.get(cell, cell) for cell in row]) for number, row in rows]


def _decimal_mark(rows: list[Row], separator: str, usual_mark: Callable[[], str | None]) -> str | None:
    examples = {
        mark: found
        for mark in ".,"
        if (found := next(((n, cell) for n, cells in rows for cell in cells if mark in cell), None))
    }
    if len(examples) == 2:
        raise ValueError(
            "The numbers have both points and commas: "
            + " and ".join(dict.fromkeys(f"{cell!r} in line {number}" for number, cell in examples.values()))
            + ". Save them with one decimal mark and no thousands separators."
        )
    for mark, (number, cell) in examples.items():
        unusual = (mark == ",") != (separator == ";")
        marked = (cell for _, cells in rows for cell in cells if mark in cell)
        if not all(map(_THOUSANDS.fullmatch, marked)):
            return mark
        if (usual_mark() or (mark, None)[unusual]) != mark:
            raise ValueError(
                f"{cell!r} in line {number} is ambiguous: {mark!r} may mark decimals or thousands. Save the "
                "numbers with no thousands separators, or with more than three decimals."
            )
    return None


def _numbers(rows: list[Row]) -> np.ndarray:
    top, first = rows[0]
    values = []
    for number, cells in rows:
        row = np.empty(len(cells))
        for column, cell in enumerate(cells):
            try:
                row[column] = float(cell.replace(",", "."))
            except ValueError:
                cause = f"{cell[:40]!r} is not a number" if cell else "the cell is empty. Write 0 for zero"
                if len(rows) > 1 and not any(any(other[column : column + 1]) for _, other in rows):
                    cause = _EMPTY_COLUMN
                raise ValueError(f"Line {number}, column {column + 1}: {cause}.") from None
        if len(cells) != len(first):
            raise ValueError(
                f"Line {number} has {len(cells)} numbers, but line {top} has {len(first)}. "
                "The file is truncated, or cells are empty."
            )
        values.append(row)
    return np.array(values)


def _refuse_numbered_columns(rows: list[Row], square: bool) -> None:
    number, first = rows[0]
    spare_row = len(rows) == len(first) + 1 if square else len(rows) > 1 and len(first) > 2
    if spare_row and first == [str(k) for k in range(len(first))]:
        raise ValueError(
            f"Line {number} counts 0, 1, 2, ..., so it may be a header or a row of the matrix. Delete it if "
            "it is a header, or write its first number as 0e0."
        )
