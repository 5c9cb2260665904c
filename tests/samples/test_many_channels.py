"""Samples with too many channels are refused at once, and those that a small model explains are not."""

import numpy as np
import pytest

import tlmor_jax as tl
from tlmor_jax.runtime import memory

TIMES = np.linspace(0, 5, 12)


def decay(gains, kind="impulse", constant=0):
    return tl.Samples(TIMES, constant + np.exp(-TIMES)[:, None, None] * gains, kind, baseline=0)


@pytest.mark.parametrize("options", [{"order": 4}, {"tol": 1e-3}])
@pytest.mark.parametrize("shape", [(100, 100), (100, 150), (150, 100)])
def test_independent_channels_are_refused_with_the_least_error_that_they_allow(shape, options):
    least = (68 / 100) ** 0.5  # 32 states reach 32 of the 100 equal, independent responses
    with pytest.raises(
        ValueError, match=f"{shape[0]} outputs × .*limit of 80.*below {least:.2}.*a few of the inputs"
    ):
        tl.reduce(decay(np.eye(*shape)), **options)


def test_too_many_ports_are_refused_whatever_their_rank():
    with pytest.raises(ValueError, match="limit of 200"):
        tl.reduce(decay(np.ones((201, 201))), 1)


def test_the_order_is_limited_by_the_ports():
    samples, start = decay(np.ones((100, 100))), tl.LTI(-np.eye(31), np.eye(31, 100), np.eye(100, 31))
    for call in lambda: tl.reduce(samples, 31), lambda: tl.minimize(samples, start):
        with pytest.raises(ValueError, match="Order 31 is past the limit of 30"):
            call()


def test_the_channels_must_fit_into_memory(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    with pytest.raises(ValueError, match=r"GiB for samples of 50000 outputs.*fewer channels"):
        tl.reduce(decay(np.ones((50_000, 1))), 1)


@pytest.mark.slow
def test_many_channels_of_one_mode_are_fitted_whatever_their_feedthrough():
    result = tl.reduce(decay(np.ones((81, 81)), "step", 10 * np.eye(81)), 1)
    assert result.rom.A.item() == pytest.approx(-1) and result.relative_error < 1e-9
