"""The relative error of the step response on [0, T], for each way to reduce, beside python-control.

    TLMOR_DATA=... python benchmarks/steps.py

`control.balred` needs the package slycot.
"""

import control
import numpy as np
from common import print_header, print_machine, print_row
from models import model_file

import tlmor_jax as tl

CASES = ("heat-cont", 4, 20), ("beam", 10, 10), ("iss", 12, 5), ("build", 8, 5), ("rail_371", 10, 1000)


def main() -> None:
    print_machine()
    methods = "impulse", '`match="step"`', "and `dc_gain=True`", '`balred(method="matchdc")`'
    print_header("Step responses", "model", "r", "T", *methods, "error of our gain")
    for name, order, horizon in CASES:
        fom = tl.load(model_file(name))
        options = {}, {"match": "step"}, {"match": "step", "dc_gain": True}
        roms = [tl.reduce(fom, order, horizon=horizon, **more).rom for more in options]
        roms.append(control.balred(full := tl.to_control(fom), order, method="matchdc"))
        errors = [tl.h2_error(fom, rom, horizon, relative=True, match="step") for rom in roms]
        size = max(np.abs(full.dcgain()).max(), np.abs(tl.step(fom, np.linspace(0, horizon, 100))).max())
        off = np.abs(tl.to_control(roms[2]).dcgain() - full.dcgain()).max() / size
        print_row([name, order, horizon, *(f"{error:.2e}" for error in errors), f"{off:.0e}"])


if __name__ == "__main__":
    main()
