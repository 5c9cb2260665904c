"""How the time of `reduce` grows with the size of a descriptor model.

python benchmarks/scaling.py
"""

import statistics
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse
from common import print_header, print_machine, print_row

import tlmor_jax as tl

RUNS = 3


def chain(masses: int) -> tl.LTI:
    """A damped chain on an elastic bed, with a rigid bar from its first mass to its last: index 3.

    The force is on the first mass, and the outputs are the positions of the second and the last but one.
    """
    unit = scipy.sparse.eye_array(masses)
    K = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(masses, masses))
    bar = scipy.sparse.coo_array(([1.0, -1], ([0, 0], [0, masses - 1])))
    A = scipy.sparse.block_array([[None, unit, None], [-K, -0.1 * K, -bar.T], [bar, None, None]])
    B, C = np.zeros(2 * masses + 1), np.zeros((2, 2 * masses + 1))
    B[masses] = C[0, 1] = C[1, masses - 2] = 1
    return tl.LTI(A, B, C, E=scipy.sparse.diags_array(np.r_[np.ones(2 * masses), 0]))


CASES = (
    ("constrained chain", chain, (500, 5_000, 50_000), 10, 20.0),
    ("Stokes flow", tl.examples.flow, (19, 58, 183), 10, 1.0),
)
"""Each model, with sizes that give about 1000, 10 000 and 100 000 states, a reduced order and a horizon."""


def measure(
    build: Callable[[int], tl.LTI], size: int, order: int, horizon: float
) -> tuple[int, float, float]:
    """The states, the error and the median time. Each run has a new model, which remembers no factors."""
    seconds = []
    for _ in range(RUNS):
        fom = build(size)
        start = time.perf_counter()
        result = tl.reduce(fom, order, horizon=horizon)
        seconds.append(time.perf_counter() - start)
    return fom.order, result.relative_error, statistics.median(seconds)


def main() -> None:
    print_machine()
    columns = "model", "states", "relative error", "seconds", "times the row above"
    print_header(f"`reduce`, the median of {RUNS} warm calls", *columns)
    for name, build, sizes, order, horizon in CASES:
        tl.reduce(build(sizes[0]), order, horizon=horizon)
        before = None
        for size in sizes:
            states, error, seconds = measure(build, size, order, horizon)
            print_row(
                [name, states, f"{error:.3e}", f"{seconds:.1f}", f"{seconds / before:.1f}" if before else ""]
            )
            before = seconds


if __name__ == "__main__":
    main()
