"""Check the answers on a GPU, and time three experiments there beside the same machine's CPU.

    python benchmarks/gpu.py [--cpu] [checks] [dense] [reduced_models] [full_models]

It runs from a checkout, with only the required dependencies. With no part named, it runs all four.

checks          Each answer is computed on both devices. They must agree with each other, and with a closed
                form or an ordinary call. An error on either device is a failure too.
dense           cost and its gradient for dense models of 2048 to 8192 states.
reduced_models  value_and_grad(cost) over 4096 reduced models.
full_models     tl_irka over 16 384 models of 32 states.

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
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # the checkout's package, installed or not

import jax
from on_gpu import experiments
from on_gpu.comparison import check_answers
from on_gpu.workers import ANY_PLATFORM, CPU_ONLY, default_device, usable_cores, workers

EXPERIMENTS = experiments.dense, experiments.reduced_models, experiments.full_models


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="the parts to run, by default all")
    parser.add_argument("--cpu", action="store_true", help="run small, with the CPU standing in for the GPU")
    arguments, start = parser.parse_args(), time.perf_counter()

    platforms, sizes = (CPU_ONLY, experiments.SMALL) if arguments.cpu else (ANY_PLATFORM, experiments.FULL)
    parts = {"checks": partial(check_answers, platforms)}
    parts |= {experiment.__name__: partial(experiment, platforms, sizes) for experiment in EXPERIMENTS}
    if set(arguments.parts) - parts.keys():
        parser.error(f"the parts are {', '.join(parts)}")

    with workers(platforms) as process:
        kind, name = process.submit(default_device).result()
    if kind != "gpu" and not arguments.cpu:
        sys.exit("JAX finds no GPU. Install JAX for CUDA, or pass --cpu to rehearse on the CPU.")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {len(usable_cores())} CPU cores")
    print("A rehearsal: the CPU stands in for the GPU." if arguments.cpu else f"GPU: {name}", flush=True)

    failed = [part for part in arguments.parts or parts if not parts[part]()]
    print(f"\nThat took {time.perf_counter() - start:.0f} s.", flush=True)
    if failed:
        sys.exit(f"These parts failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
