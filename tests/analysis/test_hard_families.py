"""Values and gradients are right where Sylvester solvers and matrix exponentials fail."""

import functools

import jax
import numpy as np
import pytest

import tlmor_jax as tl
from tests.analysis.compiled import assert_close, autodiff
from tests.analysis.exact import exact_cost, exact_norm
from tests.analysis.families import HARD

pytestmark = pytest.mark.parametrize("family", HARD)


@functools.cache
def exact(family):
    return exact_cost(*HARD[family])


def test_values(family):
    fom, rom, horizon = HARD[family]
    assert_close(tl.cost(fom, rom, horizon), exact(family)[0], 1e-10)
    assert_close(tl.h2_error(fom, rom, horizon) ** 2, exact(family)[0], 1e-10)
    assert_close(tl.h2_norm(fom, horizon), exact_norm(fom, horizon), 1e-10)


def test_autodiff(family):
    value, in_fom, in_rom, in_horizon = autodiff(*HARD[family])
    assert_close((value, in_rom), exact(family), 1e-10)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((in_fom, in_horizon)))


def test_wilson_gradients(family):
    assert_close(tl.wilson_gradients(*HARD[family]), exact(family)[1], 1e-10)
