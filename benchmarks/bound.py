"""The error that `reduce` finds, beside the error that no model can get below.

TLMOR_DATA=... python benchmarks/bound.py
"""

import statistics
import time
import warnings

from common import PAPER_CASES, print_header, print_machine, print_row
from models import model_file

import tlmor_jax as tl

CASES = (
    *PAPER_CASES,
    ("heat-cont", 3, 1.0),
    ("heat-cont", 8, 1.0),
    ("beam", 8, 0.5),
    ("beam", 16, 2.0),
    ("beam", 12, 10.0),
    ("iss", 12, 0.1),
    ("iss", 30, 1.0),
    ("iss", 16, 5.0),
    ("build", 6, 0.5),
    ("build", 10, 1.0),
    ("CDplayer", 10, 0.02),
    ("pde", 3, 0.02),
    ("rail_371", 12, 100.0),
    ("hf2d_cd1_m256", 6, 2.0),
    ("ac10", 8, 0.5),
)
"""Public models, each with a reduced order and a horizon."""


def main() -> None:
    warnings.simplefilter("ignore", tl.ConvergenceWarning)
    print_machine()
    columns = "model", "order", "T", "`reduce`", "`lower_bound`", "ratio", "seconds for the bound"
    print_header("Relative errors on [0, T]", *columns)
    ratios = []
    for name, order, horizon in CASES:
        fom = tl.load(model_file(name))
        error = tl.reduce(fom, order, horizon=horizon).relative_error
        start = time.perf_counter()
        bound = tl.lower_bound(fom, order, horizon)
        seconds = time.perf_counter() - start
        ratios.append(error / bound)
        figures = f"{error:.3e}", f"{bound:.3e}", f"{ratios[-1]:.2f}", f"{seconds:.1f}"
        print_row([name, order, f"{horizon:g}", *figures])
    mean = statistics.geometric_mean(ratios)
    print(f"\nThe ratio is {mean:.2f} in geometric mean, and {max(ratios):.2f} at most.")


if __name__ == "__main__":
    main()
