"""The gradient in every conductance of a plate, beside an adjoint of implicit time stepping.

    python benchmarks/design.py [--alone] [POINTS ...]

The plate has POINTS² states, by default 100², 200² and 316², and a random conductance on each edge.
A heater is switched on, and the loss is the sum of the squared temperatures of a sensor at 20 times.

The peer is Crank–Nicolson with two half steps of backward Euler at the start, which damp the stiff modes.
One factorisation by SciPy serves all its steps, forwards and backwards. It takes about the fewest steps that
bring its gradient within 1e-3 of ours, and then within 1e-5, which is the tolerance of ours. Only that run is
timed. Its gradient converges to ours at second order, or the search for the number of steps fails.

Our time is that of a compiled `value_and_grad`, on conductances that it has not seen. The peak memory is that
of a process of its own for each size, before the peer runs. `--alone` leaves the peer out.
"""

import argparse
import math
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from common import print_header, print_machine, print_row
from jax.experimental.sparse import BCOO

import tlmor_jax as tl

HORIZON = 0.5

READINGS = 20

ACCURACIES = 1e-3, 1e-5

MAX_TRIES = 5
"""The most numbers of steps that are tried for one accuracy."""


class Plate:
    """x' = −Gᵀ diag(k) G x + b u, y = c x, on a square whose edge is held at zero."""

    def __init__(self, points: int) -> None:
        I, x = scipy.sparse.eye_array(points), np.arange(1, points + 1) / (points + 1)
        d = scipy.sparse.diags_array([1.0, -1], offsets=[0, -1], shape=(points + 1, points)) * (points + 1)
        self.G = scipy.sparse.vstack([scipy.sparse.kron(d, I, "csr"), scipy.sparse.kron(I, d, "csr")])
        self.b = 1.0 * np.outer(abs(x - 0.3) < 0.1, abs(x - 0.3) < 0.1).ravel()
        self.c = np.outer(abs(x - 0.7) < 0.1, abs(x - 0.6) < 0.1).ravel() / points**2
        self.times = HORIZON * np.arange(1, READINGS + 1) / READINGS
        self._places = np.column_stack(self.A(np.ones(self.G.shape[0])).tocoo().coords)
        by_node = self.G.T.tocsr()
        self._terms = (by_node[self._places[:, 0]] * by_node[self._places[:, 1]]).tocoo()  # place × edge

    def A(self, k: np.ndarray) -> scipy.sparse.sparray:
        return -self.G.T @ scipy.sparse.diags_array(k) @ self.G

    def loss(self, k: Any) -> Any:
        """The loss by this package, for conductances that may be traced."""
        terms = self._terms
        if isinstance(k, np.ndarray):
            A = self.A(k)
        else:
            A = BCOO((-terms.data * k[terms.col], self._places[terms.row]), shape=(len(self.b),) * 2)
        return (tl.step(tl.LTI(A, self.b, self.c), self.times) ** 2).sum()

    def stepped_gradient(self, k: np.ndarray, steps: int) -> np.ndarray:
        """The peer's gradient, with this number of `steps` between two readings."""
        A, h = self.A(k), HORIZON / (READINGS * steps)
        implicit = scipy.sparse.csc_array(scipy.sparse.eye_array(len(self.b)) - h / 2 * A)
        solve = scipy.sparse.linalg.splu(implicit, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
        # A half step of backward Euler ends at z = solve(x + h b / 2), and one of Crank–Nicolson at 2z − x.
        stretches = [1, 1] + [2] * (READINGS * steps - 1)
        x, midpoints, readings = 0 * self.b, [], []
        for stretch in stretches:
            midpoints.append(solve(x + h / 2 * self.b))
            x = x + stretch * (midpoints[-1] - x)
            readings.append(self.c @ x)
        adjoint, gradient = 0 * x, 0 * k
        for j in reversed(range(len(stretches))):
            if j and j % steps == 0:
                adjoint = adjoint + 2 * readings[j] * self.c
            solved = solve(stretches[j] * adjoint)  # the matrix is symmetric
            gradient -= h / 2 * (self.G @ solved) * (self.G @ midpoints[j])
            adjoint = solved + (1 - stretches[j]) * adjoint
        return gradient


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    value = jax.block_until_ready(call(*arguments))
    return time.perf_counter() - start, value


def peer(plate: Plate, k: np.ndarray, ours: np.ndarray, accuracy: float) -> tuple[float, int]:
    """The seconds and the steps in which the peer's gradient comes within `accuracy` of `ours`."""
    steps = 1
    for _ in range(MAX_TRIES):
        seconds, gradient = timed(plate.stepped_gradient, k, steps)
        gap = np.linalg.norm(gradient - ours) / np.linalg.norm(ours)
        if gap <= accuracy:
            return seconds, READINGS * steps
        steps = math.ceil(steps * math.sqrt(gap / accuracy))
    raise RuntimeError(f"The peer's gradient is still {gap:.0e} from ours.")


def measure(points: int, alone: bool) -> list[object]:
    """The cells of one row."""
    jax.config.update("jax_enable_x64", True)
    plate = Plate(points)
    other, k = 0.1 * np.exp(0.3 * np.random.default_rng(0).standard_normal((2, plate.G.shape[0])))
    ordinary, _ = timed(plate.loss, k)
    value_and_grad = jax.jit(jax.value_and_grad(plate.loss))
    timed(value_and_grad, other)
    ours, (_, gradient) = timed(value_and_grad, k)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cells: list[object] = [points**2, f"{ordinary:.3g}", f"{ours:.3g}", f"{peak:.1f}"]
    for accuracy in () if alone else ACCURACIES:
        seconds, steps = peer(plate, k, np.asarray(gradient), accuracy)
        cells.append(f"{seconds / ours:.1f} ({steps} steps)")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("points", nargs="*", type=int, default=[100, 200, 316], help="on a side of the plate")
    parser.add_argument("--alone", action="store_true", help="leave the peer out")
    arguments = parser.parse_args()
    print_machine()
    ratios = [] if arguments.alone else [f"peer / ours at {accuracy:.0e}" for accuracy in ACCURACIES]
    columns = "states", "ordinary call, s", "value and gradient, s", "peak, GiB", *ratios
    print_header("The gradient in every conductance", *columns)
    for points in arguments.points:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print_row(process.submit(measure, points, arguments.alone).result())


if __name__ == "__main__":
    main()
