"""The Newton descent lowers for CUDA with no trip to the host, and one program serves many problems."""

import math

import jax
import numpy as np
import pytest
import scipy.sparse

import tlmor_jax as tl
from tests.oracles import random_model
from tlmor_jax.runtime.programs import Compiled, function, program

FOM = random_model(np.random.default_rng(0), 12, inputs=2, outputs=3)
START = random_model(np.random.default_rng(1), 6, inputs=2, outputs=3)
UNDAMPED = tl.LTI(FOM.A - FOM.A.T, FOM.B, FOM.C)


def resonators(count):
    rng, blocks = np.random.default_rng(count), [[[-0.01, w], [-w, -0.01]] for w in range(1, count + 1)]
    return tl.LTI(scipy.sparse.block_diag(blocks), rng.normal(size=2 * count), rng.normal(size=2 * count))


class Caught(Exception):
    pass


@pytest.mark.parametrize(
    "call",
    [
        lambda: tl.minimize(FOM, START, 1),
        lambda: tl.minimize(UNDAMPED, START, 1e4),
        lambda: tl.reduce(resonators(400), 4, horizon=20),
    ],
    ids=["quadrature", "doubling", "exponentials"],
)
def test_lowers_for_cuda(call, monkeypatch, x64):
    def catch(self, *arguments):
        raise Caught(self.function, jax.device_get(arguments))

    monkeypatch.setattr(Compiled, "prepare", catch)
    with pytest.raises(Caught) as caught:
        call()
    descend, arguments = caught.value.args
    text = jax.jit(descend).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert not any(word in text for word in ("callback", "cuhybrid_", "lapack"))


@pytest.fixture
def made(monkeypatch):
    """An entry for each program that is compiled or loaded."""
    made, obtain = [], program.obtain
    monkeypatch.setattr(function, "_builds", type(function._builds)())
    monkeypatch.setattr(program, "obtain", lambda *arguments: made.append(1) or obtain(*arguments))
    return made


@pytest.mark.filterwarnings("ignore::tlmor_jax.ConvergenceWarning")
def test_horizons_values_sizes_and_low_orders_share_a_program(made):
    other = random_model(np.random.default_rng(5), 17, inputs=3, outputs=2)
    tl.reduce(FOM, 6, horizon=1, effort=0.1)
    tl.reduce(other, 3, horizon=50, stable=True, seed=3, effort=0.1)
    tl.reduce(other, 5, horizon=math.inf, effort=0.1)
    assert len(made) == 1


@pytest.mark.slow
def test_sums_of_modes_share_the_program_that_is_begun_before_they_are_found(made):
    for count in 400, 600:
        assert tl.reduce(resonators(count), 4, horizon=20, effort=0.1).converged
    assert len(made) == 1
