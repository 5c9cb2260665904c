"""Error against steps and time, for TL-IRKA, the two optax descents and Newton's method.

    TLMOR_DATA=... python benchmarks/descents.py

TL-IRKA starts from TL-BT, and the others from TL-IRKA's model. Each runs with a few limits on its steps,
until one is not reached. A cell has the relative error of the model returned, and the time of the whole call
over that of Newton's method run to its end. A time is the least of three calls, or of fewer once they have
taken five seconds. The programs are compiled before. The last column is what `check` says of the last model.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import optax
from common import PAPER_CASES, print_header, print_machine, print_row
from models import model_file

import tlmor_jax as tl

LIMITS = 10, 30, 100, 300, 2000

CALLS, PATIENCE = 3, 5.0

OPTIMIZERS = {
    "L-BFGS": (optax.lbfgs(), False),
    "Adam, 1e-3": (optax.adam(1e-3), False),
    "L-BFGS, preconditioned": (optax.lbfgs(), True),
    "Adam, 0.2, preconditioned": (optax.adam(0.2), True),
    "SGD, 0.5, preconditioned": (optax.sgd(0.5), True),
}

Method = Callable[..., tl.Result]


def timed(method: Method, max_steps: int) -> tuple[tl.Result, float]:
    """The result with this limit, and its seconds."""
    seconds: list[float] = []
    while len(seconds) < CALLS and sum(seconds) < PATIENCE:
        start = time.perf_counter()
        result = method(max_steps=max_steps)
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def methods(fom: tl.LTI, order: int, horizon: float) -> dict[str, Method]:
    """Each method as a function of its limit on the steps."""
    descend = partial(tl.minimize, fom, tl.tl_irka(fom, order, horizon).rom, horizon)
    descents = {
        name: partial(descend, optimizer, precondition=precondition)
        for name, (optimizer, precondition) in OPTIMIZERS.items()
    }
    return {"TL-IRKA": partial(tl.tl_irka, fom, order, horizon), **descents, "Newton": descend}


def main() -> None:
    print_machine()
    warnings.simplefilter("ignore", tl.ConvergenceWarning)
    for name, order, horizon in PAPER_CASES:
        fom = tl.load(model_file(name))
        every = methods(fom, order, horizon)
        for method in every.values():
            method(max_steps=LIMITS[0])
        unit = timed(every["Newton"], LIMITS[-1])[1]
        title = f"{name}, r = {order}, T = {horizon:g}. Newton's method takes {unit:.2g} s"
        print_header(title, "method", *(f"{limit} steps" for limit in LIMITS), "steps taken", "kind")
        for label, method in every.items():
            cells = dict.fromkeys(LIMITS, "")
            for limit in LIMITS:
                result, seconds = timed(method, limit)
                cells[limit] = f"{result.relative_error:.3e} ({seconds / unit:.3g})"
                if result.steps < limit:
                    break
            print_row([label, *cells.values(), result.steps, tl.check(fom, result.rom, horizon).kind])


if __name__ == "__main__":
    main()
