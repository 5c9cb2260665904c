"""The relative error on [0, T] against the order, for every method, on the paper's models.

    TLMOR_DATA=... python benchmarks/orders.py

A star marks a method that stopped before it converged. `minimize` descends from the TL-BT model.
"""

import warnings

from common import PAPER_CASES, print_header, print_machine, print_row
from models import model_file

import tlmor_jax as tl

SHARES = 0.4, 0.6, 0.8, 1.0, 1.2, 1.6
"""The orders, as shares of the paper's."""


def main() -> None:
    warnings.simplefilter("ignore", tl.ConvergenceWarning)
    print_machine()
    for name, paper_order, horizon in PAPER_CASES:
        fom = tl.load(model_file(name))
        methods = "irka", "tl_bt", "tl_irka", "minimize", "reduce, stable", "reduce"
        print_header(f"{name}, T = {horizon:g}", "order", *methods)
        for order in (round(share * paper_order) for share in SHARES):
            truncated = tl.tl_bt(fom, order, horizon)
            results = (
                tl.irka(fom, order),
                truncated,
                tl.tl_irka(fom, order, horizon),
                tl.minimize(fom, truncated.rom, horizon),
                tl.reduce(fom, order, horizon=horizon, stable=True),
                tl.reduce(fom, order, horizon=horizon),
            )
            errors = [tl.h2_error(fom, result.rom, horizon, relative=True) for result in results]
            stars = ["" if result.converged else "*" for result in results]
            print_row([order, *(f"{error:.2e}{star}" for error, star in zip(errors, stars, strict=True))])


if __name__ == "__main__":
    main()
