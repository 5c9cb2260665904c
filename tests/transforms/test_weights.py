"""`reduce` with weights under JAX's transformations, against differences of ordinary calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tlmor_jax as tl
from tests.adjoint.designs import assert_slope_of_ordinary_calls, plate
from tests.oracles import random_model

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
BASE, CHANGE, STATE = random_model(RNG, 6, 2, 2), RNG.normal(size=(6, 6)), RNG.normal(size=6)
UNITS = np.array([[1], [1e-7]])
EQUAL = {"input_weights": "equal", "output_weights": "equal"}


def model(p):
    return tl.LTI(BASE.A + p * CHANGE, BASE.B, BASE.C * UNITS, np.ones((2, 2)) * UNITS)


CASES = {
    "numbers": lambda p: tl.reduce(model(p), 3, horizon=0.5, input_weights=[1, 2], output_weights=[1, 1e7]),
    "equal": lambda p: tl.reduce(model(p), 3, horizon=0.5 + p, **EQUAL),
    "a weight": lambda p: tl.reduce(
        BASE, 3, horizon=0.5, x0=STATE, input_weights=[1, 2 + p], output_weights="equal"
    ),
    "dc_gain": lambda p: tl.reduce(model(p), 3, horizon=0.5, match="step", dc_gain=True, **EQUAL),
}


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_goes_through_the_weights(case):
    def loss(p):
        result = CASES[case](p)
        return result.relative_error + tl.step(result.rom, np.array([0.3]))[0, 0, 0]

    value, slope = jax.value_and_grad(loss)(0.0)
    assert value == pytest.approx(loss(0.0), 1e-8)
    assert slope == pytest.approx((loss(1e-4) - loss(-1e-4)) / 2e-4, 1e-5)


def test_equal_weights_of_a_large_sparse_model_move_with_it():
    design = plate(flow=5)

    def loss(fom):
        return tl.reduce(fom, 2, horizon=design.horizon, effort=0.3, **EQUAL).error

    assert_slope_of_ordinary_calls(design, loss)


def test_a_traced_weight_that_is_not_positive_fails_its_own_case():
    result = jax.vmap(lambda w: tl.reduce(BASE, 3, horizon=0.5, output_weights=w))(
        jnp.array([[1.0, 2], [1, -1]])
    )
    assert list(result.status) == [tl.Status.CONVERGED, tl.Status.FAILED]
    assert result.output_errors is None and result.extended_error is None


def test_a_traced_result_says_that_it_is_weighted():
    result = jax.jit(lambda fom: tl.reduce(fom, 3, horizon=0.5, output_weights=[1, 2]))(BASE)
    assert "weighted" in str(result) and list(result.output_weights) == [1, 2]


def test_traced_weights_are_refused_where_tracing_is():
    samples = tl.examples.heating_curve()
    for fom, options in (samples, {}), (tl.LTI(-1, 1, 1), {"structure": "rc", "horizon": 1}):
        with pytest.raises(ValueError, match="cannot be traced"):
            jax.grad(
                lambda w, fom=fom, options=options: tl.reduce(fom, 1, output_weights=w, **options).error
            )(1.0)
