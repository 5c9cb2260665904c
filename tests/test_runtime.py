"""Calls work whatever the process around them does: threads, forks, back ends and JAX's strict modes."""

import io
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import tlmor_jax as tl
from tests.analysis.families import FOM, ROM
from tests.oracles import relative_error
from tests.settings import process_settings
from tlmor_jax.runtime import progress
from tlmor_jax.runtime.programs import compiled

FORKS = """
import multiprocessing
import tlmor_jax as tl

def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(tl.h2_norm, (tl.LTI(0, 1, 1), 4.0)).get(200)

print(f"{in_a_fork():.9f} {tl.h2_norm(tl.LTI(0, 1, 1), 9.0):.9f}")
in_a_fork()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.slow
def test_a_fork_works_before_the_first_call_and_is_refused_after_it():
    done = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, text=True, timeout=300)
    assert done.stdout == "2.000000000 3.000000000\n"
    assert 'get_context("spawn")' in done.stderr.splitlines()[-1]


@pytest.fixture
def strict():
    wanted = {
        "jax_numpy_rank_promotion": "raise",
        "jax_numpy_dtype_promotion": "strict",
        "jax_debug_nans": True,
        "jax_default_matmul_precision": "F32_F32_F32",
        "jax_disable_jit": True,
        "jax_transfer_guard": "disallow",
    }
    with process_settings(wanted):
        yield
        assert wanted.items() <= jax.config.values.items()


def test_the_users_strict_modes_do_not_reach_an_ordinary_call(strict, heat):
    assert np.isnan(compiled(lambda a, k: jax.numpy.sqrt(a - k))(np.eye(2), np.array([2, 3]))).all()
    assert tl.cost(FOM, ROM, 1.0) == pytest.approx(tl.h2_error(FOM, ROM, 1.0) ** 2, rel=1e-12)
    assert relative_error(heat, tl.reduce(heat, 5, horizon=1, effort=0.1).rom, 1) < 2.31e-4


def test_the_users_matmul_precision_reaches_no_derivative(x64):
    gradient = jax.jit(jax.grad(lambda rom: tl.cost(FOM, rom, 1.0)))
    with jax.default_matmul_precision("F32_F32_F32"):
        assert "F32" not in str(gradient.trace(ROM).jaxpr)
        np.testing.assert_allclose(gradient(ROM).A, tl.wilson_gradients(FOM, ROM, 1.0).A, rtol=1e-11)


class Log(io.StringIO):
    def __init__(self):
        super().__init__()
        self.lines = threading.Semaphore(0)

    def flush(self):
        self.lines.release()


def test_a_log_gets_a_line_now_and_then_unless_that_is_turned_off(monkeypatch):
    monkeypatch.setattr("sys.stderr", log := Log())
    monkeypatch.setattr(progress, "LOG_DELAY", 0)
    monkeypatch.setattr(progress, "LOG_INTERVAL", 0.01)
    monkeypatch.setenv("TLMOR_PROGRESS", "off")
    with progress.Progress():
        assert not log.lines.acquire(timeout=0.2)
    monkeypatch.delenv("TLMOR_PROGRESS")
    work = progress.Progress()
    work.stage, work.fraction, work.error = "order 5", 0.25, 1e-3
    with work:
        assert log.lines.acquire(timeout=60) and log.lines.acquire(timeout=60)
    first, second, *_ = (line.split(" ", 2)[2] for line in log.getvalue().splitlines())
    assert second == "order 5, 25%, best error 1.000e-03"
    assert first == second + " (TLMOR_PROGRESS=off hides these lines)"
