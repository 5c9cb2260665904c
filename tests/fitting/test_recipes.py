"""The recipes in the manual's page on `fit`, against SciPy's `curve_fit`."""

import jax
import numpy as np
import pytest
import scipy.optimize

from tests.test_docs import CODE, ROOT


def lag(t, gain, tau):
    return gain * (1 - np.exp(-t / tau))


@pytest.mark.slow
def test_the_standard_errors_and_the_bound_are_those_of_curve_fit():
    before, page = jax.enable_x64.value, {}
    try:
        exec(CODE[ROOT / "docs" / "fit.md"], page)
    finally:
        jax.config.update("jax_enable_x64", before)
    t, measured = page["t"], page["measured"]
    covariance = scipy.optimize.curve_fit(lag, t, measured)[1]
    np.testing.assert_allclose(page["standard_errors"], np.sqrt(covariance.diagonal()), 0.02)
    trapezoids = np.r_[0.5, np.ones(len(t) - 2), 0.5]
    bounded = scipy.optimize.curve_fit(lag, t, measured, sigma=trapezoids**-0.5, bounds=([0, 0.5], [9, 1.2]))[
        0
    ]
    assert [page["result"].params["gain"], 1.2] == pytest.approx(bounded, 1e-5)
