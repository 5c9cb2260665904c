"""Under `shard_map` each device gets what a plain call gives. JAX fixes its devices at the start."""

import os
import subprocess
import sys

import pytest

SHARDED = """
import jax, numpy as np, optax
from jax.sharding import AxisType, PartitionSpec as P

import tlmor_jax as tl

jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((2, 2), ("cases", "other"), (AxisType.Auto,) * 2)
rates = np.array([1.0, 300.0])  # so far apart that the devices take different branches

def fom(rate):
    return tl.LTI(rate * (np.eye(4, k=-1) - np.diag([1.0, 2, 3, 4])), np.ones(4), np.ones(4))

def rom(pole):
    return tl.LTI(pole, 2, 3)

def measures(rate, pole):
    y = tl.simulate(rom(pole), rate * np.array([0, 0.1, 0.3]), np.ones(3))[-1, 0]
    return tl.cost(fom(rate), rom(pole), 1.0), y, tl.tl_bt(fom(rate), 2, 1.0).error

def on_devices(function, results):
    return jax.shard_map(function, mesh=mesh, in_specs=(P("cases"), P()), out_specs=results)

each = on_devices(lambda rates, pole: jax.numpy.stack(measures(rates[0], pole))[None], P("cases"))
np.testing.assert_allclose(jax.jit(each)(rates, -2.0), [measures(rate, -2.0) for rate in rates], rtol=1e-9)

total = on_devices(lambda rates, pole: jax.lax.psum(tl.cost(fom(rates[0]), rom(pole), 1.0), "cases"), P())
expected = sum(tl.wilson_gradients(fom(rate), rom(-2.0), 1.0).A.item() for rate in rates)
np.testing.assert_allclose(jax.jit(jax.grad(total, 1))(rates, -2.0), expected, rtol=1e-10)

def descended(rate, pole):
    return tl.minimize(fom(rate), rom(pole), 1.0, SGD, precondition=True).error

SGD, poles = optax.sgd(0.5), np.array([-1.0, -5.0])
each = on_devices(lambda rates, poles: jax.vmap(descended, (None, 0))(rates[0], poles)[None], P("cases"))
expected = [[tl.minimize(fom(rate), rom(pole), 1.0).error for pole in poles] for rate in rates]
np.testing.assert_allclose(jax.jit(each)(rates, poles), expected, rtol=1e-6)
"""


@pytest.mark.slow
def test_values_and_the_gradient_in_a_shared_model():
    devices = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run([sys.executable, "-c", SHARDED], capture_output=True, env=devices, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
