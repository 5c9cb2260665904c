"""Check the answers on a GPU, and time four experiments there beside the same machine's CPU.

    python benchmarks/gpu.py [--cpu] [checks] [dense] [reduced_models] [full_models] [starts]

It runs from a checkout, with only the required dependencies. With no part named, it runs all five.

checks          Each answer is computed on both devices. They must agree with each other, and with a closed
                form or an ordinary call. An error on either device is a failure too.
dense           cost and its gradient for dense models of 2048 to 8192 states.
reduced_models  value_and_grad(cost) over 4096 reduced models.
full_models     tl_irka over 16 384 models of 32 states.
starts          minimize with preconditioned L-BFGS from 1024 starts.

A time is the least of up to five runs, which end once they have taken two seconds. The program is compiled
and its arguments are on the device before the first. The CPU has a process on each core, and the slowest
counts. They share out the cases of a batch. Of the dense models each core takes a whole one of the smallest
size, and the time is divided by the cores. The larger sizes would take the CPU many minutes, so their times
are scaled by the cube of the states, and marked with ≈. The share of the matrix product's rate counts only
the n × n products that the formulas need, against the GPU's own float64 product of that size.

The exit status is 1 if anything failed or if there is no GPU. No time can fail the run.
"""

import argparse
import platform
import sys
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # the checkout's package, installed or not

import jax
from on_gpu.comparison import check_answers
from on_gpu.experiments import EXPERIMENTS, FULL, SMALL
from on_gpu.timing import wait_until_compiled
from on_gpu.workers import ANY_PLATFORM, CPU_ONLY, default_device, usable_cores, workers

PARTS = "checks", *EXPERIMENTS


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=PARTS, help="the parts to run, by default all")
    parser.add_argument("--cpu", action="store_true", help="run small, with the CPU standing in for the GPU")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    return arguments


def passes(part: Callable[[], bool]) -> bool:
    """Run a part. An error fails it, but the other parts still run."""
    try:
        return part()
    except Exception:
        traceback.print_exc()
        return False


def main() -> None:
    arguments, start = parse_arguments(), time.perf_counter()
    platforms, sizes = (CPU_ONLY, SMALL) if arguments.cpu else (ANY_PLATFORM, FULL)
    with workers(platforms) as process:
        kind, device_name = process.submit(default_device).result()
    if kind != "gpu" and not arguments.cpu:
        sys.exit("JAX finds no GPU. Install JAX for CUDA, or pass --cpu to rehearse on the CPU.")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {len(usable_cores())} CPU cores")
    print("GPU:", "none, and the CPU stands in for it" if arguments.cpu else device_name, flush=True)

    # The experiments compile while the checks run, and nothing else runs while one is timed.
    experiments = {name: EXPERIMENTS[name](platforms, sizes) for name in arguments.parts if name != "checks"}
    passed = {}
    if "checks" in arguments.parts:
        passed["checks"] = passes(partial(check_answers, platforms))
    for experiment in experiments.values():
        wait_until_compiled(experiment.stopwatches)
    for name, experiment in experiments.items():
        passed[name] = passes(experiment.run)

    print(f"\nThat took {time.perf_counter() - start:.0f} s.", flush=True)
    if not all(passed.values()):
        sys.exit(f"These parts failed: {', '.join(name for name in passed if not passed[name])}.")


if __name__ == "__main__":
    main()
