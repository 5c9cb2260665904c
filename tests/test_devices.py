"""An ordinary call stays on the CPU unless the user chooses a device, and a traced one follows JAX."""

import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.extend.core.primitives import jit_p

import tlmor_jax as tl
from tlmor_jax.runtime import devices, host_derivative, settings
from tlmor_jax.runtime.programs import Compiled

LAG = tl.LTI(-1, 1, 1)

ORDINARY_CALLS = """
import jax, optax
import tlmor_jax as tl

fom = tl.LTI([[-1, 1], [0, -4]], [0, 1], [1, 0])
rom = tl.reduce(fom, 1, horizon=1, effort=0.1).rom
tl.cost(fom, rom, 1)
tl.minimize(fom, rom, 1, optax.adam(1e-3))
tl.fit(lambda p: tl.LTI(-jax.numpy.exp(p), 1, 1), 0.0, fom, 1)
tl.batch(tl.tl_irka, fom=fom, order=1, horizon=[1, 2])
print("done")
jax.devices()
"""


@pytest.mark.slow
def test_ordinary_calls_start_none_of_jaxs_back_ends():
    """So they do not wait for a GPU's, or take its memory. Here, to start them is an error."""
    environment = os.environ | {"JAX_PLATFORMS": "absent"}
    command = [sys.executable, "-c", ORDINARY_CALLS]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert done.stdout == "done\n", done.stderr
    assert "absent" in done.stderr.splitlines()[-1]


@pytest.fixture
def default_platform(monkeypatch):
    """A function that makes JAX's default device seem to be of some platform."""
    cpus = jax.local_devices(backend="cpu")

    def pretend(platform):
        default = SimpleNamespace(platform=platform)
        monkeypatch.setattr(jax, "local_devices", lambda backend: cpus if backend == "cpu" else [default])
        devices._cpu_in_place_of.cache_clear()
        return default

    return pretend


def test_a_gpu_serves_an_ordinary_call_only_if_it_is_chosen(default_platform):
    gpu = default_platform("gpu")
    assert devices.device().platform == "cpu"
    with jax.default_device("gpu"):
        assert devices.device() is gpu


TRACED_IN_ONE_NUMBER = {
    "cost": lambda T: tl.cost(LAG, LAG, T),
    "gramians": lambda T: tl.gramians(LAG, LAG, T),
    "impulse": lambda t: tl.impulse(LAG, t[None]),
    "step": lambda p: tl.step(tl.LTI(p, 1, 1), [1]),
    "simulate": lambda u: tl.simulate(LAG, [0, 1], [u, u]),
    "tl_bt": lambda T: tl.tl_bt(LAG, 1, T),
}


@pytest.mark.parametrize("name", TRACED_IN_ONE_NUMBER)
def test_a_traced_call_leaves_the_device_to_jax(name, monkeypatch, x64):
    """Without `jit`, each of its programs runs on the default device of the moment."""
    defaults, bind = [], jit_p.bind

    def recorded(*operands, **parameters):
        defaults.append(jax.default_device.value)
        return bind(*operands, **parameters)

    monkeypatch.setattr(jit_p, "bind", recorded)
    jax.eval_shape(TRACED_IN_ONE_NUMBER[name], 1.0)
    assert set(defaults) == {None}


def test_the_derivative_on_the_host_is_prepared_for_the_cpu(monkeypatch, x64):
    prepared = []
    monkeypatch.setattr(Compiled, "prepare", lambda *_: prepared.append(devices.device()))

    def doubled(x):
        return host_derivative.derivative_on_host(jax.tree_util.Partial(np.multiply), x, 2.0, 2 * x)

    with jax.default_device(jax.devices()[0]):
        jax.eval_shape(jax.grad(doubled), 1.0)
    assert prepared == [devices.own_cpu()]


def test_without_float64_the_cpu_computes_and_that_is_said_once(default_platform, x64):
    default_platform("METAL")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert tl.h2_norm(tl.LTI(0, 1, 1), 4.0) == pytest.approx(2, rel=1e-13)
        assert not caught  # that call would have been on the CPU anyway

        def traced(x):
            with settings.numerics(x):
                assert jax.default_device.value.platform == "cpu"

        jax.eval_shape(traced, 1.0)
        with jax.default_device("tpu"):
            assert devices.device().platform == "cpu"
    assert ["METAL back end has no float64" in str(warning.message) for warning in caught] == [True]
