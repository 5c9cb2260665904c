"""The cost is one program: it stays on the device, and serves all values of a shape."""

import math

import jax
import numpy as np
import pytest

import tlmor_jax as tl
from tests.analysis.compiled import autodiff
from tests.analysis.families import FOM, HARD, ROM, with_mass


@pytest.mark.parametrize("function", [jax.value_and_grad(tl.cost, (0, 1, 2)), tl.gramians])
def test_lowers_for_cuda_with_no_trip_to_the_host(function, x64):
    text = jax.jit(function).trace(with_mass(FOM), ROM, 1.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert not any(word in text for word in ("callback", "cuhybrid_", "lapack"))


def test_new_values_and_horizons_compile_nothing(caplog):
    def compilations(*calls):
        caplog.clear()
        with jax.log_compiles():
            for function, *arguments in calls:
                function(*arguments)
        return sum("Compiling" in message for message in caplog.messages)

    assert compilations((jax.jit(lambda x: x + 1), 1.0)) == 1
    compilations((tl.cost, FOM, ROM, 1.0), (autodiff, FOM, ROM, 1.0))
    others = [HARD["stiff rom"], HARD["endless"], (FOM, ROM, 3), (FOM, ROM, np.float32(0.1))]
    assert compilations(*((function, *case) for function in (tl.cost, autodiff) for case in others)) == 0
    assert compilations((tl.cost, with_mass(FOM), ROM, math.inf)) == 0
