"""`reduce_family` beside pyMOR's reduced basis of the same order, a Galerkin projection on POD modes.

    TLMOR_DATA=... python benchmarks/families.py [thruster] [cookie] [anemometer]

With no argument it runs them all. Keep the machine idle. Both methods are judged by the relative L² error of
the step response on [0, T], at `TEST_POINTS` seeded points that neither has seen. All points are Latin
hypercubes, even in the logarithm of each parameter if its bounds are positive.

- The judge uses none of the library. It integrates the full sparse model at each test point by the Radau IIA
  method of order 3, on a grid that widens with the time, and the reduced ones by the matrix exponential. At
  our worst point it integrates again with half the step, and prints how far that moves the full response.
- `reduce_family` runs with `match="step"` and its defaults.
- pyMOR solves an `InstationaryModel` by implicit Euler on the judge's grid, at the corners of the box and at
  `TRAINING_POINTS` more for each parameter. Each snapshot is weighted by the root of its step, so that `pod`
  minimises an integral over time. Each trajectory is compressed by a `pod` of its own, to save memory. A
  second `pod` of them all gives the basis for `InstationaryRBReductor`.
- That second `pod` runs in six variants: in the Euclidean, the mass and the energy product, the last at the
  centre of the box, and with the trajectories as they are or scaled to a norm of 1. The variant with the
  least root mean square at the test points counts.

Each method runs once, in a process of its own, whose peak memory is given. The time is from the matrices to
the reduced model. Ours includes compiling. pyMOR's is that of the snapshots and of the variant that counts,
with one BLAS thread. The times to evaluate a reduced family are warm medians, in float64. `rom(p)` forms all
five matrices. pyMOR assembles only A, as no other varies, from a `Mu` that is already parsed.
"""

import itertools
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.integrate
import scipy.io
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from common import print_header, print_machine, print_row
from models import model_file
from threadpoolctl import threadpool_limits
from worker import peak_bytes

TEST_POINTS, TEST_SEED = 40, 2024

TRAINING_POINTS, TRAINING_SEED = 16, 7

SPANS, STEPS = 5, 32
"""[0, T] is cut at T / 4, T / 16, … into this many spans, each of this many equal steps."""

SUBSTEPS = 2
"""The judge takes this many steps of the full model for each of those."""

TRAJECTORY_TOL = 1e-6
"""A trajectory keeps its modes down to this share of the largest, which is far below any error here."""

BATCH = 4096
"""The number of points under `vmap`."""


# The families


class Case(NamedTuple):
    """E x′ = (A[0] + p[0] A[1] + …) x + b u, y = C x, with every parameter within `bounds`."""

    E: Any
    A: list[Any]
    b: np.ndarray
    C: np.ndarray
    bounds: tuple[float, float]
    order: int
    horizon: float

    @property
    def parameters(self) -> int:
        return len(self.A) - 1

    def operator(self, p: np.ndarray) -> Any:
        return sum((p[k] * self.A[k + 1] for k in range(self.parameters)), start=self.A[0])

    def placed(self, shares: np.ndarray) -> np.ndarray:
        """The parameters that lie these shares of the way from the lower bound to the upper."""
        if self.bounds[0] > 0:
            return np.exp(np.interp(shares, [0, 1], np.log(self.bounds))).clip(*self.bounds)
        return np.interp(shares, [0, 1], self.bounds)

    def hypercube(self, count: int, seed: int) -> np.ndarray:
        from scipy.stats import qmc

        return self.placed(qmc.LatinHypercube(self.parameters, seed=seed).random(count))

    def spans(self) -> list[tuple[float, float]]:
        return list(itertools.pairwise([0, *self.horizon / 4.0 ** np.arange(SPANS)[::-1]]))


def contents(name: str) -> dict[str, Any]:
    """The variables of a file, or the fields of its struct `sys`, with B as a vector and C dense."""
    found = scipy.io.loadmat(model_file(name), simplify_cells=True)
    found = found.get("sys", found)
    B, C = (M.toarray() if scipy.sparse.issparse(M) else M for M in (found["B"], found["C"]))
    return found | {"B": B.ravel(), "C": C}


def thruster() -> Case:
    """Heat in a microthruster. The file has the losses through three faces, and then the conduction."""
    file = contents("T2DAL_BCI")
    return Case(file["E"], [file["A"][3], *-file["A"][:3]], file["B"], file["C"], (1, 1e4), 8, 10)


def cookie() -> Case:
    """Heat in a square with four discs, each of its own conductivity."""
    file = contents("cookie")
    terms = [file[name] for name in ("A0", "A1", "A2", "A3", "A4")]
    return Case(file["E"], terms, file["B"], file["C"], (1e-2, 1e2), 10, 20)


def anemometer() -> Case:
    """Heat that a flow carries past two sensors. The file has A at the speeds 0 and 1."""
    file = contents("anemometer_1p")
    return Case(file["E"], [file["A"][0], file["A"][1] - file["A"][0]], file["B"], file["C"], (0, 1), 6, 0.05)


CASES = {make.__name__: make for make in (thruster, cookie, anemometer)}


# The methods. Each imports its own library, so that the other's does not count in its memory.


class Run(NamedTuple):
    found: Any
    seconds: float
    peak: int


def ours(case: Case) -> Run:
    """The result of `reduce_family`."""
    from tlmor_jax import LTI, reduce_family

    def model(p: np.ndarray) -> LTI:
        return LTI(case.operator(p), case.b, case.C, E=case.E)

    with tempfile.TemporaryDirectory() as os.environ["TLMOR_CACHE"]:  # so that every run compiles alike
        start = time.perf_counter()
        result = reduce_family(model, [case.bounds] * case.parameters, case.order, case.horizon, match="step")
        return Run(result, time.perf_counter() - start, peak_bytes())


def parametric_model(case: Case) -> Any:
    """pyMOR's model of the step response, whose operator is −A(p)."""
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.basic import (
        InstationaryModel,
        LincombOperator,
        NumpyMatrixOperator,
        ProjectionParameterFunctional,
    )

    factors = [ProjectionParameterFunctional("p", case.parameters, k) for k in range(case.parameters)]
    terms = [NumpyMatrixOperator(scipy.sparse.csc_matrix(-term)) for term in case.A]
    operator = LincombOperator(terms, [1.0, *factors])
    return InstationaryModel(
        case.horizon,
        operator.source.zeros(),
        operator,
        NumpyMatrixOperator(case.b[:, None]),
        mass=NumpyMatrixOperator(scipy.sparse.csc_matrix(case.E)),
        time_stepper=ImplicitEulerTimeStepper(STEPS),
        output_functional=NumpyMatrixOperator(case.C),
    )


def trajectory(fom: Any, case: Case, p: np.ndarray) -> Any:
    """The POD modes of the states at p over [0, T], each times its singular value."""
    from pymor.algorithms.pod import pod

    snapshots, state = fom.solution_space.empty(), fom.solution_space.zeros()
    for start, end in case.spans():
        states = fom.with_(T=end - start, initial_data=state).solve({"p": p})
        snapshots.append(states[1:] * np.sqrt((end - start) / STEPS))
        state = states[-1].copy()
    modes, values = pod(snapshots, rtol=TRAJECTORY_TOL, orth_tol=np.inf)
    modes.scal(values)
    return modes


def reduced_bases(case: Case, training: np.ndarray) -> dict[str, Run]:
    """pyMOR's reduced model in each variant."""
    from pymor.basic import InstationaryRBReductor, NumpyMatrixOperator, pod, set_log_levels

    set_log_levels({"pymor": "ERROR"})
    threadpool_limits(1)
    start = time.perf_counter()
    fom = parametric_model(case)
    trajectories = [trajectory(fom, case, p) for p in training]
    centre = case.operator(case.placed(np.full(case.parameters, 0.5)))
    products = {"Euclidean": None, "mass": fom.mass, "energy": NumpyMatrixOperator(-(centre + centre.T) / 2)}
    shared, runs = time.perf_counter() - start, {}
    for (name, product), scaled in itertools.product(products.items(), [False, True]):
        start, snapshots = time.perf_counter(), fom.solution_space.empty()
        for modes in trajectories:
            snapshots.append(modes * (1 / np.linalg.norm(modes.norm(product)) if scaled else 1))
        basis, _ = pod(snapshots, product=product, modes=case.order)
        rom = InstationaryRBReductor(fom, basis, product=product).reduce()
        runs[name + ", scaled" * scaled] = Run(rom, shared + time.perf_counter() - start, peak_bytes())
    return runs


def alone(method: Callable, *arguments: Any) -> Any:
    """What the method returns in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(method, *arguments).result()


# The judge. A response is an array of the shape span × time × output, with both ends of each span.


def full_response(case: Case, p: np.ndarray, substeps: int = SUBSTEPS) -> np.ndarray:
    """The step response of the sparse matrices.

    Radau IIA multiplies by (1 + z/3) / (1 − 2z/3 + z²/6), with z = h E⁻¹A. In partial fractions, a step adds
    Re[w (ζ E − h A)⁻¹ h (A x + b)] to x, with the pole ζ = 2 + i√2 and w = i (6 − ζ) / √2.
    """
    pole = 2 + 1j * np.sqrt(2)
    weight = 1j * (6 - pole) / pole.imag
    A, x, spans = case.operator(p), np.zeros(len(case.b)), []
    for start, end in case.spans():
        h = (end - start) / (STEPS * substeps)
        solve = scipy.sparse.linalg.splu(scipy.sparse.csc_array(pole / h * case.E - A)).solve
        outputs = [case.C @ x]
        for _ in range(STEPS * substeps):
            x = x + (weight * solve(A @ x + case.b + 0j)).real
            outputs.append(case.C @ x)
        spans.append(outputs[::substeps])
    return np.array(spans)


def reduced_response(case: Case, A: Any, B: Any, C: Any, D: Any, E: Any) -> np.ndarray:
    """The step response of small dense matrices, with the input as one more state."""
    joint = np.pad(np.linalg.solve(E, np.hstack([A, B])), ((0, 1), (0, 0)))
    times = np.array([np.linspace(*span, STEPS + 1) for span in case.spans()])
    states = scipy.linalg.expm(times[..., None, None] * joint)[..., :-1, -1]
    return states @ C.T + (0 if D is None else D.ravel())


def relative_error(case: Case, wanted: np.ndarray, found: np.ndarray) -> float:
    lengths = np.diff(case.spans()).ravel()
    error, size = (lengths @ scipy.integrate.simpson((y**2).sum(axis=-1)) for y in (found - wanted, wanted))
    return float(np.nan_to_num(np.sqrt(error / size), nan=np.inf))


def our_matrices(result: Any, p: np.ndarray) -> list[np.ndarray]:
    rom = result.rom(p)
    return [np.asarray(getattr(rom, name)) for name in "ABCDE"]


def peer_matrices(rom: Any, p: np.ndarray) -> list[np.ndarray]:
    return rom.to_lti().to_abcde_matrices(format="dense", mu=rom.parameters.parse({"p": p}))


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


# The tables


def microseconds(call: Callable[[], Any]) -> float:
    call()
    return 1e6 * statistics.median(timeit.repeat(call, number=50, repeat=15)) / 50


def evaluation(case: Case, rom: Any, peer: Any) -> list[str]:
    """The time for the reduced matrices at a point: pyMOR's, and ours in three ways with its ratio."""
    import jax

    points = case.hypercube(BATCH, TEST_SEED)
    mu = peer.parameters.parse({"p": points[0]})
    unit = microseconds(lambda: peer.operator.assemble(mu).matrix)
    with jax.enable_x64():
        one, many = jax.jit(lambda p: rom(p)), jax.jit(jax.vmap(lambda p: rom(p)))
        point, batch = jax.device_put((points[0], points))
        times = [
            microseconds(lambda: rom(points[0])),
            microseconds(lambda: jax.block_until_ready(one(point))),
            microseconds(lambda: jax.block_until_ready(many(batch))) / BATCH,
        ]
    return [f"{unit:.3g}", *(f"{each:.3g} ({each / unit:.2g})" for each in times)]


TABLES = {
    "Relative errors of the step response at the test points. * stopped before it converged": (
        *("states", "parameters", "r", "T", "RMS, `reduce_family`", "as it reports", "pyMOR"),
        *("largest, `reduce_family`", "as it reports", "pyMOR", "error of the judge"),
    ),
    "The cost of reducing": (
        *("pyMOR's training points", "pyMOR, s", "time of `reduce_family` over pyMOR's"),
        *("peak MiB, `reduce_family`", "pyMOR"),
    ),
    "The reduced matrices at one point, in µs, and in brackets over pyMOR's time": (
        *("pyMOR's `assemble`", "`rom(p)`", "under `jit`", "under `jit` and `vmap`, per point"),
    ),
}


def compare(case: Case) -> list[list[Any]]:
    """The case's row in each of the `TABLES`."""
    corners = list(itertools.product(case.bounds, repeat=case.parameters))
    training = np.vstack([corners, case.hypercube(TRAINING_POINTS * case.parameters, TRAINING_SEED)])
    mine, variants = alone(ours, case), alone(reduced_bases, case, training)
    result, points = mine.found, case.hypercube(TEST_POINTS, TEST_SEED)
    if np.isclose(points[:, None], np.vstack([training, result.points]), 1e-9, 0).all(axis=-1).any():
        sys.exit("A method has seen one of the test points. Change TEST_SEED.")

    with threadpool_limits(1):
        wanted = [full_response(case, p) for p in points]

        def judged(matrices: Callable, found: Any) -> np.ndarray:
            responses = (reduced_response(case, *matrices(found, p)) for p in points)
            return np.array([relative_error(case, *pair) for pair in zip(wanted, responses, strict=True)])

        errors = judged(our_matrices, result)
        peer_errors = {name: judged(peer_matrices, run.found) for name, run in variants.items()}
        worst = errors.argmax()
        doubt = relative_error(case, full_response(case, points[worst], 2 * SUBSTEPS), wanted[worst])

    best = min(variants, key=lambda name: rms(peer_errors[name]))
    peer, theirs = variants[best], peer_errors[best]
    sizes = len(case.b), case.parameters, case.order, f"{case.horizon:g}"
    means = f"{rms(errors):.2e}" + "*" * (not result.converged), f"{result.relative_error:.2e}"
    largest = (f"{error:.2e}" for error in (errors.max(), result.worst_error, theirs.max()))
    peaks = (f"{run.peak / 2**20:.0f}" for run in (mine, peer))
    return [
        [*sizes, *means, f"{rms(theirs):.2e} ({best})", *largest, f"{doubt:.0e}"],
        [len(training), f"{peer.seconds:.3g}", f"{mine.seconds / peer.seconds:.3g}", *peaks],
        evaluation(case, result.rom, peer.found),
    ]


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {unknown.pop()}. Choose from {', '.join(CASES)}.")
    cases = {name: CASES[name]() for name in sys.argv[1:] or CASES}
    print_machine()
    rows = {}
    for name, case in cases.items():
        start = time.perf_counter()
        rows[name] = compare(case)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    for k, (title, columns) in enumerate(TABLES.items()):
        print_header(title, "family", *columns)
        for name, cells in rows.items():
            print_row([name, *cells[k]])


if __name__ == "__main__":
    main()
