"""Printing that cannot fail, on a console with few characters or into a pipe that has been closed."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO


def show(text: str, stream: TextIO | None = None, end: str = "\n") -> None:
    """Print `text` at once, by default on standard output.

    If the reader has gone, as after `tlmor … | head`, this and all later output is discarded. The command
    then still writes its files, and ends with its usual status.
    """
    stream = stream or sys.stdout
    try:
        print(text, end=end, file=stream, flush=True)
    except BrokenPipeError:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def report(text: str) -> None:
    """Print a warning, an error or a notice on standard error, after the command's name."""
    show(f"tlmor: {text}", sys.stderr)


@contextlib.contextmanager
def safe_output() -> Iterator[None]:
    """In this context, a character that the console cannot encode is printed as an escape, like \\u6a21."""
    streams = {s: s.errors for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)}
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, errors in streams.items():
            with contextlib.suppress(OSError):  # the disk may be full
                show("", stream, end="")  # argparse leaves its help in the buffer
                stream.reconfigure(errors=errors)
