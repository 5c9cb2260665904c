"""The speed of `reduce` and of traced programs beside that of an earlier commit, in the same run.

    TLMOR_DATA=... python benchmarks/against.py COMMIT [PART]...

The parts are mechanical, practice, paper, steps, gradient, large and traced. With none, all of them run.

Each measurement is a process of its own, and the two versions take turns. A time is that of the call alone,
without the imports. A first call has no compiled programs. A later one is the first call of a process that
finds them on the disk. A warm time is the median of the calls after the first. Short cases run in several
processes, of which the median counts. Keep the machine idle.
"""

import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import models
import workloads
from common import PAPER_CASES, print_header, print_machine, print_row
from speed import MECHANICAL, WARM_CALLS, loaded, matrices, memory, warm
from worker import Matrices, measure

import tlmor_jax as tl

PROCESSES = 3

PRACTICE_CASES = (
    ("mirror", 20, 0.1),
    ("mirror", 12, 0.03),
    ("lamb", 20, 16),
    ("lamb", 12, 8),
    ("ieee34", 20, 0.02),
    ("ieee34", 12, 0.1),
)
"""Each model at the order and horizon of `speed.py`, and at one other of each."""

GRADIENT_CASES = (20, 1, 4, "error"), (50, 2, 6, "poles"), (100, 1, 5, "poles")
"""The states and the ports of a rod, the reduced order, and what is differentiated."""

STEP_CASES = {"own_loop": ("jit(value_and_grad(cost))", 10), "adam": ("minimize with Adam", 250)}
"""What takes steps, and how many in a call."""

TRACED_CASES = {
    "the gradient of cost in rom, 768 states": partial(workloads.dense_cost, 768, 1e6, (1,)),
    "the gradient of cost in fom, 768 states": partial(workloads.dense_cost, 768, 1e6, (0,)),
    "value_and_grad(cost), 32 reduced models": partial(workloads.many_reduced_models, range(32)),
    "tl_irka, 128 full models": partial(workloads.many_full_models, range(128)),
    "tl_irka, 16 starts": partial(workloads.irka_from_many_starts, range(16)),
    "Adam, 16 starts": partial(workloads.adam_from_many_starts, range(16)),
    "fit, 256 curves": partial(workloads.many_curves, range(256)),
}

Run = dict[str, Any]


def first(run: Run) -> float:
    return run["seconds"][0]


def compared(runs: list[list[Run]], seconds: Callable[[Run], float]) -> str:
    """The median seconds of the earlier version's runs and of ours, and their ratio."""
    before, now = (statistics.median(map(seconds, side)) for side in runs)
    return f"{before:.3g} / {now:.3g} = {before / now:.2f}"


def in_turns(source: str, model: Matrices, processes: int, **case: Any) -> list[list[Run]]:
    """So many runs of the earlier version, and as many of ours, each with no compiled programs."""
    pairs = [[measure(model, source=side, **case) for side in (source, None)] for _ in range(processes)]
    return [list(side) for side in zip(*pairs, strict=True)]


def both(runs: list[list[Run]], cell: Callable[[Run], str]) -> list[str]:
    return [cell(side[-1]) for side in runs]


def error(run: Run) -> str:
    return f"{run['error']:.4e}"


def first_and_later(
    source: str, title: str, cases: Iterable[tuple[str, Callable[[], Matrices], int, float]]
) -> None:
    """A table of `reduce` on each case: a name, what builds the model, a reduced order and a horizon."""
    columns = "first call, s", "later call, s", "error before", "now", "peak MiB before", "now"
    print_header(title, "model", "r", "T", *columns)
    for name, build, order, horizon in cases:
        case = {"model": build(), "method": "reduce", "order": order, "horizon": horizon}
        with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
            cold, later = (
                [[measure(cache=old, source=source, **case)], [measure(cache=new, **case)]] for _ in range(2)
            )
        times = compared(cold, first), compared(later, first)
        print_row([name, order, horizon, *times, *both(later, error), *both(cold, memory)])


def mechanical(source: str) -> None:
    first_and_later(source, "Structures", MECHANICAL)


def practice(source: str) -> None:
    cases = [(name, partial(loaded, name), order, horizon) for name, order, horizon in PRACTICE_CASES]
    first_and_later(source, "Models from practice", cases)


def paper(source: str) -> None:
    print_header("The paper's models", "model", "first call, s", "warm call, s", "error before", "now")
    for name, order, horizon in PAPER_CASES:
        case = {"method": "reduce", "order": order, "horizon": horizon, "calls": 1 + WARM_CALLS}
        runs = in_turns(source, models.stored(name), PROCESSES, **case)
        print_row([name, compared(runs, first), compared(runs, warm), *both(runs, error)])


def steps(source: str) -> None:
    print_header("Gradient steps", "what", "steps", "model", "warm call, s", "error before", "now")
    for method, (label, count) in STEP_CASES.items():
        for name, order, horizon in PAPER_CASES:
            case = {"method": method, "order": order, "horizon": horizon, "calls": 1 + WARM_CALLS}
            runs = in_turns(source, models.stored(name), 1, steps=count, **case)
            print_row([label, count, name, compared(runs, warm), *both(runs, error)])


def gradient(source: str) -> None:
    columns = "gradient of", "first call, s", "its norm before", "now"
    print_header("jit(grad(...)) through reduce, T = 1", "states", "ports", "r", *columns)
    for states, ports, order, objective in GRADIENT_CASES:
        case = {"method": "gradient", "order": order, "horizon": 1, "of": objective}
        runs = in_turns(source, models.rod(states, ports), PROCESSES, **case)
        sizes = both(runs, lambda run: f"{run['size']:.6e}")
        print_row([states, ports, order, f"the {objective}", compared(runs, first), *sizes])


def large(source: str) -> None:
    columns = "first call, s", "error before", "now", "peak MiB before", "now"
    print_header("Large sparse models", "model", "r", "T", *columns)
    for name, model, order, horizon, processes in (
        ("rail_20209", models.stored("rail_20209"), 20, 100, PROCESSES),
        ("square, a million states", matrices(tl.examples.heat_2d(1000)), 10, 1, 1),
    ):
        runs = in_turns(source, model, processes, method="reduce", order=order, horizon=horizon)
        print_row([name, order, horizon, compared(runs, first), *both(runs, error), *both(runs, memory)])


def traced(source: str) -> None:
    print_header("Programs under jit", "program", "warm call, s", "MiB of temporaries before", "now")
    for name, make in TRACED_CASES.items():
        runs = in_turns(source, {"workload": make}, PROCESSES, method="traced", calls=1 + WARM_CALLS)
        print_row([name, compared(runs, warm), *both(runs, lambda run: f"{run['temporaries'] / 2**20:.0f}")])


def main() -> None:
    parts = {part.__name__: part for part in (mechanical, practice, paper, steps, gradient, large, traced)}
    if len(sys.argv) < 2 or set(sys.argv[2:]) - parts.keys():
        sys.exit(f"Give a commit, and then any of {', '.join(parts)}.")
    command = ["git", "archive", sys.argv[1], "tlmor_jax"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
    ).stdout
    print_machine()
    with tempfile.TemporaryDirectory() as source, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(source, filter="data")
        for name in sys.argv[2:] or parts:
            parts[name](source)


if __name__ == "__main__":
    main()
