"""A fit that is too large is refused before anything is compiled, with its limit and a remedy."""

import jax
import numpy as np
import pytest

import tlmor_jax as tl
from tlmor_jax.runtime import memory

TIMES = np.linspace(0, 5, 20)


def lag(params):
    return tl.LTI(-params.mean(), 1, 1)


def traced_fit(count, times):
    def error(values):
        return tl.fit(lag, np.ones(count), tl.Samples(times, values, "impulse")).error

    return jax.eval_shape(error, np.exp(-times))


@pytest.mark.parametrize("params", [np.ones(40_000), {"a": np.ones((60, 60)), "b": [np.ones(2401)]}])
def test_too_many_parameters(params):
    with pytest.raises(ValueError, match=r"parameters, past the limit of 6000.*share one"):
        tl.fit(lag, params, tl.LTI(-2, 1, 1), 1)


def test_too_many_parameters_for_so_many_channels():
    wide = tl.LTI(-np.eye(10), np.ones((10, 100)), np.ones((100, 10)))
    with pytest.raises(ValueError, match=r"2100 parameters.*past the limit.*use minimize"):
        tl.fit(tuple, [wide.A, wide.B, wide.C], wide, 1)


@pytest.mark.parametrize(
    ("count", "samples", "limit"), [(40_000, 20, 6000), (3001, 20, 3000), (501, 200_000, 500)]
)
def test_a_traced_fit_has_lower_limits(x64, count, samples, limit):
    with pytest.raises(ValueError, match=f"{count} parameters, past the limit of {limit}"):
        traced_fit(count, np.linspace(0, 5, samples))


def test_a_traced_jacobian_must_fit_into_memory(x64, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    with pytest.raises(ValueError, match=r"GiB for 400 parameters.*outside of jit"):
        traced_fit(400, np.linspace(0, 5, 200_000))


@pytest.mark.slow
def test_a_thousand_parameters_are_fitted():
    result = tl.fit(lag, np.ones(1000), tl.Samples(TIMES, np.exp(-2 * TIMES), "impulse"))
    assert result.params.mean() == pytest.approx(2)
