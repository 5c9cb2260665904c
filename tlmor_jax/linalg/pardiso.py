"""Supernodal factors from PARDISO, which the extra `solvers` brings.

Its wheel holds a sequential build, which gives the same bits on every run and starts no threads.
"""

import functools
import importlib
import platform
import re
import sys
import threading
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.linalg.superlu import out_of_memory

MIN_ENTRIES = 200_000
"""With fewer entries even a three-dimensional mesh fills in so little that SuperLU is about as quick."""

HEAVY_FILL = 2e7, 300
"""Factors with so many entries in all and a row take SuperLU seconds. A plane mesh has under 150 a row."""

HAS_WHEEL = sys.platform in ("linux", "win32") and platform.machine() in ("x86_64", "AMD64")

# Places in PARDISO's `iparm`, counted from 0
_ORDERING, _PERTURBATION, _SCALING, _MATCHING, _PERTURBED = 1, 9, 10, 12, 13
_PERMANENT_KIB, _FACTOR_KIB, _ENTRIES, _PIVOTING, _POSITIVE = 15, 16, 17, 20, 21
_METIS = 2
_MATRIX_TYPES = {("f", False): 11, ("f", True): -2, ("c", False): 13, ("c", True): 6}  # by kind and symmetry
_NO_MEMORY = re.compile(r"memory|alloc|-[29]\b", re.IGNORECASE)


@functools.cache
def library() -> Any:
    """The wrapper of PARDISO, or None if it is not installed."""
    try:
        return importlib.import_module("pymklpardiso")
    except ImportError:
        return None


def hint_if_slow(entries: int, order: int) -> None:
    """Point to the extra, once, if SuperLU's factors have filled in heavily and this machine can run it."""
    if entries > max(HEAVY_FILL[0], HEAVY_FILL[1] * order) and HAS_WHEEL and library() is None:
        _hint()


@functools.cache
def _hint() -> None:
    message = (
        "The sparse factors of this model fill in heavily, as those of a three-dimensional mesh do. The "
        "extra 'solvers' finds them several times as fast, in less memory: "
        'run pip install ".[solvers]" in a clone of tlmor_jax.'
    )
    warnings.warn(message, stacklevel=2)


class Supernodal:
    """The factors of a sparse matrix. Tiny pivots are perturbed, so the caller must try a solve."""

    def __init__(self, solver: Any, symmetric: bool) -> None:
        self._solver, self._lock = solver, threading.Lock()
        report = solver.get_iparm()
        self.nbytes = 1024 * (report[_PERMANENT_KIB] + report[_FACTOR_KIB])
        self.entries = report[_ENTRIES] * (2 if symmetric else 1)
        self.is_definite = symmetric and report[_POSITIVE] == solver.n and not report[_PERTURBED]

    def solve(self, R: np.ndarray) -> np.ndarray:
        """M⁻¹R."""
        if not R.size:
            return R.copy()
        with self._lock:
            return self._solver.solve(R)


def suits(M: Matrix) -> bool:
    """Whether the extra is installed, and the sparse matrix large enough to gain by it."""
    return M.nnz >= MIN_ENTRIES and library() is not None


def supernodal(M: Matrix, symmetric: bool) -> Supernodal | None:
    """The factors, or None if M seems singular or PARDISO fails for another cause than lack of memory."""
    entries = scipy.sparse.coo_array(scipy.sparse.triu(M) if symmetric else M)
    diagonal = np.arange(M.shape[0])  # it must be stored, even where it is zero
    places = tuple(np.r_[index, diagonal] for index in entries.coords)
    stored = scipy.sparse.csr_array((np.r_[entries.data, 0 * diagonal], places), M.shape)
    # With a positive diagonal, pivots need no matching, and only those below 1e-30 are perturbed
    matched = int(not (symmetric and (M.diagonal().real > 0).all()))
    options = {
        _ORDERING: _METIS,
        _PERTURBATION: 8 if matched else 30,
        _ENTRIES: -1,  # asks for their number
        _PIVOTING: 1,
        _SCALING: matched,
        _MATCHING: matched,
    }
    try:
        solver = library().PardisoSolver(stored, _MATRIX_TYPES[M.dtype.kind, symmetric], options)
    except (RuntimeError, MemoryError) as error:
        if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
            raise out_of_memory(M.shape[0], "PARDISO") from error
        return None
    return Supernodal(solver, symmetric) if matched or not solver.get_iparm()[_PERTURBED] else None
