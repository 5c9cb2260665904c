"""No traced code relies on `pow`, `exp`, `log` and their like being exact."""

import os
from collections import OrderedDict

import jax
import numpy as np
import pytest

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.inexact import FACTORS, make_inexact
from tests.oracles import random_model, sampled, summed_error
from tlmor_jax.runtime.programs import function

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=FACTORS, autouse=True)
def inexact(request):
    """No program that was compiled before is used, and none that is compiled here is kept."""
    if os.environ.get("TLMOR_TEST_INEXACT", request.param) != request.param:
        pytest.skip("TLMOR_TEST_INEXACT makes the functions err the other way, and the two would cancel")
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("TLMOR_CACHE", "off")
        monkeypatch.setattr(function, "_builds", OrderedDict())
        make_inexact(monkeypatch, request.param)
        yield
    jax.clear_caches()


def test_the_functions_are_inexact():
    exponents = np.arange(1, 30)  # at a few of these a GPU's own error undoes the one that is added
    assert (jax.jit(lambda k: 2.0**k)(1.0 * exponents) != 2.0**exponents).mean() > 0.5


def test_the_discrete_cost_counts_every_sample():
    steps = np.r_[np.arange(1.0, 70), 2.0 ** np.arange(7, 39), 2.0 ** np.arange(7, 39) - 1]
    costs = jax.vmap(lambda T: tl.cost(tl.LTI(1, 1, 3, dt=1), tl.LTI(1, 1, 1, dt=1), T))(steps)
    np.testing.assert_allclose(costs, 4 * steps, rtol=1e-13)


def test_the_discrete_cost_of_a_slow_and_a_fast_pole():
    cost = jax.jit(lambda fom: tl.cost(fom, tl.LTI(0.5, 1, 1, dt=1), 16))(tl.LTI(0.999, 1, 1, dt=1))
    assert_close(cost, ((0.999 ** np.arange(16) - 0.5 ** np.arange(16)) ** 2).sum(), 1e-12)


def test_a_discrete_simulation_reads_every_digit_of_a_sample():
    system, k = tl.LTI(0.999, 1, 1, dt=1), np.arange(2050.0)
    assert_close(jax.jit(tl.impulse)(system, k).ravel(), (k > 0) * 0.999 ** (k - 1), 1e-11)
    assert_close(
        jax.jit(tl.simulate)(system, k[::16], 1 + 0 * k[::16]).ravel(), 1e3 * (1 - 0.999 ** k[::16]), 1e-11
    )


def test_a_continuous_simulation_reads_every_digit_of_a_time():
    spring, times = tl.LTI([[0, 3000], [-3000, 0]], [0, 1], [1, 0]), np.arange(257) / 256
    assert_close(jax.jit(tl.impulse)(spring, times).ravel(), np.sin(3000 * times), 1e-10)


def test_newtons_method_ends_at_a_minimum_in_discrete_time():
    fom = sampled(random_model(np.random.default_rng(0), 8), 0.05)
    result = tl.minimize(fom, tl.tl_bt(fom, 2, 33 * 0.05).rom, 33 * 0.05)
    assert result.converged and max(result.optimality) < 1e-8
    assert result.history[-1] == pytest.approx(result.relative_error, rel=1e-8)
    assert result.error == pytest.approx(summed_error(fom, result.rom, 33), rel=1e-9)
