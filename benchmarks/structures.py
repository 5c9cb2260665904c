"""`reduce` with a structure, beside the methods of pyMOR that keep the same one.

    TLMOR_DATA=... python benchmarks/structures.py [passive] [second_order]

With no argument it runs both. Keep the machine idle. Every method gets the same number of states, and
`h2_error` judges them all against the same matrices, on the same horizon. pyMOR's methods know no horizon, so
one case has a horizon by which the response has died away. "Free" is the `free_error` of `reduce`: that of
the best stable model that it found without the structure.

Each peer runs in several variants, and its least error counts. A variant that raises an error is counted as
failed. The peers' models count whether they have the structure or not. Ours is checked here, with NumPy.

- The passive models are in energy coordinates, as pH-IRKA needs. It starts from pyMOR's default, and from
  balanced truncation. PRBT and the spectral factor method need D + Dᵀ > 0. They get D = ε I for each ε in
  `FEEDTHROUGHS`, which is taken off afterwards. The spectral factor is reduced by IRKA, and by balanced
  truncation.
- The second-order models go to all six variants of SOBT, as M, D and K. `reduce` gets the first-order form.

The time of `reduce` is that of its second call. It is a ratio to one run, from the matrices, of the variant
with the least error. The runs that it took to find that variant are not counted. pyMOR has one BLAS thread.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from common import PAPER_CASES, print_header, print_machine, print_row
from models import stored
from pymor.core.logger import set_log_levels
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.reductors import sobt
from pymor.reductors.bt import BTReductor, PRBTReductor
from pymor.reductors.h2 import IRKAReductor
from pymor.reductors.ph.ph_irka import PHIRKAReductor
from pymor.reductors.spectral_factor import SpectralFactorReductor
from pymor.tools.random import new_rng
from threadpoolctl import threadpool_limits

import tlmor_jax as tl

FEEDTHROUGHS = 1e-12, 1e-9, 1e-6, 1e-3

ROUNDING = 1e-10
"""A check of the structure allows for this share of a matrix's norm."""


# The models. Each passive one has C = Bᵀ and A + Aᵀ ≤ 0.


def springs() -> tl.LTI:
    """pyMOR's chain of 50 masses, springs and dampers, with two ports."""
    J, R, G, *_, Q = msd_example(100).to_matrices()
    root = np.linalg.cholesky(Q)
    return tl.LTI(root.T @ (J - R) @ root, root.T @ G, G.T @ root)


def line() -> tl.LTI:
    """The impedance at one end of 41 unit capacitors, with leaks, that lossy unit inductors join."""
    drop, port = np.diff(np.eye(41), axis=0), np.eye(81)[0]
    return tl.LTI(np.block([[-0.01 * np.eye(41), drop.T], [-drop, -0.05 * np.eye(40)]]), port, port)


def strip() -> tl.LTI:
    """30 bending modes of a hinged strip with 1 % damping and a dashpot, and two force ports."""
    k = np.arange(1, 31)
    omega, shapes = np.diag(k**2.0), np.sin(np.pi * np.outer(k, [0.23, 0.58, 0.87]))
    damping, B = 0.02 * omega + np.outer(shapes[:, 2], shapes[:, 2]), np.pad(shapes[:, :2], ((30, 0), (0, 0)))
    return tl.LTI(np.block([[0 * omega, omega], [-omega, -damping]]), B, B.T)


def plate() -> tl.LTI:
    """Heat in a square of 100 cells, measured at its two heaters. The slowest time constant is 0.5."""
    model = tl.examples.heat_2d(10)
    return tl.LTI(model.A.toarray(), model.B, model.B.T)


def public(name: str) -> tl.LTI:
    A, B, C = map(stored(name).get, "ABC")
    return tl.LTI(scipy.sparse.csr_array(A).toarray(), B, C)


# The peers


def ph_irka(fom: tl.LTI, order: int, from_bt: bool) -> Any:
    start = BTReductor(LTIModel.from_matrices(fom.A, fom.B, fom.C)).reduce(order) if from_bt else order
    model = PHLTIModel.from_matrices((fom.A - fom.A.T) / 2, -(fom.A + fom.A.T) / 2, fom.B)
    return PHIRKAReductor(model).reduce(start)


def regularised(fom: tl.LTI, epsilon: float) -> LTIModel:
    return LTIModel.from_matrices(fom.A, fom.B, fom.C, epsilon * np.eye(fom.inputs))


def prbt(fom: tl.LTI, order: int, epsilon: float) -> Any:
    return PRBTReductor(regularised(fom, epsilon)).reduce(order)


def spectral_factor(fom: tl.LTI, order: int, epsilon: float, inner: type) -> Any:
    reductor = SpectralFactorReductor(regularised(fom, epsilon))
    return reductor.reduce(lambda factor, mu: inner(factor, mu).reduce(order))


def by_sobt(fom: tl.LTI, order: int, variant: str) -> Any:
    """The states of `fom` are q and v, with q′ = S v."""
    n = fom.order // 2
    S, (Cp, Cv) = fom.A[:n, n:], np.hsplit(fom.C, 2)
    D, K, Cv = -S @ fom.A[n:, n:] @ np.linalg.inv(S), -S @ fom.A[n:, :n], Cv @ np.linalg.inv(S)
    model = SecondOrderModel.from_matrices(np.eye(n), D, K, S @ fom.B[n:], Cp, Cv)
    return getattr(sobt, f"{variant}Reductor")(model).reduce(order // 2).to_lti()


Variants = dict[str, Callable[[tl.LTI, int], Any]]

PASSIVE_PEERS: dict[str, Variants] = {
    "pH-IRKA": {
        "default start": functools.partial(ph_irka, from_bt=False),
        "from BT": functools.partial(ph_irka, from_bt=True),
    },
    "PRBT": {f"ε = {epsilon:g}": functools.partial(prbt, epsilon=epsilon) for epsilon in FEEDTHROUGHS},
    "spectral factor": {
        f"{name}, ε = {epsilon:g}": functools.partial(spectral_factor, epsilon=epsilon, inner=inner)
        for name, inner in [("IRKA", IRKAReductor), ("BT", BTReductor)]
        for epsilon in FEEDTHROUGHS
    },
}

SOBT_VARIANTS: Variants = {
    variant: functools.partial(by_sobt, variant=variant)
    for variant in ["SOBTp", "SOBTv", "SOBTpv", "SOBTvp", "SOBTfv", "SOBT"]
}


# The checks


def is_semidefinite(X: np.ndarray, size: float) -> bool:
    return max(abs(X - X.T).max(), -np.linalg.eigvalsh(X)[0]) <= ROUNDING * size


def is_passive(result: tl.Result) -> bool:
    """Whether the identity solves the model's KYP inequality."""
    rom = result.rom
    W = np.block([[-rom.A, -rom.B], [rom.C, rom.D]])
    return rom.E is None and is_semidefinite(W + W.T, np.linalg.norm(W))


def is_second_order(result: tl.Result) -> bool:
    """Whether M, D and K are symmetric and semi-definite, and give the model's transfer function."""
    rom, (M, D, K, B, Cp, Cv) = result.rom, map(result.params.get, ["M", "D", "K", "B", "Cp", "Cv"])
    s = (1 + 1j * np.logspace(-1, 3, 20))[:, None, None] / result.horizon
    wanted = rom.C @ np.linalg.solve(s * np.eye(rom.order) - rom.A, rom.B)
    mismatch = (Cp + s * Cv) @ np.linalg.solve(s**2 * M + s * D + K, B) - wanted
    agrees = np.linalg.norm(mismatch) <= ROUNDING * np.linalg.norm(wanted)
    return agrees and all(is_semidefinite(X, np.linalg.norm(X)) for X in (M, D, K))


# The tables


class Table(NamedTuple):
    cases: list[tuple[str, Callable[[], tl.LTI], int, float]]  # with an order and a horizon
    peers: dict[str, Variants]
    check: Callable[[tl.Result], bool]


TABLES = {
    "passive": Table(
        [
            ("springs", springs, 8, 20),
            ("line", line, 10, 30),
            ("strip", strip, 12, 3),
            ("plate", plate, 6, 10),
        ],
        PASSIVE_PEERS,
        is_passive,
    ),
    "second_order": Table(
        [
            ("mass_spring", tl.examples.mass_spring, 16, 50),
            *((name, functools.partial(public, name), *rest) for name, *rest in PAPER_CASES[1:]),
        ],
        {"SOBT": SOBT_VARIANTS},
        is_second_order,
    ),
}


class Run(NamedTuple):
    error: float  # inf if it failed
    seconds: float
    variant: str


def run(variant: str, method: Callable, fom: tl.LTI, order: int, horizon: float) -> Run:
    try:
        with warnings.catch_warnings(action="ignore"), new_rng(0), threadpool_limits(1):
            start = time.perf_counter()
            rom = method(fom, order)
            seconds = time.perf_counter() - start
            A, B, C, _, E = rom.to_abcde_matrices(format="dense")
            return Run(tl.h2_error(fom, tl.LTI(A, B, C, E=E), horizon, relative=True), seconds, variant)
    except (ValueError, RuntimeError, AssertionError) as failure:
        print(f"{variant}: {failure!r}", file=sys.stderr)
        return Run(np.inf, np.nan, variant)


def cell(runs: list[Run]) -> str:
    best, failed = min(runs), sum(found.error == np.inf for found in runs)
    if failed == len(runs):
        return "fails"
    return f"{best.error:.3e} ({best.variant}{f'; {failed} of {len(runs)} fail' * bool(failed)})"


def compare(structure: str) -> None:
    cases, peers, check = TABLES[structure]
    title = f'Relative errors with structure="{structure}". * stopped before it converged'
    last = "structure holds", "time over the best peer's"
    print_header(title, "model", "states", "r", "T", "free", "`reduce`", *peers, *last)
    for name, make, order, horizon in cases:
        for _ in range(2):
            fom, start = make(), time.perf_counter()  # a new model remembers nothing
            result = tl.reduce(fom, order, horizon=horizon, structure=structure)
            seconds = time.perf_counter() - start
        ours = f"{tl.h2_error(fom, result.rom, horizon, relative=True):.3e}" + "*" * (not result.converged)
        runs = [[run(*each, fom, order, horizon) for each in variants.items()] for variants in peers.values()]
        errors = f"{result.free_error:.3e}", ours, *map(cell, runs)
        ratio = f"{seconds / min(map(min, runs)).seconds:.3g}"
        print_row([name, fom.order, order, f"{horizon:g}", *errors, "yes" if check(result) else "NO", ratio])


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"There is no table {unknown.pop()}. Choose from {', '.join(TABLES)}.")
    set_log_levels({"pymor": "ERROR"})
    print_machine()
    for structure in sys.argv[1:] or TABLES:
        compare(structure)


if __name__ == "__main__":
    main()
