"""A very non-normal A, or a companion form of high order, loses no more digits than its entries hold."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import tlmor_jax as tl
from tests.analysis.compiled import assert_close
from tests.analysis.exact import exact_cost, exact_norm
from tests.analysis.families import FOM, ROM, jordan


@pytest.mark.parametrize("horizon", [5.0, math.inf])
@pytest.mark.parametrize(("order", "tolerance"), [(30, 1e-8), (40, 1e-6)])
def test_a_butterworth_filter_of_high_order(order, tolerance, horizon):
    numerator, denominator = scipy.signal.butter(order, 100, analog=True)
    model = scipy.linalg.companion(denominator), np.eye(order)[0], numerator[-1] * np.eye(order)[-1]
    assert_close(
        tl.h2_norm(model, horizon) ** 2, 100 / (2 * order * math.sin(math.pi / 2 / order)), tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1.0, math.inf])
def test_a_strongly_coupled_chain_in_a_full_basis(horizon):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
    chain = tl.LTI(Q @ (jordan(0, 5, 300) - np.diag([1, 2, 3, 4, 5])) @ Q.T, FOM.B, FOM.C)
    assert_close(tl.h2_norm(chain, horizon), exact_norm(chain, horizon), 1e-6)
    assert_close(tl.cost(chain, ROM, horizon), exact_cost(chain, ROM, horizon)[0], 1e-6)
    # One unit in the last place of A moves the exact gradient by 1e-6, and a Schur form costs a few.
    assert_close(tl.wilson_gradients(ROM, chain, horizon), exact_cost(ROM, chain, horizon)[1], 5e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8])
def test_the_cost_of_modes_that_cancel(gap):
    twins = tl.LTI(
        -np.diag([1, 1 + gap, 3, 4, 5]),
        FOM.B[[0, 0, 2, 3, 4]],
        FOM.C[:, [0, 0, 2, 3, 4]] * [1 / gap, -1 / gap, 1, 1, 1],
    )
    assert_close(tl.cost(twins, ROM, 2.0), exact_cost(twins, ROM, 2.0)[0], 1e-6)


@pytest.mark.slow
def test_the_cost_of_a_sensitive_model_warns_at_every_call():
    fom = tl.as_lti(scipy.signal.dlti(*scipy.signal.butter(11, 0.05), dt=1))
    for _ in range(2):
        with pytest.warns(tl.ConvergenceWarning, match="fom is so sensitive to rounding"):
            tl.cost(fom, tl.LTI(0.5, 1, 1, fom.D, dt=1), 200)
