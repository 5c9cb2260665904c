"""Telling a file's format from its first bytes, whatever its name says."""

import gzip
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from tlmor_jax.io import abaqus, harwell_boeing, matlab, matrix_market, npz, text
from tlmor_jax.io.variables import UNNAMED, Variables, damaged

_HEAD_BYTES = 4096
"""The length of the start of a file from which its format is told."""

_ZIP_SIGNATURE = re.compile(rb"PK[\x00-\x08]")
"""The start of a zip archive, such as a .npz file. The third byte tells it from text that starts with PK."""

_NPY_SIGNATURE = b"\x93NUMPY"
"""The start of a .npy file."""


def read_file(
    path: Path, square: bool = False, usual_mark: Callable[[], str | None] = lambda: None
) -> Variables:
    """The variables in a file of any format. The other arguments are those of `text.read`."""
    head = _read_bytes(path, _HEAD_BYTES)
    if not head:
        raise ValueError("The file is empty.")
    if _ZIP_SIGNATURE.match(head):
        return npz.read(_read_bytes(path))
    if head.startswith(_NPY_SIGNATURE):
        return npz.read_npy(_read_bytes(path))
    if version := matlab.version(head):
        return matlab.decode(path) if version == "7.3" else matlab.read(_read_bytes(path))
    if head.startswith(b"MATLAB ") and b"MAT-file" in head[:20]:
        raise damaged("its header is incomplete")
    if head.startswith((b"# Created by Octave", b"# name: ", b"Octave-1-", b"\x89HDF")):
        raise ValueError("The file is in Octave's own format or plain HDF5. Write it with save -v7.")
    contents = read_text(path)
    if contents is None:
        raise ValueError("The file is not a MATLAB, NumPy, Matrix Market or text file, or it is damaged.")
    if matrix_market.BANNER.match(contents):
        return {UNNAMED: matrix_market.read(contents)}
    if header := harwell_boeing.HEADER.match(contents):
        return {UNNAMED: harwell_boeing.read(contents, header)}
    if ".mtx" in path.suffixes[-2:]:  # as a table, its sizes and indices would pass for entries
        if explanation := abaqus.explanation(contents):
            raise ValueError(explanation)
        raise damaged("it does not start with %%MatrixMarket")
    return {UNNAMED: text.read(contents, square, usual_mark).matrix}


def is_text(path: Path) -> bool:
    """Whether the file starts like text."""
    return _head_as_text(path) is not None


def may_be_table(path: Path) -> bool:
    """Whether the file is text in no format that is made for matrices, so that it could hold samples."""
    try:
        head = _head_as_text(path)
    except (ValueError, OSError):
        return False
    if not head or ".mtx" in path.suffixes[-2:]:
        return False
    return not (matrix_market.BANNER.match(head) or harwell_boeing.HEADER.match(head))


def _head_as_text(path: Path) -> str | None:
    """The start of the file as text, or None if the file is binary."""
    head = _read_bytes(path, _HEAD_BYTES)
    if _ZIP_SIGNATURE.match(head) or head.startswith(_NPY_SIGNATURE) or matlab.version(head):
        return None
    return text.decode(head)


def read_text(path: Path, max_bytes: int | None = None) -> str | None:
    """The file's text, or None if it is not text. More than `max_bytes`, once unpacked, are refused."""
    if not is_text(path):
        return None
    data = _read_bytes(path, -1 if max_bytes is None else max_bytes + 1)
    if max_bytes is not None and len(data) > max_bytes:
        raise ValueError(f"The file is past the limit of {max_bytes / 1e6:g} MB. Keep fewer rows or columns.")
    return text.decode(data)


def read_comments(path: Path) -> str:
    """The comments at the top of a Matrix Market file. Any other file, or a damaged one, has none."""
    try:
        if not matrix_market.BANNER.match(_head_as_text(path) or ""):
            return ""
        return re.split(r"\n[ \t]*\d", read_text(path) or "", maxsplit=1)[0]
    except (ValueError, OSError):  # the fault is reported when the matrix is read
        return ""


def _read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all for -1. A gzip file is unpacked."""
    if not path.is_file():
        raise ValueError("This is not a regular file.")
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            return file.read(count)
        try:
            return gzip.GzipFile(fileobj=file).read(count)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise damaged(error) from None
