"""`fit` on samples under JAX's transformations, against closed forms and plain calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tlmor_jax as tl
from tests.samples.curves import noisy

pytestmark = pytest.mark.usefixtures("x64")

TIMES = np.linspace(0, 2, 30)
VALUES = noisy(3 * np.exp(-4 * TIMES), 0.05)


def fitted(values, level=1.0, start=0.0):
    def build(p):
        return tl.LTI(-jnp.exp(p["rate"]), level, p["gain"])

    return tl.fit(build, {"rate": start, "gain": 1.0}, tl.Samples(TIMES, values, "impulse"))


def test_it_lowers_for_cuda_with_no_callback():
    text = jax.jit(fitted).trace(VALUES).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


def test_a_model_is_refused():
    with pytest.raises(ValueError, match="only on Samples, but target is a model"):
        jax.jit(lambda p: tl.fit(lambda p: tl.LTI(p, 1, 1), p, tl.LTI(-1, 1, 1), 1))(-2.0)


@pytest.mark.slow
def test_a_batch_has_the_plain_results_and_a_failed_case_spoils_no_other():
    plain = fitted(VALUES)
    batch = jax.jit(jax.vmap(fitted))(
        np.array([VALUES, 2 * VALUES, VALUES]), np.ones(3), np.array([0, 1, np.nan])
    )
    assert list(batch.status) == [tl.Status.CONVERGED, tl.Status.CONVERGED, tl.Status.FAILED]
    np.testing.assert_allclose(
        batch.params["gain"], plain.params["gain"] * np.array([1, 2, np.nan]), rtol=1e-7
    )
    np.testing.assert_allclose(batch.relative_error[:2], plain.relative_error, rtol=1e-12)
    np.testing.assert_allclose(batch.history[0, [0, batch.steps[0]]], plain.history[[0, -1]], rtol=1e-10)
    assert not np.isfinite(batch.relative_error[2])


@pytest.mark.slow
def test_derivatives_in_the_samples_and_in_what_build_uses():
    def summary(values, level):
        result = fitted(values, level)
        return result.params["rate"] + result.rom.C[0, 0] + result.relative_error

    in_values, in_level = jax.grad(summary, (0, 1))(VALUES, 2.0)
    change = 1e-4 * np.cos(3 * TIMES)
    difference = (summary(VALUES + change, 2.0) - summary(VALUES - change, 2.0)) / 2
    assert in_values @ change == pytest.approx(difference, rel=1e-4)
    assert in_level == pytest.approx(-fitted(VALUES).params["gain"] / 4, rel=1e-6)  # as gain · level is fixed


@pytest.mark.slow
def test_a_list_of_traced_samples():
    targets = [tl.Samples(TIMES, gain * np.exp(-TIMES), "impulse") for gain in (1, 2)]
    result = jax.jit(lambda targets: tl.fit(lambda g: [tl.LTI(-1, 1, g)] * 2, 5.0, targets))(targets)
    assert (result.params, result.relative_error**2) == pytest.approx((1.2, 0.1))
    assert len(result.rom) == 2 and result.converged and result.stable


def test_a_value_that_build_uses_must_not_have_been_rounded():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jax.jit(lambda level: fitted(VALUES, level))(2.0)
