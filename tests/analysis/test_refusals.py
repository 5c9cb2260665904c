"""Bad input gets a ValueError that names the argument and the cause, and nothing returns NaN."""

import math

import numpy as np
import pytest
import scipy.signal

import tlmor_jax as tl
from tests.analysis.families import FOM, HARD, ROM

PAIRWISE = [tl.cost, tl.gramians, tl.h2_error, tl.wilson_gradients, tl.optimality, tl.deviations]
each_measure = pytest.mark.parametrize("measure", PAIRWISE)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("horizon", [0, -1.0, math.nan, -math.inf, None, "1", True, [1, 2], 1j])
def test_bad_horizons(horizon):
    for function, *models in [(tl.h2_norm, FOM), (tl.compress, FOM), *((f, FOM, ROM) for f in PAIRWISE)]:
        with pytest.raises(ValueError, match="horizon must be"):
            function(*models, horizon=horizon)


@each_measure
def test_mismatched_ports(measure):
    with pytest.raises(ValueError, match="rom has 1 inputs.*fom has 2"):
        measure(FOM, tl.LTI(-1, 1, 1), 1.0)


@each_measure
@pytest.mark.parametrize("family", ["unstable", "undamped", "integrators"])
def test_no_decay_on_an_infinite_horizon(measure, family):
    fom, rom, _ = HARD[family]
    for name, models in {"fom": (fom, ROM), "rom": (FOM, rom)}.items():
        with pytest.raises(ValueError, match=f"{name} is unstable.*finite horizon"):
            measure(*models, math.inf)


@each_measure
def test_a_response_that_overflows(measure):
    with pytest.raises(ValueError, match="float64.*shorter horizon"):
        measure(FOM, tl.LTI(-ROM.A, ROM.B, ROM.C), 1e3)


def test_results_that_overflow():
    huge = tl.LTI(FOM.A, FOM.B * 1e200, FOM.C * 1e200)
    growing = tl.LTI(500 * np.eye(3), ROM.B, ROM.C)
    for function, *models in [
        (tl.h2_norm, huge),
        (tl.h2_error, huge, ROM),
        (tl.cost, FOM, growing),
        (tl.wilson_gradients, FOM, growing),
    ]:
        with pytest.raises(ValueError, match="range.* of float64"):
            function(*models, 1.0)


@each_measure
def test_a_discrete_time_model(measure):
    with pytest.raises(ValueError, match="rom: .*discrete-time"):
        measure(FOM, scipy.signal.StateSpace(ROM.A, ROM.B, ROM.C, ROM.D, dt=0.1), 1.0)
