"""BLAS on one thread while a call runs.

NumPy, SciPy and XLA each keep a pool of threads that spin while idle. On matrices of a few hundred rows they
starve each other, which costs up to a factor of ten. Some libraries have one limit for the whole process, as
the OpenBLAS in NumPy's wheels has. Others have one for each thread that calls them, as MKL has.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_lock = threading.RLock()


def _is_shared(library: ThreadpoolController) -> bool:
    """Whether another thread sees the limits that this one sets. That depends on versions, so it is tried."""
    (pool,), seen = library.lib_controllers, []
    for limit in 1, 2:
        with library.limit(limits=limit):
            reader = threading.Thread(target=lambda: seen.append(pool.num_threads))
            reader.start()
            reader.join()
            if seen[-1] != pool.num_threads:
                return False
    return True


@functools.cache
def _libraries() -> dict[bool, ThreadpoolController]:
    """The loaded BLAS libraries, by whether all threads share their limit."""
    blas = ThreadpoolController().select(user_api="blas")
    shared = {pool.filepath: _is_shared(blas.select(filepath=pool.filepath)) for pool in blas.lib_controllers}
    return {
        kind: blas.select(filepath=[path for path in shared if shared[path] == kind])
        for kind in (True, False)
    }


class _SharedLimit:
    """The first call to begin takes the process's threads, and the last to end returns them.

    While a thread is inside one of threadpoolctl's `with` blocks, no other may set such a limit. So each
    block here ends at once.
    """

    def __init__(self) -> None:
        self._calls = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with _lock:
            if not self._calls:
                self._limit = _libraries()[True].limit(limits=1)
                with _libraries()[True].limit(limits=1):
                    pass  # goes back to one thread, and lets go
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with _lock:
            self._calls -= 1
            if not self._calls:
                with self._limit:
                    pass  # goes back to the user's threads, and lets go


process_limit = _SharedLimit()
"""Limits the libraries whose limit all threads share. Its blocks may nest, and overlap in threads."""


@contextlib.contextmanager
def thread_limit() -> Iterator[None]:
    """Limit, for the calling thread, the libraries that have a limit for each thread."""
    with _lock:
        libraries = _libraries()[False]
    limit = libraries.limit(limits=1)  # not as a `with` block, which would hold on to the shared ones too
    try:
        yield
    finally:
        limit.restore_original_limits()
