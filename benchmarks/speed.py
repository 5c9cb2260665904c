"""Time, peak memory and error on [0, T], beside pyMOR in the same run.

    TLMOR_DATA=... python benchmarks/speed.py [PART]...

The parts are paper, rail, meshes, mechanical, practice, hard, batch and vmap.

With no argument it runs them all, on the device that JAX finds, which it prints. Keep the machine idle.
"""

import os
import statistics
import sys
import tempfile
import time
import timeit
import warnings
from typing import Any

import jax
import models
import numpy as np
import scipy.sparse
from common import PAPER_CASES, print_header, print_machine, print_row
from scipy.signal import dimpulse
from worker import Matrices, measure

import tlmor_jax as tl

WARM_CALLS = 7

PEER_LIMIT, RAIL_LIMIT = 30.0, 90.0
"""The seconds that pyMOR is given for each model from practice, and for the steel profile."""


def matrices(fom: tl.LTI) -> Matrices:
    return {name: getattr(fom, name) for name in ("A", "B", "C", "D", "E", "dt")}


def loaded(name: str, **options: Any) -> Matrices:
    return matrices(tl.load(models.model_file(name), **options))


PRACTICE = {
    "bips98_606": (lambda: loaded("bips98_606"), 20, 20),
    "oseen": (lambda: loaded("oseen"), 14, 5),
    "g600": (lambda: loaded("g600"), 6, 300),
    "bridge": (lambda: loaded("bridge"), 12, 30),
    "resonators": (models.resonators, 10, 15),
    "lamb": (lambda: loaded("lamb"), 20, 16),
    "mirror": (lambda: loaded("mirror"), 20, 0.1),
    "ieee34": (lambda: loaded("ieee34"), 20, 0.02),
    "iss12a": (lambda: loaded("iss12a"), 20, 45),
    "ports": (models.ports, 36, 1),
    "cube": (lambda: models.cube(40), 10, 1),
    "heat-disc": (lambda: loaded("heat-disc", dt=1), 4, 100),
    "distillation": (lambda: loaded("distillation", dt=1), 6, 60),
    "iss, dt = 0.01": (lambda: models.in_discrete_time("iss", 0.01), 20, 1),
    "beam, dt = 1e-4": (lambda: models.in_discrete_time("beam", 1e-4), 10, 2),
    "rail_5177, dt = 1": (lambda: models.in_discrete_time("rail_5177", 1), 12, 60),
}
"""Each model, with a reduced order and a horizon."""


MECHANICAL = (
    ("bridge", lambda: models.stored_structure("bridge"), 16, 10),
    ("bridge", lambda: models.stored_structure("bridge"), 12, 30),
    ("membrane", lambda: models.membrane(150), 16, 5),
    ("free membrane", lambda: models.free_membrane(110), 16, 5),
)
"""Structures with symmetric M, D and K, each with a reduced order and a horizon."""

SOLID = "solid", lambda: models.solid((80, 19, 20), 0.02), 12, 0.02
"""One more of them. It is too large for a compression in first-order form."""


def warm(run: dict[str, Any]) -> float:
    return statistics.median(run["seconds"][1:])


def memory(run: dict[str, Any]) -> str:
    return f"{run['peak'] / 2**20:.0f}"


def beside(run: dict[str, Any], peer: dict[str, Any], limit: float) -> list[str]:
    """The peer's seconds, and ours over those. If it was stopped at the `limit`, that is a bound."""
    if "process" in peer:
        return [f"{peer['process']:.3g}", f"{run['process'] / peer['process']:.2g}"]
    return [peer["failure"], "" if peer["failure"] == "fails" else f"under {run['process'] / limit:.2g}"]


def error(run: dict[str, Any], model: Matrices, horizon: float) -> str:
    """Ours as reported. pyMOR's model is measured without the polynomial part, which it does not keep."""
    if "error" in run:
        return f"{run['error']:.3e}" + "*" * (not run["converged"])
    fom = tl.LTI(**model)
    try:
        rom = tl.LTI(**run["rom"], D=fom.D if fom.E is None else tl.compress(fom, horizon, 1e-3).D)
        return f"{tl.h2_error(fom, rom, horizon, relative=True):.3e}"
    except ValueError:
        return "not finite"


def paper() -> None:
    columns = "first run ever, s", "later runs, s", "warm call, s", "peak MiB", "error"
    print_header("The paper's models. A run is a whole process with one call", "model", "method", *columns)
    calls: dict[str, list[np.ndarray]] = {"pymor": [], "tl_irka": [], "reduce": []}
    for name, order, horizon in PAPER_CASES:
        model = models.stored(name)
        for method, times in calls.items():
            with tempfile.TemporaryDirectory() as cache:
                case = {"model": model, "cache": cache, "method": method, "order": order, "horizon": horizon}
                first = measure(**case)
                choices = [
                    case | {"threads": threads} for threads in ((None, 1) if method == "pymor" else (None,))
                ]
                case, run = min(
                    ((c, measure(**c, calls=1 + WARM_CALLS)) for c in choices), key=lambda x: warm(x[1])
                )
                later = statistics.median(measure(**case)["process"] for _ in range(3))
            times.append(np.array([first["process"], later, warm(run)]))
            ratios = [f" ({x:.2g})" * (method != "pymor") for x in times[-1] / calls["pymor"][-1]]
            seconds = (f"{x:.3g}{ratio}" for x, ratio in zip(times[-1], ratios, strict=True))
            print_row(
                [
                    name,
                    method.replace("pymor", "pyMOR IRKA"),
                    *seconds,
                    memory(run),
                    error(run, model, horizon),
                ]
            )
    for method in "tl_irka", "reduce":
        ratio = statistics.geometric_mean(np.divide(calls[method], calls["pymor"])[:, -1])
        print(f"\n{method}, warm: {ratio:.2f} of pyMOR's time, in geometric mean")


def rail() -> None:
    columns = "whole process, s", "peak MiB", "error", "pyMOR, s", "ours over that"
    print_header("The steel profile, r = 20, T = 100", "model", "run", *columns)
    for name in "rail_20209", "rail_79841":
        model, is_small = models.stored(name), name == "rail_20209"
        peer = measure(model, limit=RAIL_LIMIT, method="pymor", order=20, threads=1) if is_small else None
        with tempfile.TemporaryDirectory() as cache:
            for which in "first", "second":
                run = measure(model, cache, method="reduce", order=20, horizon=100)
                theirs = beside(run, peer, RAIL_LIMIT) if peer else ["", ""]
                print_row(
                    [name, which, f"{run['process']:.3g}", memory(run), error(run, model, 100), *theirs]
                )


def meshes() -> None:
    print_header("Heat, r = 10, T = 1, first run", "mesh", "states", "whole process, s", "peak MiB", "error")
    for label, points in ("square", 100), ("square", 316), ("square", 1000), ("cube", 40), ("cube", 64):
        model = models.cube(points) if label == "cube" else matrices(tl.examples.heat_2d(points))
        run = measure(model, method="reduce", order=10, horizon=1)
        print_row([label, len(model["B"]), f"{run['process']:.3g}", memory(run), error(run, model, 1)])


def mechanical() -> None:
    columns = "`reduce`, s", "peak MiB", "error", "`eigsh`, s", "ours over that", "its peak MiB", "its error"
    print_header("Structures, with the programs compiled", "model", "coordinates", "r", "T", *columns)
    for name, build, order, horizon in (*MECHANICAL, SOLID):
        case = {"model": (model := build()), "order": order, "horizon": horizon}
        with tempfile.TemporaryDirectory() as cache:
            run = [measure(cache=cache, method="reduce", **case) for _ in range(2)][-1]
        peer = measure(method="lowest_modes", **case)
        truncated = tl.h2_error(
            tl.second_order(**model), tl.second_order(**peer["rom"]), horizon, relative=True
        )
        seconds, peer_seconds = run["seconds"][0], peer["seconds"][0]
        ours = f"{seconds:.3g}", memory(run), error(run, model, horizon)
        theirs = f"{peer_seconds:.3g}", f"{seconds / peer_seconds:.2g}", memory(peer), f"{truncated:.3e}"
        print_row([name, model["M"].shape[0], order, horizon, *ours, *theirs])


def practice() -> None:
    columns = "`reduce`, s", "peak MiB", "error", "pyMOR, s", "ours over that", "its error"
    print_header("Models from practice, whole process, first run", "model", "states", "r", "T", *columns)
    for name, (build, order, horizon) in PRACTICE.items():
        model = build()
        run = measure(model, method="reduce", order=order, horizon=horizon)
        peer = measure(model, limit=PEER_LIMIT, method="pymor", order=order, threads=1)
        theirs = *beside(run, peer, PEER_LIMIT), "" if "failure" in peer else error(peer, model, horizon)
        ours = f"{run['process']:.3g}", memory(run), error(run, model, horizon)
        print_row([name, len(model["B"]), order, horizon, *ours, *theirs])


def hard() -> None:
    columns = "`reduce`, s", "peak MiB", "error", "pyMOR, s", "ours over that"
    print_header("Hard cases, whole process, first run", "model", "states", "r", "T", *columns)
    mirror = loaded("mirror")
    positions = np.linspace(0, len(mirror["B"]) // 2 - 1, 400).astype(int)
    sensors = 1.0 * (positions[:, None] == np.arange(len(mirror["B"])))
    for name, model, order, horizon, match in (
        ("MNA_4, step", loaded("MNA_4", names={"C": "B.T"}), 20, 1e-8, "step"),
        ("exercise04", loaded("exercise04_matrices"), 16, 0.02, "impulse"),
        ("mirror, 400 outputs", mirror | {"C": sensors, "D": None}, 20, 0.01, "impulse"),
    ):
        run = measure(model, method="reduce", order=order, horizon=horizon, options={"match": match})
        peer = measure(model, limit=PEER_LIMIT, method="pymor", order=order, threads=1)
        ours = f"{run['process']:.3g}", memory(run), error(run, model, horizon)
        print_row([name, len(model["B"]), order, horizon, *ours, *beside(run, peer, PEER_LIMIT)])

    A, B = scipy.sparse.eye_array(2000, k=-1), np.eye(2000, 1)
    C = np.random.default_rng(0).normal(size=(1, 2000))
    calls = (
        lambda: tl.impulse(tl.LTI(A, B, C, dt=1), range(300)),
        lambda: dimpulse((A.toarray(), B, C, 0, 1), n=300),
    )
    ours, theirs = (min(timeit.repeat(call, number=1, repeat=3)) for call in calls)
    print(f"\n300 steps of a delay line of 2000 taps: {ours:.2g} s, {ours / theirs:.2g} of SciPy's dimpulse")


def batch() -> None:
    columns = "batch, s", "loop, s", "times as fast", "batch, MiB", "loop, MiB"
    print_header("heat, r = 5, 32 horizons from 0.5 to 4, warm", "method", *columns)
    case = {"order": 5, "horizon": np.linspace(0.5, 4, 32).tolist(), "calls": 4}
    for method in "tl_irka", "reduce":
        runs = [
            measure(models.stored("heat-cont"), method=method, batch=flag, **case) for flag in (True, False)
        ]
        seconds = [warm(run) for run in runs]
        print_row([method, *(f"{x:.3g}" for x in (*seconds, seconds[1] / seconds[0])), *map(memory, runs)])


def vmap() -> None:
    print_header(
        "tl_irka on 256 rods of 20 states, r = 4, T = 1", "run", "first call, s", "warm, s", "converged"
    )
    jax.config.update("jax_enable_x64", True)
    gradient, rng = np.eye(21, 20) - np.eye(21, 20, -1), np.random.default_rng(0)
    stack = np.array([-gradient.T * rng.uniform(5, 20, 21) @ gradient for _ in range(256)])

    def converges(A: Any) -> Any:
        result = tl.tl_irka(tl.LTI(A, np.eye(20)[6], np.eye(20)[12]), 4, 1.0)
        return result.converged, result.relative_error

    program = jax.jit(jax.vmap(converges))
    runs = {
        "`jit(vmap(tl_irka))`": lambda: program(stack),
        "a loop": lambda: np.transpose([*map(converges, stack)]),
    }
    for label, run in runs.items():
        seconds = []
        for _ in range(4):
            start = time.perf_counter()
            count = int(np.sum(run()[0]))
            seconds.append(time.perf_counter() - start)
        print_row([label, f"{seconds[0]:.3g}", f"{statistics.median(seconds[1:]):.3g}", count])


def main() -> None:
    parts = {part.__name__: part for part in (paper, rail, meshes, mechanical, practice, hard, batch, vmap)}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers need the GPU's memory too
    warnings.simplefilter("ignore")
    print_machine()
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
