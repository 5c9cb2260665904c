"""What the benchmarks share: the paper's cases, and the way that tables are printed."""

import os
import platform
from collections.abc import Iterable

PAPER_CASES = ("heat-cont", 5, 1.0), ("beam", 10, 2.0), ("iss", 20, 1.0)
"""The paper's models, each with its reduced order and its horizon."""


def print_machine() -> None:
    """Say what the figures are measured on."""
    import jax

    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} CPU cores")
    print("JAX runs on:", ", ".join(device.device_kind for device in jax.devices()))


def print_header(title: str, *columns: str) -> None:
    """Start a Markdown table."""
    print(f"\n{title}\n")
    print_row(columns)
    print("|" + "---|" * len(columns))


def print_row(cells: Iterable[object]) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
