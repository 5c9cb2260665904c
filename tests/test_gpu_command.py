"""`make gpu` fails where it should. That it passes is seen by running it, as `.ci/run` does on the CPU."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture
def comparison(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("on_gpu.comparison")


@pytest.mark.parametrize(
    ("on_gpu", "on_cpu", "holds"),
    [
        ([1, 2.001], [1, 2], True),
        ([1, 2.1], [1, 2], False),
        ([1, 2], [1, 2.1], False),
        ([1, 2.1], [1, 2.1], False),
        ([1, 2.015], [1, 1.985], False),
        ([np.nan, 2], [1, 2], False),
        ([1], [1, 2], False),
        (RuntimeError(), [1, 2], False),
        ([1, 2], RuntimeError(), False),
    ],
)
def test_any_mismatch_and_any_error_is_a_failure(comparison, on_gpu, on_cpu, holds):
    outcomes = (
        found if isinstance(found, Exception) else [comparison.Answer("answer", found, [1, 2], 0.01)]
        for found in (on_gpu, on_cpu)
    )
    assert [verdict for _, verdict in comparison.rows(*outcomes)] == [holds]


@pytest.mark.slow
def test_with_no_gpu_it_says_so_and_fails():
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": "", "HIP_VISIBLE_DEVICES": ""}
    command = [sys.executable, BENCHMARKS / "gpu.py"]
    done = subprocess.run(command, capture_output=True, text=True, env=hidden, timeout=300)
    assert done.returncode == 1 and "JAX finds no GPU" in done.stderr and not done.stdout
