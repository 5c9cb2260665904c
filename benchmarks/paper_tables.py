"""The paper's three tables of optimality errors, printed beside measured.

    TLMOR_DATA=... python benchmarks/paper_tables.py

As in the paper, IRKA starts at random and TL-IRKA starts from IRKA.
"""

from common import PAPER_CASES, print_header, print_machine, print_row
from models import model_file

import tlmor_jax as tl

PRINTED = {  # (E_c, E_b, E_lambda) in Goyal and Redmann's tables
    "heat-cont": {"IRKA": ("2.7e-3", "2.7e-3", "9.10e-3"), "TL-IRKA": ("1.39e-4", "1.39e-4", "1.58e-1")},
    "beam": {"IRKA": ("5.96e-2", "5.96e-2", "9.47e-2"), "TL-IRKA": ("3.94e-4", "3.94e-4", "1.26e-1")},
    "iss": {"IRKA": ("2.61e-1", "1.62e-1", "1.08e-1"), "TL-IRKA": ("6.00e-2", "5.43e-3", "4.46e-1")},
}


def main() -> None:
    print_machine()
    for name, order, horizon in PAPER_CASES:
        fom = tl.load(model_file(name))
        roms = {"IRKA": tl.irka(fom, order, init="random").rom}
        roms["TL-IRKA"] = tl.tl_irka(fom, order, horizon, init=roms["IRKA"]).rom
        roms["reduce"] = tl.reduce(fom, order, horizon=horizon).rom
        columns = [
            f"{condition} {kind}"
            for condition in ("e_c", "e_b", "e_lambda")
            for kind in ("printed", "measured")
        ]
        print_header(f"{name}, r = {order}, T = {horizon:g}", "method", *columns, "relative error")
        for method, rom in roms.items():
            pairs = zip(PRINTED[name].get(method, ("",) * 3), tl.optimality(fom, rom, horizon), strict=True)
            cells = [cell for printed, measured in pairs for cell in (printed, f"{measured:.2e}")]
            print_row([method, *cells, f"{tl.h2_error(fom, rom, horizon, relative=True):.4e}"])


if __name__ == "__main__":
    main()
