"""`reduce` with a structure, judged by quadrature and by SciPy."""

import json

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import tlmor_jax as tl
from tests.oracles import relative_error, step_error
from tests.samples import curves
from tests.structures.checks import (
    assert_has,
    battery,
    chain,
    in_any_basis,
    is_passive,
    is_semidefinite,
    oscillation,
    rod,
    transfer,
)
from tlmor_jax.cli import main
from tlmor_jax.optimize import hopping
from tlmor_jax.optimize.least_squares import marquardt

slow = pytest.mark.slow

MODELS = {"passive": chain(), "second_order": chain(velocity=False), "rc": rod()}
TWO_TERMS = tl.LTI(np.diag([-1.0, -5, -3, -4]), [1, 2, 0, 0], [1, 2, 1, 1])


def reduce(fom, order, structure, horizon=8, effort=0.3, **options):
    result = tl.reduce(fom, order, horizon=horizon, structure=structure, effort=effort, **options)
    assert_has(result, structure)
    return result


def sampled(model, kind):
    times = np.linspace(0, 8, 200)
    return tl.Samples(times, curves.response(model, times, kind), kind)


@pytest.fixture(scope="module", params=MODELS)
def reduced(request):
    fom = in_any_basis(MODELS[request.param])
    return fom, reduce(fom, 4, request.param)


def test_the_error_is_true_and_near_the_free_optimums(reduced):
    fom, result = reduced
    assert result.converged and result.rom.order == 4 and result.optimality is None
    assert result.relative_error == pytest.approx(relative_error(fom, result.rom, 8), rel=1e-8)
    assert result.lower_bound < result.free_error
    assert 1 - 1e-9 < result.relative_error / result.free_error < 1.15  # a structure may cost nothing
    assert f"free optimum    {result.free_error:.4e}" in str(result) and "optimality" not in str(result)
    assert result.structure != "second_order" or not result.params["Cv"].any()


def test_pymor_gets_the_structure(reduced):
    pytest.importorskip("pymor")
    rom, model = reduced[1].rom, tl.to_pymor(reduced[1])
    kinds = {"passive": "PHLTIModel", "second_order": "SecondOrderModel", "rc": "LTIModel"}
    assert type(model).__name__ == kinds[reduced[1].structure]
    np.testing.assert_allclose(
        model.transfer_function.eval_tf(2j), transfer(rom.A, rom.B, rom.C, 2j), rtol=1e-10
    )


@pytest.mark.slow
def test_a_foster_table_has_the_least_error_of_any_and_no_idle_row():
    times = np.geomspace(1e-3, 5, 40)
    values = curves.noisy(curves.curve(times, "step", -np.array([1.0, 30]), np.array([2.0, 15])), 0.01)
    result = reduce(tl.Samples(times, values, "step", weights="log"), 6, "rc", None, effort=1)
    roots = np.gradient(np.log(times)) ** 0.5 * np.r_[0.5**0.5, np.ones(38), 0.5**0.5]
    terms = -np.expm1(-times[:, None] / np.geomspace(1e-4, 1e6, 2000))
    least = scipy.optimize.nnls(roots[:, None] * terms, roots * values)[1] / np.linalg.norm(roots * values)
    assert result.relative_error == pytest.approx(curves.error(result.rom, times, values, "step", np.log))
    assert result.relative_error == pytest.approx(least, rel=2e-3) and not result.rom.D.any()
    assert (
        result.rom.order < 6
        and (result.params["R"] > 1e-4).all()
        and (np.diff(result.params["tau"]) > 0).all()
    )


@pytest.mark.parametrize("structure", MODELS)
def test_a_smaller_model_with_the_structure_is_found_exactly(structure):
    result = reduce(TWO_TERMS, 4, structure)
    assert result.status == tl.Status.EXACT and result.rom.order == 2
    assert relative_error(TWO_TERMS, result.rom, 8) < 1e-10


def test_a_target_that_lacks_the_structure_draws_a_warning():
    with pytest.warns(UserWarning, match="fom is not an RC network: .* with the structure and .* without"):
        result = reduce(chain(), 2, "rc")
    assert result.relative_error == pytest.approx(relative_error(chain(), result.rom, 8))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("match", ["impulse", "step"])
def test_an_rc_network_keeps_the_series_resistor_of_a_model(match):
    result = reduce(tl.LTI(TWO_TERMS.A, TWO_TERMS.B, TWO_TERMS.C, 0.3), 2, "rc", match=match)
    assert result.rom.D == 0.3 and result.status == tl.Status.EXACT
    np.testing.assert_allclose([result.params["tau"], result.params["R"]], [[0.2, 1], [0.8, 1]], rtol=1e-8)


@pytest.mark.parametrize(("match", "D"), [("impulse", -0.3), ("step", 0)])
def test_a_negative_feedthrough_is_no_resistor(match, D):
    with pytest.warns(UserWarning, match="not an RC network: its feedthrough"):
        result = reduce(tl.LTI(TWO_TERMS.A, TWO_TERMS.B, TWO_TERMS.C, -0.3), 2, "rc", match=match)
    assert result.rom.D == D


@pytest.mark.filterwarnings("error")
def test_a_battery_has_its_series_resistor_in_the_model_and_the_netlist():
    result = reduce(battery(np.arange(600.0)), 2, "rc", None)
    assert result.status == tl.Status.EXACT and result.rom.D.item() == pytest.approx(0.025, rel=1e-8)
    np.testing.assert_allclose(
        [result.params["tau"], result.params["R"]], [[9, 140], [0.012, 0.02]], rtol=1e-8
    )
    cards = [line.split() for line in tl.to_spice(result.rom, ports="impedance").splitlines()]
    resistors = sorted(float(card[-1]) for card in cards if card[0].startswith("R"))
    np.testing.assert_allclose(resistors, [0.012, 0.02, 0.025], rtol=1e-8)


def test_a_jump_with_no_sample_at_zero_is_not_fitted_and_the_warning_says_so():
    with pytest.warns(UserWarning, match="^fom shows no jump at t = 0.*add the one at t = 0"):
        assert not reduce(battery(np.geomspace(0.1, 600, 80), weights="log"), 2, "rc", None).rom.D.any()


@slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("weights", ["linear", "log"])
def test_a_noisy_battery(weights, order):
    result = reduce(battery(np.arange(600.0), 1e-4, weights=weights), order, "rc", None)
    assert (
        result.rom.D.item() == pytest.approx(0.025, abs=5e-4) and result.relative_error < 1.2 * result.noise
    )


@slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0, 1e-2])
@pytest.mark.parametrize("D", [[[0.5, 0.2], [0.2, 0.3]], [[0.4, 0.4], [0.4, 0.4]], [[0.5, 0], [0, 0]]])
def test_the_series_resistors_of_two_ports(D, noise):
    B, times = np.array([[1, 0.5], [0.3, -1], [2, 1]]), np.linspace(0, 10, 400)
    values = curves.curve(times, "step", -np.array([0.3, 1, 6]), np.einsum("ki,kj->kij", B, B)) + D
    found = reduce(tl.Samples(times, curves.noisy(values, noise), "step"), 3, "rc", None).rom.D
    np.testing.assert_allclose(found, D, atol=3 * noise + 1e-9)
    assert is_semidefinite(found) and ((found == 0) == np.equal(D, 0)).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first", [0, 0.5])
@pytest.mark.parametrize("kind", ["impulse", pytest.param("step", marks=slow)])
def test_a_weak_velocity_sensor_is_fitted(kind, first):
    result = reduce(oscillation(np.linspace(first, 10, 200), kind, 0.09), 2, "second_order", None)
    assert result.status == tl.Status.EXACT
    assert (result.params["Cv"] @ result.params["B"]).item() == pytest.approx(0.09, rel=1e-7)


@slow
@pytest.mark.filterwarnings("error")
def test_a_mechanical_model_has_the_jump_of_step_samples():
    times = np.linspace(0, 10, 200)
    values = oscillation(times, "step", 0).values + 0.3
    result = reduce(tl.Samples(times, values, "step"), 2, "second_order", None)
    assert result.rom.D.item() == pytest.approx(0.3, rel=1e-8) and not result.params["Cv"].any()
    with pytest.warns(UserWarning, match="^fom shows no jump at t = 0"):
        reduce(tl.Samples(times[1:], values[1:], "step"), 2, "second_order", None)


@slow
def test_one_mass_for_a_step_that_no_single_mass_follows():
    fom = chain(velocity=False)
    result = reduce(fom, 2, "second_order", 10, match="step")
    assert step_error(fom, result.rom, 10) < 1.5 * result.free_error


@pytest.mark.parametrize(
    ("fom", "order", "structure", "margin"),
    [
        (chain(2), 4, "passive", 0.2),
        pytest.param(sampled(chain(2), "impulse"), 4, "passive", 0.2, marks=slow),
        pytest.param(sampled(chain(2), "step"), 4, "passive", 0.2, marks=slow),
        pytest.param(rod(), 8, "rc", 1.5, marks=slow),
        pytest.param(sampled(rod(), "step"), 6, "rc", 1.5, marks=slow),
    ],
)
def test_a_margin_is_named_as_the_cause(fom, order, structure, margin):
    with pytest.warns(UserWarning, match=f"^With margin={margin} .* Choose a smaller margin.$"):
        result = reduce(fom, order, structure, stable=True, margin=margin)
    assert np.linalg.eigvals(result.rom.A).real.max() < -margin and "fom is not" not in str(result)


@slow
@pytest.mark.parametrize("fom", [chain(2), sampled(chain(2), "impulse")])
def test_a_margin_does_not_excuse_a_target_that_lacks_the_structure(fom):
    with pytest.warns(UserWarning, match="^fom is not an RC network: its impulse response"):
        reduce(fom, 4, "rc", stable=True, margin=0.1)


@slow
def test_an_infinite_horizon_is_named_as_the_cause():
    notch = tl.LTI([[0, 1], [-1, -1]], [0, 1], [0, -1], 1)  # (s² + 1) / (s² + s + 1) is only just passive
    with pytest.warns(UserWarning, match="^On an infinite horizon .* Give a finite horizon.$"):
        reduce(notch, 2, "passive", np.inf)
    assert reduce(notch, 2, "passive", 40).relative_error < 1e-4


@slow
def test_a_cv_that_is_held_at_zero_is_named_as_the_cause():
    A = scipy.linalg.block_diag([[-0.2, 3], [-3, -0.2]], -300, -20)
    fom = tl.LTI(A, [0, 1, 1, 1], [1, 0.5, -0.49, -0.01])  # the fast modes take it from zero to 0.5
    with pytest.warns(UserWarning, match="^fom does not show .* so Cv is zero.* Choose a higher order.$"):
        assert not reduce(fom, 2, "second_order", 10).params["Cv"].any()
    assert reduce(fom, 4, "second_order", 10).relative_error < 0.01


@slow
def test_impulse_samples_that_would_be_passive_with_a_feedthrough():
    with pytest.warns(UserWarning, match="not passive.*takes D as zero"):
        reduce(oscillation(np.linspace(0, 10, 200), "impulse", 0), 2, "passive", None)


def test_ctrl_c_gives_a_model_with_the_structure_or_none(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    step = marquardt.step
    monkeypatch.setattr(
        marquardt, "step", lambda before, *rest: (interrupt if before.steps else step)(before, *rest)
    )
    with pytest.raises(tl.Interrupted) as caught:
        reduce(chain(), 4, "passive")
    assert_has(result := caught.value.result, "passive")
    assert result.relative_error == pytest.approx(relative_error(chain(), result.rom, 8))

    monkeypatch.setattr(hopping.BasinHopping, "hop", interrupt)
    with pytest.raises(KeyboardInterrupt) as plain:
        reduce(chain(), 4, "passive")
    assert not isinstance(plain.value, tl.Interrupted)


@slow
def test_the_free_optimum_is_that_of_stable_and_is_not_passive():
    result, free = reduce(chain(), 4, "passive", 4), tl.reduce(chain(), 4, horizon=4, stable=True, effort=0.3)
    assert result.free_error == pytest.approx(free.relative_error, rel=1e-9)
    assert result.free_error < result.relative_error
    A, B, C, _ = tl.to_tuple(free.rom)
    assert min(transfer(A, B, C, 1j * w).real.min() for w in np.geomspace(1e-2, 1e3, 200)) < 0


@slow
@pytest.mark.parametrize("structure", MODELS)
def test_steps(structure):
    result = reduce(MODELS[structure], 4, structure, match="step")
    assert result.relative_error == pytest.approx(step_error(MODELS[structure], result.rom, 8), rel=1e-7)
    assert result.rom.D.any() == (structure == "passive") and result.relative_error < 3 * result.free_error


@slow
@pytest.mark.parametrize(("structure", "tol"), [("passive", 0.1), ("second_order", 0.1), ("rc", 1e-2)])
def test_tol_gives_the_least_order(structure, tol):
    result = reduce(MODELS[structure], None, structure, 4, tol=tol)
    fewer = reduce(MODELS[structure], result.rom.order - 1 - (structure == "second_order"), structure, 4)
    assert relative_error(MODELS[structure], result.rom, 4) <= tol < fewer.relative_error


@slow
def test_a_tol_that_the_structure_cannot_meet():
    with pytest.warns(UserWarning, match="not an RC"), pytest.warns(tl.ConvergenceWarning, match="no order"):
        assert reduce(chain(2), None, "rc", tol=0.01).status == tl.Status.TOL_NOT_MET


@slow
@pytest.mark.parametrize("structure", MODELS)
def test_a_margin(structure):
    rom = reduce(MODELS[structure], 4, structure, stable=True, margin=0.5).rom
    assert np.linalg.eigvals(rom.A).real.max() < -0.5


@slow
def test_two_ports_behind_resistors_with_a_singular_e():
    inner, D = rod(12, (1, 8)), np.diag([0.5, 2.0])
    A = scipy.linalg.block_diag(inner.A, -np.linalg.inv(D))
    B = np.vstack([inner.B, np.eye(2)])
    result = reduce(tl.LTI(A, B, B.T, E=np.diag([1.0] * 12 + [0, 0])), 4, "passive", 1)
    np.testing.assert_allclose(result.rom.D, D, atol=1e-13)
    assert result.relative_error == pytest.approx(relative_error(inner, result.rom, 1), rel=1e-8)
    assert result.relative_error < 1.01 * result.free_error and is_passive(*tl.to_tuple(result.rom))


@slow
@pytest.mark.parametrize("velocity", [True, False])
def test_samples_tell_whether_velocities_are_sensed(velocity):
    times = np.linspace(0, 8, 200)
    values = curves.noisy(tl.impulse(chain(2, velocity), times), 1e-3)
    result = reduce(tl.Samples(times, values, "impulse"), 4, "second_order", None)
    assert result.params["Cv"].any() == velocity and result.relative_error < 1.2 * result.noise


@slow
def test_a_network_does_not_spike_before_the_first_sample():
    times = np.geomspace(0.01, 3, 25)
    values = np.exp(-times) + np.exp(-10 * times) + 0.02 * (times == 0.01)
    rom = reduce(tl.Samples(times, curves.noisy(values, 2e-3), "impulse", weights="log"), 3, "rc", None).rom
    assert (rom.C @ rom.B)[0, 0] < 3


@slow
def test_the_command_writes_a_foster_chain(tmp_path, capsys):
    curve = tl.examples.heating_curve()
    np.savetxt(table := tmp_path / "zth.csv", np.c_[curve.times, curve.values[:, 0]], delimiter=",")
    flags = "--samples step --weights log --order 4 --structure rc --ports impedance --json -o"
    assert main(["reduce", str(table), *flags.split(), str(tmp_path / "sink.cir")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["structure"] == "rc" and printed["free_error"] <= printed["relative_error"] < 0.005
    cards = [line[0] for line in (tmp_path / "sink.cir").read_text().splitlines() if line[0] not in "*."]
    assert sorted(cards) == list("CCCCRRRR")


@pytest.mark.parametrize(
    ("fom", "options", "message"),
    [
        (rod(), {"structure": "RC"}, 'one of "passive", "second_order", "rc"'),
        (tl.LTI(-np.eye(2), np.eye(2), [1, 1]), {"structure": "passive"}, "2 inputs and 1 outputs"),
        (tl.LTI(-np.eye(2), np.eye(2), [1, 1]), {"structure": "rc"}, "as many outputs as inputs"),
        (rod(), {"structure": "second_order", "order": 3}, "needs an even order"),
        (tl.LTI(np.eye(2) / 2, [1, 1], [1, 1], dt=0.1), {"structure": "rc"}, "is for continuous time"),
        (
            tl.LTI(-np.eye(2), [1, 1], [1, 1], -1),
            {"structure": "passive"},
            'negative eigenvalue.*match="step"',
        ),
        (tl.LTI(np.eye(2), [0, 1], [-1, 0], E=np.eye(2, k=1)), {"structure": "passive"}, "improper"),
        (rod(), {"structure": "rc", "dc_gain": True, "match": "step"}, "dc_gain does not go with"),
        (rod(), {"structure": "rc", "x0": np.ones(20)}, "x0 does not go with"),
        (tl.LTI(-np.eye(2), [0, 0], [1, 1]), {"structure": "rc"}, "no dynamics"),
    ],
)
def test_refusals(fom, options, message):
    with pytest.raises(ValueError, match=message):
        tl.reduce(fom, **{"order": 2, "horizon": 1} | options)


def test_tracing_is_refused(x64):
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda horizon: tl.reduce(rod(), 2, horizon=horizon, structure="rc"))(1.0)
