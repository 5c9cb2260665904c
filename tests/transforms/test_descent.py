"""Optax descents under `jit`, `vmap` and `grad`: whole, and as strict about a minimum as ordinary calls."""

import jax
import numpy as np
import optax
import pytest

import tlmor_jax as tl
from tests.checking.oracle import SADDLE, TWO_RATES
from tests.oracles import random_model, sampled
from tests.transforms.test_methods import member, stacked

pytestmark = pytest.mark.slow

FOM = random_model(np.random.default_rng(0), 12, inputs=3, outputs=2)
LBFGS, SGD = optax.lbfgs(), optax.sgd(0.5)


@pytest.mark.parametrize(("dt", "match"), [(None, "impulse"), (0.05, "step")])
def test_many_starts_each_reach_a_minimum_and_a_bad_one_fails_alone(dt, match):
    models = FOM, *(random_model(np.random.default_rng(seed), 3, inputs=3, outputs=2) for seed in range(3))
    fom, *starts = (sampled(model, dt) if dt else model for model in models)
    spoilt = jax.tree.map(lambda M: M * np.nan, starts[0])

    def descend(start):
        return tl.minimize(fom, start, 1.0, LBFGS, match=match, precondition=True)

    results = jax.jit(jax.vmap(descend))(stacked(*starts, spoilt))
    for k, start in enumerate(starts):
        found = member(results, k)
        report = tl.check(fom, found.rom, 1, match=match)
        assert (found.status, report.kind) == (tl.Status.CONVERGED, "minimum")
        assert found.relative_error == pytest.approx(report.relative_error, rel=1e-9)
        assert found.history[0] >= found.history[-1] == found.relative_error
        assert found.error < tl.h2_error(fom, start, 1, match=match)
    assert results.status[-1] == tl.Status.FAILED


def test_the_derivative_of_the_minimum_agrees_with_differences():
    start = tl.tl_irka(FOM, 3, 1).rom

    def pole_sum(damping, *optimizer):
        fom = tl.LTI(FOM.A - damping * np.diag(np.arange(12.0)), FOM.B, FOM.C)
        return tl.minimize(fom, start, 1.0, *optimizer, precondition=bool(optimizer)).rom.A.trace()

    differences = (pole_sum(1e-6) - pole_sum(-1e-6)) / 2e-6  # of Newton's method
    assert float(jax.jit(jax.grad(lambda p: pole_sum(p, SGD)))(0.0)) == pytest.approx(differences, rel=1e-3)


def test_plain_descent_calls_a_minimum_one_and_a_saddle_none():
    minimum = tl.minimize(TWO_RATES, SADDLE, 1).rom
    results = jax.jit(jax.vmap(lambda start: tl.minimize(TWO_RATES, start, 1.0, SGD, 5)))(
        stacked(SADDLE, tl.LTI(minimum.A, minimum.B, minimum.C))
    )
    assert list(results.status) == [tl.Status.STALLED, tl.Status.CONVERGED]


@pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")
def test_starts_that_share_a_full_model_do_not_share_the_next_one():
    foms = [tl.LTI(TWO_RATES.A * speed, TWO_RATES.B, TWO_RATES.C) for speed in (1, 0.3)]
    starts = [tl.LTI(pole, 1, 1) for pole in (-1, -3, -40)]

    def error(fom, start):
        return tl.minimize(fom, start, 1.0, LBFGS, 3).error

    found = jax.jit(jax.vmap(jax.vmap(error, (None, 0)), (0, None)))(stacked(*foms), stacked(*starts))
    np.testing.assert_allclose(found, [[error(fom, start) for start in starts] for fom in foms], rtol=1e-8)
