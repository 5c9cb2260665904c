"""`load_samples`: from text tables to `Samples`."""

import contextlib
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tlmor_jax.io import formats
from tlmor_jax.io.columns import Pick, doubt_of_copies, doubt_of_time, repeated_times, responses, time_copies
from tlmor_jax.io.headers import PICK_TIME, is_time
from tlmor_jax.io.listing import listed
from tlmor_jax.io.reading import as_path
from tlmor_jax.io.signal_names import SignalNames, row_names, signal_names
from tlmor_jax.io.table import Table, read_table
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import as_criterion
from tlmor_jax.models import records
from tlmor_jax.models.samples import Samples
from tlmor_jax.runtime import warn
from tlmor_jax.runtime.arguments import as_count, as_number

File = str | os.PathLike[str]
Columns = str | int | Iterable[str | int] | None

MAX_TABLE_BYTES = 200_000_000
"""The largest file that is read. Its cells take 10 to 20 times as much memory until they are numbers."""

FILE_TIME_TOLERANCE = 1e-6
"""The relative difference up to which two files' times agree, as when one is printed with seven digits."""


class _Record(NamedTuple):
    """The part of one file that is used.

    Attributes:
        rows, columns: Which of the table's rows are used, and which of its columns are the responses.
        values: Of the shape time × response, with NaN for a cell that holds no number.
        doubts: The warnings about the choice of columns.
    """

    path: Path
    table: Table
    rows: np.ndarray
    columns: list[int]
    times: np.ndarray
    values: np.ndarray
    doubts: list[str]

    @property
    def names(self) -> list[str]:
        """The names of the responses."""
        return [self.table.names[column] for column in self.columns]

    def line(self, row: int) -> int:
        """The number of the file's line that holds this row."""
        return self.table.lines[self.rows[row]][0]


def load_samples(
    path: File | Sequence[File] | Sequence[Sequence[File]],
    kind: str,
    *,
    time: str | int | None = None,
    columns: Columns = None,
    inputs: int = 1,
    start: float | None = None,
    weights: Matrix | str | None = None,
    baseline: Matrix | str | None = None,
    amplitude: Matrix = 1,
    dt: float | None = None,
    input_names: Iterable[str] | None = None,
    output_names: Iterable[str] | None = None,
) -> Samples:
    """Read an impulse or step response from a text table with a row for each time.

    Commas, semicolons, tabs or blanks separate the columns, and the decimal mark is a point or a comma.
    Titles, comments, a row of units and footers are passed over. A file may have up to 200 MB.

    Args:
        path: A file. Or a list with a file for each input, or a list of lists of files, [input][output].
            Their times must agree.
        kind: "impulse" or "step".
        time: The column of times, by name or by number. Numbers count the file's columns from 0, and a name
            may leave out its unit in brackets. By default the times come first, or after row numbers that
            the header shows, and are column 0. A warning then says if they seem to be somewhere else.
        columns: The responses to read from each file, by name or by number: one, or a list. Other columns may
            hold anything. The default is all, but for labels and row numbers that stand before the times.
        inputs: The number m of inputs in one file. The first m responses are the first output's, and so on.
        start: Drop the rows before this time, and only then take the baseline. Times are not shifted.
        weights: "linear", the default, "log" to count each decade alike, or a number for each row.
            A row of weight 0 may have empty cells.
        baseline: What to take off the values: a number, one for each channel, or "first" for the first row.
        amplitude: The size of the input that was applied, or one for each input. It divides the values.
        dt: The sample time of a discrete-time system.
        input_names: A name for each input. By default they come from the names of the columns, if those are
            pairs such as "chip.heater", or else from the names of the files.
        output_names: A name for each output. By default they come from the names of the columns.

    Raises:
        FileNotFoundError: A file does not exist.
        ValueError: A cell that is used holds no number, or the times are out of order. The message names the
            file and its line.

    Example:
        >>> import pathlib, tempfile, tlmor_jax as tl
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "test.csv")
        ...     _ = file.write_text("time;chip;power\\n0;20;2\\n1;26,5;2\\n2;28;2\\n")
        ...     curve = tl.load_samples(file, "step", columns="chip", baseline="first", amplitude=2)
        >>> curve.output_names, curve.values[:, 0, 0]
        (('chip',), array([0.  , 3.25, 4.  ]))
    """
    as_criterion(kind, "kind")
    files = _as_files(path)
    inputs = as_count("inputs", inputs)
    time = None if time is None else _as_pick("time", time)
    if isinstance(time, str) and time.isdecimal():  # as a name, it would make a header of a row
        raise ValueError(f"time is the text {time!r}. Give a column's number without quotes.")
    picks = _as_picks(columns)
    several = sum(map(len, files)) > 1
    if several and inputs not in (1, len(files)):
        raise ValueError(f"inputs={inputs} contradicts the files, which are for {len(files)}. Leave it out.")
    earliest = -math.inf if start is None else as_number("start", start)
    found = [[_read(file, time, picks, earliest) for file in of_input] for of_input in files]
    if several:
        found = [[_each_time_once(record) for record in of_input] for of_input in found]
    every = [record for of_input in found for record in of_input]
    values, names = _join(found) if several else _split_by_input(every[0], inputs)
    with _naming_lines(*every):
        samples = Samples(
            every[0].times,
            values,
            kind,
            weights=weights,
            baseline=baseline,
            amplitude=amplitude,
            dt=dt,
            input_names=names.inputs if input_names is None else input_names,
            output_names=names.outputs if output_names is None else output_names,
        )
    _warn_of_doubts(every)
    return samples


def _warn_of_doubts(files: list[_Record]) -> None:
    """Issue one warning for each doubt, with the files that raise it."""
    paths: dict[str, list[str]] = {}
    for record in files:
        for doubt in record.doubts:
            paths.setdefault(doubt, []).append(str(record.path))
    for doubt, doubted in paths.items():
        warn(f"{listed(doubted)}: {doubt}", UserWarning)


def _as_files(path: object) -> list[list[Path]]:
    """The user's `path` as a list of lists, [input][output]."""

    def as_list(item: object) -> Sequence[object]:
        return item if isinstance(item, list | tuple) and item else [item]

    return [[as_path(file) for file in as_list(of_input)] for of_input in as_list(path)]


def _as_pick(name: str, pick: object) -> Pick:
    """A column's name or number from the user. `name` is what errors call it."""
    return pick.strip() if isinstance(pick, str) else as_count(name, pick, 0)


def _as_picks(columns: Columns) -> list[Pick] | None:
    """The user's `columns` as a list of names and numbers."""
    if columns is None:
        return None
    picks = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not picks:
        raise ValueError("columns is empty. Name a response, or leave it out to read all.")
    return [_as_pick("A number in columns", pick) for pick in picks]


def _read(path: Path, time: Pick | None, picks: list[Pick] | None, start: float) -> _Record:
    """The picked columns of one file, from the time `start` on. Errors name the file."""
    path.stat()  # which raises FileNotFoundError
    try:
        text = formats.read_text(path, MAX_TABLE_BYTES)
        if text is None:
            raise ValueError("The file is not text. Save the table as CSV, or build Samples in Python.")
        record = _record(path, read_table(text, time), picks)
        return _from_time(record if time is None else record._replace(doubts=[]), start)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except OSError as error:
        raise ValueError(f"{path}: Cannot read it: {error.strerror}.") from None


def _record(path: Path, table: Table, picks: list[Pick] | None) -> _Record:
    """The times and the responses in all rows of `table`."""
    read = responses(table, picks)
    numbers = table.numbers([table.time, *read])
    times, values = numbers[:, 0], numbers[:, 1:]
    copies = [] if picks else time_copies(read, times, values)
    others = sorted(set(read) - set(copies))
    left_out = repeated_times(table, read, copies)
    doubts = filter(None, [doubt_of_time(table, others, times), doubt_of_copies(table, copies, left_out)])
    is_kept = ~np.isin(read, left_out)
    kept = np.compress(is_kept, read).tolist()
    return _Record(path, table, np.arange(len(times)), kept, times, values[:, is_kept], list(doubts))


def _from_time(record: _Record, start: float) -> _Record:
    """`record` from the time `start` on. An early time further down stays, to be refused later."""
    early = record.times < start
    if early.all() or math.isnan(start):
        raise ValueError(f"start={start:g} leaves no rows: the last time is {record.times[-1]:g}.")
    return _with_rows(record, slice(int(early.argmin()), None))


def _with_rows(record: _Record, kept: slice | np.ndarray) -> _Record:
    """`record` with only these of its rows."""
    return record._replace(rows=record.rows[kept], times=record.times[kept], values=record.values[kept])


@contextlib.contextmanager
def _naming_lines(*files: _Record) -> Iterator[None]:
    """A context that turns a `BadSample` into a ValueError which names the sample's file and line."""
    try:
        yield
    except records.BadSample as error:
        row = error.index
        if "NaN" in error.cause:
            for record in files:
                _refuse_gap(record, row)
        record = files[0]
        raise ValueError(
            f"{record.path}: Line {record.line(row)}: {error.cause}{_hint(record, row)}"
        ) from None


def _refuse_gap(record: _Record, row: int) -> None:
    """Raise the error for the first cell of this row that holds no finite number, if there is one."""
    is_finite = np.isfinite([record.times[row], *record.values[row]])
    if not is_finite.all():
        column = [record.table.time, *record.columns][is_finite.argmin()]
        error = record.table.cell_error(record.rows[row], column)
        raise ValueError(" ".join([f"{record.path}: {error}", *record.doubts])) from None


def _hint(record: _Record, row: int) -> str:
    """The arguments that may help where the time in this row is refused, as sentences to append."""
    time = record.times[row]
    step = time - record.times[row - 1] if row else math.inf
    has_choice = len(record.columns) > 1
    hint = ""
    if time < 0:
        hint = " start=0 does that."
    elif step == 0 and has_choice:
        hint = " If a column holds the input, leave it out with columns=."
    if step <= 0 and has_choice and not is_time(record.table.names[record.table.time]):
        hint += f" {PICK_TIME}"
    return hint


def _each_time_once(record: _Record) -> _Record:
    """`record` with its times checked, and repeated ones merged. Gaps in the values wait for the weights."""
    if len(record.times) < 2:
        return record
    with _naming_lines(record):
        times, _, _ = records.checked(record.times, np.nan_to_num(record.values), None, None)
    return _with_rows(record, np.searchsorted(record.times, np.asarray(times)))


def _split_by_input(record: _Record, inputs: int) -> tuple[np.ndarray, SignalNames]:
    """The values of one file as time × output × input, and the signals' names."""
    channels = np.array(record.names)
    if len(channels) % inputs:
        raise ValueError(
            f"{record.path}: inputs={inputs} does not divide the {len(channels)} responses. "
            "Each output needs a column for each input. Pick them with columns=."
        )
    names = signal_names(channels.reshape(-1, inputs))
    if inputs > 1 and not names.outputs and signal_names(channels.reshape(inputs, -1)).inputs:
        warn(
            f"{record.path}: The names of the columns form groups of {len(channels) // inputs}, but with "
            f"inputs={inputs} each {inputs} in a row are one output's. "
            "Check the number, or order them with columns=.",
            UserWarning,
        )
    return record.values.reshape(len(record.times), -1, inputs), names


def _join(found: list[list[_Record]]) -> tuple[np.ndarray, SignalNames]:
    """The values of the files [input][output] as time × output × input, and the signals' names."""
    first = found[0][0]
    headers = [[name for record in of_input for name in record.names] for of_input in found]
    for of_input, header in zip(found, headers, strict=True):
        for record in of_input:
            _require_same_times(first, record)
        if len(header) != len(headers[0]) or (header != headers[0] and sorted(header) == sorted(headers[0])):
            raise ValueError(
                f"{of_input[0].path}: The responses to this input are {listed(map(repr, header))}, but those "
                f"to the first are {listed(map(repr, headers[0]))}. Each input needs the same outputs in the "
                "same order. Pick them with columns=."
            )
    values = np.stack([np.hstack([record.values for record in of_input]) for of_input in found], axis=2)
    stems_by_input = [[record.path.stem for record in of_input for _ in record.names] for of_input in found]
    stems = np.array(stems_by_input).T  # the name of each channel's file, as output × input
    by_column = signal_names(np.array(headers).T)
    by_file = signal_names(stems)
    output_names = by_column.outputs or by_file.outputs
    input_names = by_column.inputs or by_file.inputs or row_names(stems.T)
    return values, SignalNames(output_names, input_names)


def _require_same_times(first: _Record, other: _Record) -> None:
    """Refuse two files whose times differ, and name the first row in which they do."""
    count = min(len(first.times), len(other.times))
    agree = np.isclose(first.times[:count], other.times[:count], rtol=FILE_TIME_TOLERANCE, atol=0)
    row = count if agree.all() else int(agree.argmin())
    if row < max(len(first.times), len(other.times)):
        raise ValueError(
            f"The files' times must agree, but {_describe_row(first, row)} where {_describe_row(other, row)}."
        )


def _describe_row(record: _Record, row: int) -> str:
    """For a message: the time that a file has in this row, or the line where the file ends."""
    if row < len(record.times):
        return f"{record.path} has {record.times[row]:.12g} in line {record.line(row)}"
    return f"{record.path} ends in line {record.line(-1)}"
