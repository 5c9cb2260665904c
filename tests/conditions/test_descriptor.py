"""With a singular E, the conditions are those of the strictly proper parts."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.families import FOM, ROM
from tests.conditions.kronecker import fixed_point
from tests.oracles import random_model


def with_slope(model, rng=None):
    """`model` plus a term in s, in the states of `model` and two more, or with `rng` in rotated ones."""
    n, m, p = model.order, model.inputs, model.outputs
    L, R = np.linalg.qr(rng.standard_normal((2, n + 2, n + 2)))[0] if rng else [np.eye(n + 2)] * 2
    A, E = block_diag(model.A, np.eye(2)), block_diag(np.eye(n), np.eye(2, k=1))
    B, C = np.vstack([model.B, np.zeros(m), np.ones(m)]), np.c_[model.C, np.ones(p), np.zeros(p)]
    return tl.LTI(L @ A @ R, L @ B, C @ R, E=L @ E @ R, dt=model.dt)


@pytest.mark.parametrize(("dt", "horizon"), [(None, 0.7), (0.1, 0.5)])
def test_optimality_and_gradients(dt, horizon):
    fom, rom = (tl.LTI(model.A / 9, model.B, model.C, dt=dt) for model in (FOM, ROM))
    pair = with_slope(fom, np.random.default_rng(0)), with_slope(rom)
    for function in tl.optimality, tl.wilson_gradients:
        assert_close(function(*pair, horizon), function(fom, rom, horizon), 1e-9)


def test_deviations():
    rng = np.random.default_rng(0)
    fom = random_model(rng, 6)
    rom = fixed_point(fom, random_model(rng, 2), 0.7)[0]
    found = tl.deviations(with_slope(fom, rng), with_slope(rom), 0.7)
    assert_close(found.E_lambda, tl.deviations(fom, rom, 0.7).E_lambda, 1e-8)
