"""More inputs or outputs than states cost no more than that many, and what cannot fit is refused."""

import numpy as np
import pytest
import scipy.sparse

import tlmor_jax as tl
from tests.oracles import random_model, relative_error, step_error
from tlmor_jax.compression.response_of import response_of
from tlmor_jax.kernel.criterion import IMPULSE
from tlmor_jax.models import ports
from tlmor_jax.optimize import on_models
from tlmor_jax.optimize.newton import quadrature
from tlmor_jax.runtime import memory


def model(order, inputs, outputs):
    rng = np.random.default_rng(0)
    base = random_model(rng, order, inputs, outputs)
    names = [f"u{k}" for k in range(inputs)]
    return tl.LTI(base.A, base.B, base.C, rng.normal(size=(outputs, inputs)), input_names=names)


@pytest.mark.parametrize("shape", [(300, 200), (300, 1), (1, 300)])
def test_truncation_gives_what_it_gives_in_all_the_ports(shape, monkeypatch):
    fom = model(5, *shape)
    result, bound = tl.tl_bt(fom, 2, 1), tl.lower_bound(fom, 2, 1)
    assert result.relative_error == pytest.approx(relative_error(fom, result.rom, 1), rel=1e-9)
    assert (result.rom.D == fom.D).all() and result.rom.input_names == fom.input_names
    assert 0 < bound <= result.relative_error
    monkeypatch.setattr(ports, "FEW_PORTS", 1000)
    expected = tl.tl_bt(fom, 2, 1)
    assert [result.error, *result.optimality] == pytest.approx(
        [expected.error, *expected.optimality], rel=1e-7
    )


def test_a_step_counts_all_of_the_feedthrough():
    fom = model(3, 40, 35)
    start = tl.tl_bt(fom, 2, 1).rom
    result = tl.minimize(fom, start, 1, match="step")
    assert result.converged and result.relative_error < step_error(fom, start, 1)
    assert result.relative_error == pytest.approx(step_error(fom, result.rom, 1), rel=1e-8)


def test_a_search_in_the_main_ports_finds_the_minimum_in_all(monkeypatch):
    fom = model(8, 2, 3)
    expected = tl.reduce(fom, 1, horizon=1, effort=0.2)
    monkeypatch.setattr(on_models, "MIN_MAIN_PORTS", 1)
    monkeypatch.setattr(on_models, "PORTS_PER_STATE", 1)
    result = tl.reduce(fom, 1, horizon=1, effort=0.2)
    assert result.converged and max(result.optimality) < 1e-8
    assert relative_error(fom, result.rom, 1) == pytest.approx(expected.relative_error, rel=1e-9)


def test_the_samples_of_many_channels_are_bounded():
    response = response_of(model(2, 200, 200), 1.0, IMPULSE, "fom")
    assert quadrature.Quadrature(response, np.array([-1 + 0j])).samples.values.nbytes <= 2**28


def test_what_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 5 * 2**30)
    rng = np.random.default_rng(0)
    fom = tl.LTI(-np.diag(np.linspace(1, 2, 100)), rng.normal(size=(100, 1000)), rng.normal(size=(1000, 100)))
    with pytest.raises(ValueError, match="GiB for order 80 .*there are 5 GiB.*tl_bt"):
        tl.reduce(fom, 80, horizon=1)
    with pytest.raises(ValueError, match="GiB for order 80"):
        tl.minimize(fom, tl.tl_bt(fom, 80, 1).rom, 1)


def test_a_large_model_is_refused_before_it_is_compressed(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    monkeypatch.delattr("tlmor_jax.compression.response_of.FirstOrderCompression")
    B = np.random.default_rng(0).normal(size=(625, 200))
    with pytest.raises(ValueError, match="GiB for order 20"):
        tl.reduce(tl.LTI(tl.examples.heat_2d(25).A, B, B.T), 20, horizon=1)


def test_ports_of_low_rank_count_as_that_many_in_any_units():
    rng, few = np.random.default_rng(0), model(60, 2, 3)
    units = 10.0 ** rng.uniform(-12, 12, 60)
    B, C = few.B @ rng.normal(size=(2, 50)), rng.normal(size=(45, 3)) @ few.C
    C[:, 0] += rng.normal(size=45)  # a fourth direction, which the units hide
    units[0] = 1e-20
    fom = tl.LTI(few.A * units / units[:, None], B / units[:, None], C * units)
    narrow = ports.few_ports(fom).narrow
    assert (narrow.inputs, narrow.outputs) == (3, 5)
    result, expected = tl.tl_bt(fom, 4, 1), tl.LTI(few.A, B, C)
    assert result.relative_error == pytest.approx(relative_error(expected, result.rom, 1), rel=1e-8)


def test_an_exact_model_of_a_large_one_needs_no_room_for_a_descent(monkeypatch, no_compiling_ahead):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    B = np.random.default_rng(0).normal(size=(600, 6))
    result = tl.reduce(tl.LTI(-scipy.sparse.eye_array(600), B, B.T), 600, horizon=1)
    assert result.status == tl.Status.EXACT and result.rom.order == 6
