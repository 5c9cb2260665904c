"""The folder of finished programs. Loading one runs its code, so only the user may be able to write there.

A file is a checksum and then the compressed content. It appears whole, by renaming, so processes share the
folder with no lock.
"""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import tempfile
import zlib
from pathlib import Path

from tlmor_jax.runtime import warn
from tlmor_jax.runtime.settings import is_turned_off, is_turned_on

MAX_BYTES = 256 * 2**20
"""The size of the folder: about a thousand programs. Those that have gone unused longest make way."""

SUFFIX = ".program"
"""No other file is ever deleted, in case the folder is used for something else too."""

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # no modes to read: the folder inherits the access list of the user's profile
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _say_once(problem: str) -> None:
    warn(f"Compiled programs are not kept, so each process compiles them again: {problem}", UserWarning)


def folder() -> Path | None:
    """The cache's folder, made if need be. None if it is turned off, cannot be made or is not private.

    A warning says so if it is not private, or if the user has named it and it cannot be made.
    """
    if is_turned_off("TLMOR_CACHE"):
        return None
    chosen = "" if is_turned_on("TLMOR_CACHE") else os.environ.get("TLMOR_CACHE", "").strip()
    try:
        caches = os.environ.get("XDG_CACHE_HOME")
        path = Path(chosen).expanduser() if chosen else Path(caches or Path.home() / ".cache", "tlmor_jax")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except (OSError, RuntimeError) as error:  # the second if there is no home
        if chosen:
            _say_once(f"the folder that TLMOR_CACHE names cannot be made ({error}).")
        return None
    _say_once(
        f"other users can write to {path}, and a program is code. Run chmod go-w on that folder, or set "
        "TLMOR_CACHE to a folder of your own, or to off."
    )
    return None


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _open_plainly(path: str, flags: int) -> int:
    """Follow no link, and wait for no pipe."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0))


def read(key: str) -> bytes | None:
    """What was written under `key`, if it is there, whole and the user's own."""
    if (place := folder()) is None:
        return None
    path = place / (key + SUFFIX)
    try:
        with open(path, "rb", opener=_open_plainly) as file:
            status = os.fstat(file.fileno())  # of the open file, which nobody can swap for another
            if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
                return None
            checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, packed):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return zlib.decompress(packed)


def _trim(place: Path) -> None:
    files = []
    for path in place.glob("*" + SUFFIX):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def write(key: str, content: bytes) -> None:
    """Keep `content` under `key`, if the folder allows it."""
    if (place := folder()) is None:
        return
    packed = zlib.compress(content, level=1)
    with contextlib.suppress(OSError):
        handle, name = tempfile.mkstemp(SUFFIX, "unfinished-", place)  # trimmed in time, if this process dies
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, packed) + packed)
            Path(name).replace(place / (key + SUFFIX))
        finally:
            Path(name).unlink(missing_ok=True)
        _trim(place)
