"""A batch gives what the calls give one at a time, on one device, on two, and in two processes."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tlmor_jax as tl
from tests.oracles import random_model
from tlmor_jax.compression.krylov.space import KrylovSpace

FOM = random_model(np.random.default_rng(0), 12, inputs=2, outputs=3)
HORIZONS = [0.4, 1.0, 2.5]


def assert_same(results, singles, compression=1e-12):
    """A shared model is compressed, which may change a relative error by as much as `compression`."""
    assert [result.status for result in results] == [single.status for single in singles]
    for result, single in zip(results, singles, strict=True):
        assert result.relative_error == pytest.approx(single.relative_error, rel=1e-7, abs=compression)
        assert tl.h2_error(result.rom, single.rom, single.horizon, relative=True) < 1e-6


@pytest.mark.parametrize(
    ("method", "options"), [(tl.tl_bt, {}), (tl.tl_irka, {}), (tl.reduce, {"effort": 0.1})]
)
def test_horizons(method, options):
    results = tl.batch(method, fom=FOM, order=6, horizon=np.array(HORIZONS), **options)
    assert_same(results, [method(FOM, order=6, horizon=T, **options) for T in HORIZONS])


def test_starts():
    starts = [tl.tl_bt(FOM, 6, T).rom for T in HORIZONS]
    assert_same(
        tl.batch(tl.minimize, fom=FOM, init=starts, horizon=1), [tl.minimize(FOM, s, 1) for s in starts]
    )


def test_a_family_of_models():
    family = [(FOM.A - shift * np.eye(12), FOM.B, FOM.C) for shift in (0, 1, 2)]
    assert_same(tl.batch(tl.irka, fom=family, order=6), [tl.irka(fom, 6) for fom in family])


def test_mixed_orders():
    results = tl.batch(tl.tl_bt, fom=FOM, order=range(1, 6), horizon=1)
    assert_same(results, [tl.tl_bt(FOM, order, 1) for order in range(1, 6)])


def test_a_large_model_is_compressed_once_for_the_longest_horizon(monkeypatch):
    fom, horizons, build = tl.examples.heat_2d(30), [], KrylovSpace.__init__
    singles = [tl.tl_bt(fom, 4, T) for T in (0.3, 1, 0.5)]
    monkeypatch.setattr(KrylovSpace, "__init__", lambda *a: horizons.append(a[2]) or build(*a))
    assert_same(tl.batch(tl.tl_bt, fom=fom, order=4, horizon=[0.3, 1, 0.5]), singles, compression=1e-8)
    assert horizons == [1]


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        (tl.cost, {"horizon": [1]}, "method must be one of"),
        (tl.tl_bt, {"order": 2, "horizon": 1}, "at least one argument given as a list"),
        (tl.tl_bt, {"order": [2, 3], "horizon": [1]}, "lengths are"),
        (tl.tl_bt, {"order": 2, "horizon": [1, 1e300]}, "Case 1 of the batch"),
        (tl.tl_bt, {"order": 2, "horizon": [1, -1]}, "horizon must be positive"),
    ],
)
def test_bad_batches(method, arguments, message):
    with pytest.raises(ValueError, match=message):
        tl.batch(method, fom=FOM, **arguments)


def run_workers(*argument_lists):
    command = [sys.executable, "-m", "tests.batching.worker"]
    local = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    options = {"cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE, "env": local}
    workers = [subprocess.Popen(command + arguments, **options) for arguments in argument_lists]
    try:
        return [json.loads(worker.communicate(timeout=200)[0].splitlines()[-1]) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


def expected_errors():
    return pytest.approx([tl.tl_irka(FOM, 6, T).relative_error for T in HORIZONS], rel=1e-7)


@pytest.mark.slow
def test_two_devices():
    (report,) = run_workers([])
    assert report["devices"] == 2
    assert report["errors"] == expected_errors()


@pytest.mark.slow
def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    reports = run_workers([address, "0"], [address, "1"])
    assert [report["devices"] for report in reports] == [2, 1]  # for two of the cases, and for one
    assert reports[0]["errors"] == reports[1]["errors"] == expected_errors()
    assert all("unstable" in report["failure"] for report in reports)
