"""What `extended_error` and `output_errors` add to the time of a warm `reduce`.

    TLMOR_DATA=... python benchmarks/further_errors.py

Each is timed inside the call, and divided by the time of the rest of that call. A figure is the median of
five calls after the first. The last model is a mesh with sensors that the heat has hardly reached.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from common import PAPER_CASES, print_header, print_machine, print_row
from models import model_file

import tlmor_jax as tl
from tlmor_jax.driver import further_errors, run

CASES = *PAPER_CASES, ("ac10", 8, 0.5), ("rail_5177", 20, 100.0)
CALLS = 5
SIDE = 200

seconds: dict[str, float] = {}


def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which now leaves the time of its latest call in `seconds`."""

    def call(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        value = function(*arguments, **options)
        seconds[name] = time.perf_counter() - start
        return value

    return call


def far_sensors() -> tl.LTI:
    """A plate that is heated near one corner, with five sensors along its diagonal."""
    plate = tl.examples.heat_2d(SIDE)
    points = np.vstack([np.eye(1, plate.order, k * (SIDE + 1)) for k in (20, 22, 60, 100, 140, 190)])
    return tl.LTI(plate.A, points[0], points[1:])


def main() -> None:
    print_machine()
    run.with_further_errors = timed("both", run.with_further_errors)
    further_errors._extended_error = timed("extended", further_errors._extended_error)
    columns = "model", "outputs", "r", "T", "the rest, s", "`extended_error`", "`output_errors`"
    print_header("Further errors", *columns)
    cases = [(name, tl.load(model_file(name)), order, horizon) for name, order, horizon in CASES]
    for name, fom, order, horizon in [*cases, ("far sensors", far_sensors(), 8, 0.1)]:
        found = []
        for _ in range(1 + CALLS):
            timed("whole", tl.reduce)(fom, order, horizon=horizon)
            rest = seconds["whole"] - seconds["both"]
            found.append([rest, seconds["extended"] / rest, (seconds["both"] - seconds["extended"]) / rest])
        rest, *shares = np.median(found[1:], axis=0)
        print_row(
            [name, fom.outputs, order, f"{horizon:g}", f"{rest:.2f}", *(f"{100 * x:.1f} %" for x in shares)]
        )


if __name__ == "__main__":
    main()
