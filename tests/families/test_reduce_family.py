"""`reduce_family`, judged by quadrature and SciPy on the models as given."""

import math
import pickle

import jax
import numpy as np
import pytest
import scipy.linalg

import tlmor_jax as tl
from tests import oracles
from tests.families.models import laplacian, rod, stream, unit
from tlmor_jax.compression.parametric import galerkin
from tlmor_jax.families import greedy_fit, squares
from tlmor_jax.runtime import memory

BOUNDS = [(0.2, 5), (0, 3)]
ORACLES = {"impulse": oracles.relative_error, "step": oracles.step_error}


def quickly(model, bounds, order, horizon=1.0, **options):
    return tl.reduce_family(model, bounds, order, horizon, effort=0.25, **options)


def grid(result, count):
    """The midpoints of an even grid in the box, with so many to a side."""
    side = (np.arange(count) + 0.5) / count
    shares = np.stack(np.meshgrid(*[side] * len(result.rom.box)), axis=-1)
    return result.rom.box.at(shares.reshape(-1, shares.shape[-1]))


def growth(result):
    """The largest real part of a pole, or modulus less one, on a grid and at two corners."""
    models = map(result.rom, [*grid(result, 7), *result.rom.bounds.T])
    poles = np.array([scipy.linalg.eigvals(model.A, model.E) for model in models])
    return abs(poles).max() - 1 if result.rom.dt else poles.real.max()


def assert_honest(model, result, error=None, count=8):
    """The mean and the worst error are those that an oracle finds."""
    error = error or (lambda fom, rom: ORACLES[result.match](fom, rom, result.horizon))
    worst, *errors = (
        error(tl.as_lti(model(p)), result.rom(p)) for p in [result.worst_point, *grid(result, count)]
    )
    assert result.worst_error == pytest.approx(worst, rel=0.02)
    assert max(errors) <= 1.02 * result.worst_error
    assert 1 / 1.5 < result.relative_error / np.sqrt(np.mean(np.square(errors))) < 1.5


@pytest.fixture(scope="module")
def result():
    return quickly(lambda p: rod(p, input_names=["heat"]), BOUNDS, 4, match="step")


def test_the_errors_are_true(result):
    assert result.converged and result.relative_error < 1e-3
    assert_honest(rod, result, count=4)
    fresh = ~result.is_fitted
    assert result.errors[fresh][0] == pytest.approx(
        oracles.step_error(rod(p := result.points[fresh][0]), result.rom(p), 1.0), rel=0.02
    )
    assert all((result.points == corner).all(axis=1).any() for corner in [(0.2, 3), (5, 0), (5, 3), (0.2, 0)])


def test_it_is_better_than_a_galerkin_projection_on_the_pod(result):
    models, times = [rod(p) for p in grid(result, 4)], np.linspace(0, 1, 30)
    states = [tl.step(tl.LTI(model.A, model.B, np.eye(12)), times)[..., 0] for model in models]
    V = np.linalg.svd(np.vstack([x / np.linalg.norm(x) for x in states]).T)[0][:, :4]
    errors = [
        oracles.step_error(each, tl.LTI(V.T @ each.A @ V, V.T @ each.B, each.C @ V), 1.0) for each in models
    ]
    assert 5 * result.relative_error < np.sqrt(np.mean(np.square(errors)))


def test_it_is_stable_and_keeps_the_names(result):
    assert result.stable and growth(result) < 0
    assert result.rom([1, 1]).input_names == ("heat",) and np.array_equal(result.rom.bounds, BOUNDS)


def test_it_prints_pickles_and_saves(result, tmp_path):
    text = str(pickle.loads(pickle.dumps(result)))
    assert f"{result.relative_error:.2e}" in text and f"{result.worst_error:.2e}" in text and text.isascii()
    tl.save(tmp_path / "rom.mat", result.rom)
    assert np.array_equal(tl.load(tmp_path / "rom.mat")([1, 2]).A, result.rom([1, 2]).A)


def test_a_family_of_the_same_order_is_found_with_every_matrix_varying():
    def model(p):
        return tl.LTI([[-1 - p[0], 1], [-1, -2]], [1, p[0]], [p[0] - 2, 1], 3 * p[0], np.diag([1, 1 + p[0]]))

    found = quickly(model, (0, 1), 2)
    assert found.converged and found.worst_error < 1e-7
    assert oracles.relative_error(model([0.3]), found.rom(0.3), 1.0) < 1e-7
    assert [found.rom(p).D.item() for p in (0, 0.25)] == [0, 0.75]


@pytest.mark.slow
def test_the_errors_show_a_family_that_is_not_affine():
    def model(p):
        return rod([2 + np.sin(9 * p[0])])

    wavy = quickly(model, (0, 1), 2, match="step")
    assert_honest(model, wavy, count=16)
    assert wavy.relative_error > 5 * quickly(rod, (1, 3), 2, match="step").relative_error


def test_discrete_time():
    def model(p):
        return tl.LTI(np.eye(12) + 0.01 * rod(p).A, unit(12, 3), unit(12, 6), dt=0.01)

    def error(fom, rom):
        return oracles.summed_error(fom, rom, 100) / np.linalg.norm(oracles.markov(fom, 100))

    found = quickly(model, (0.5, 2), 4)
    assert found.rom(1).dt == 0.01 and growth(found) < 0
    assert found.worst_error < 3 * tl.lower_bound(model(found.worst_point), 4, 1.0)
    assert_honest(model, found, error)


def test_an_unstable_family_may_grow():
    found = quickly(lambda p: rod([1, p[0]]), (-4, 1), 3)
    assert not found.stable and growth(found) == pytest.approx(3, abs=0.1) and found.relative_error < 0.03
    assert "unstable" in str(found)


@pytest.mark.slow
def test_a_stable_family_stays_stable_where_its_best_models_are_not():
    def model(p):  # on this horizon the heat has only begun to arrive
        return tl.LTI(0.1 * p[0] * laplacian(12).toarray(), unit(12, 0), unit(12, 11))

    assert not tl.reduce(model([1]), 2, horizon=0.5).stable
    found = quickly(model, (1, 1.2), 2, 0.5)
    assert found.stable and growth(found) < 0


def test_a_zero_response_is_left_out_with_a_warning():
    def model(p):
        return tl.LTI(-np.diag([1, 3.0]), p[0] * np.ones(2), np.ones(2))

    with pytest.warns(UserWarning, match=r"zero at p = \[0\]"):
        found = quickly(model, (0, 1), 1)
    assert found.points.all() and found.worst_error < 1.1 * tl.reduce(model([1]), 1, horizon=1).relative_error


def test_a_feedthrough_that_the_error_leaves_out_draws_a_warning():
    with pytest.warns(UserWarning, match="D is not affine"):
        quickly(lambda p: tl.LTI(-1, 1, 1, p[0] ** 2), (1, 2), 1)


def test_a_constant_step_response_gets_at_least_the_best_affine_feedthrough():
    found = quickly(lambda p: tl.LTI(-1, 0, 1, p[0] ** 2), (0.5, 2), 1, match="step")
    p = grid(found, 1000)
    least = (np.linalg.lstsq(np.c_[p**-2, 1 / p], np.ones(1000))[1].item() / 1000) ** 0.5
    assert found.relative_error < 1.2 * least


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    calls, linearised = iter(range(30)), squares.Squares.__call__

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return linearised(*arguments)

    monkeypatch.setattr(squares.Squares, "__call__", interrupted)
    with pytest.raises(tl.Interrupted) as caught:
        quickly(rod, (0.5, 2), 3, match="step")
    found = caught.value.result
    assert found.status == tl.Status.INTERRUPTED and not found.converged and found.relative_error < 1e-2
    assert oracles.step_error(rod(p := found.worst_point), found.rom(p), 1.0) == pytest.approx(
        found.worst_error, rel=0.02
    )


def test_running_out_of_rounds_warns(monkeypatch):
    for name, value in {"MAX_ROUNDS": 1, "AGREEMENT_RATIO": 0, "OVERFIT_RATIO": 0}.items():
        monkeypatch.setattr(greedy_fit, name, value)
    with pytest.warns(tl.ConvergenceWarning, match="ran out of steps"):
        assert not quickly(rod, (0.5, 2), 1).converged


def test_a_projection_that_is_worse_than_its_estimate_is_found_out(monkeypatch):
    on = galerkin.GalerkinModel.on
    monkeypatch.setattr(galerkin.GalerkinModel, "on", lambda *arguments: on(*arguments).times(1.01))
    with pytest.warns(tl.ConvergenceWarning, match="not compressed closely enough"):
        found = quickly(lambda p: rod(p, 60), (0.5, 2), 3, match="step")
    assert found.compression_error == pytest.approx(0.01, rel=0.01)


def fails_when_high(p):
    return rod([1]) if p[0] < 2 else 1 / 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": rod([1])}, "must be a function"),
        ({"model": lambda p: None}, r"model\(\[1.5\]\) must be an LTI"),
        ({"model": fails_when_high}, r"model\(\[2\]\) raised ZeroDivisionError"),
        ({"model": lambda p: tl.LTI(-1, np.ones(1 + (p[0] > 1.9)), 1)}, r"model\(\[2\]\) has 2 inputs"),
        ({"model": lambda p: tl.LTI(-1, 1, 1, dt=p[0])}, "Time bases cannot be mixed"),
        ({"model": lambda p: tl.LTI(-1, 0, 1)}, "is zero on this horizon"),
        ({"model": lambda p: tl.LTI(np.eye(2), [0, 1], [1, 0], E=np.eye(2, k=1))}, "improper"),
        ({"model": lambda p: tl.LTI(p[0] - 1.9, 1, 1), "horizon": math.inf}, r"model\(\[2\]\) is unstable"),
        ({"bounds": [(2, 1)]}, r"bounds\[0\] is \(2, 1\)"),
        ({"bounds": [(1, 2), (3, 3)]}, r"bounds\[1\].*fixed"),
        ({"bounds": [(0, math.inf)]}, "bounds has NaN or Inf"),
        ({"bounds": [(1, 2, 3)]}, "a pair"),
        ({"bounds": []}, "a pair"),
        ({"bounds": None}, "a pair"),
        ({"bounds": [(1, 2)] * 11}, "limit of 10"),
        ({"order": 13}, "above the model's own order"),
        ({"order": 0}, "at least 1"),
        ({"horizon": -1}, "horizon must be positive"),
        ({"horizon": math.inf, "match": "step"}, "infinite horizon"),
        ({"match": "ramp"}, "match must be"),
        ({"effort": 0}, "effort must be positive"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        tl.reduce_family(**{"model": rod, "bounds": [(1, 2)], "order": 1, "horizon": 1} | changes)


def test_it_cannot_be_traced(x64):
    with pytest.raises(ValueError, match="traced"):
        jax.grad(lambda k: quickly(lambda p: tl.LTI(-k * p[0], 1, 1), (1, 2), 1).relative_error)(1.0)
    with pytest.raises(ValueError, match="traced"):
        jax.grad(lambda high: quickly(rod, [(1, high)], 1).relative_error)(2.0)


def test_a_fit_that_is_too_large_for_the_memory_is_refused_before_any_solve(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**31)
    with pytest.raises(ValueError, match="GiB"):
        tl.reduce_family(lambda p: rod(p, 80), BOUNDS, 60, 1)


@pytest.mark.parametrize(
    ("order", "ports", "message"), [(40, 1, "unknowns, past the limit of 6000"), (4, 32, "limit of 1e.10")]
)
def test_a_fit_that_would_take_hours_is_refused_with_a_remedy(monkeypatch, order, ports, message):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**40)
    with pytest.raises(ValueError, match=f"{message}.*lower order"):
        tl.reduce_family(
            lambda p: tl.LTI(-p[0] * np.eye(40), np.eye(40, ports), np.eye(ports, 40)), [(1, 2)], order, 1
        )


@pytest.mark.slow
def test_the_same_seed_gives_the_same_family():
    first, again, other = (quickly(rod, (0.5, 2), 2, seed=seed) for seed in (3, 3, 4))
    assert np.array_equal(first.rom.A, again.rom.A) and not np.array_equal(first.rom.A, other.rom.A)


@pytest.mark.slow
def test_a_large_family_with_convection_needs_few_solves():
    def error(fom, rom):
        return tl.h2_error(fom, rom, 1.0, relative=True, match="step")

    found = tl.reduce_family(stream, [(0.02, 0.5), (0, 2)], 6, 1.0, match="step", effort=0.5)
    assert found.relative_error < 1e-3 and found.solves < len(found.points) / 10 and growth(found) < 0
    assert_honest(stream, found, error, count=5)


def singular_mass(p):
    return rod(p, E=np.diag(1.0 * (np.arange(12) % 3 > 0)))


def far_from_unit_sizes(p):
    model, units = rod(p), 10.0 ** np.linspace(-5, 5, 12)
    return tl.LTI(units[:, None] * model.A / units, 1e12 * units[:, None] * model.B, 1e-30 * model.C / units)


def changing_mesh(p):
    size = 8 + int(4 * p[0])
    return tl.LTI(0.1 * p[0] * laplacian(size).toarray(), np.ones(size), np.ones(size) / size)


def spring(p):
    return tl.LTI([[0, 1, 0], [-40 * p[0], -0.5, 1], [0, 0, -30]], [0, 0, 1], [1, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_resonance_that_moves_by_several_periods_is_followed(seed):
    found = tl.reduce_family(spring, (0.5, 2), 2, 5.0, seed=seed, effort=0.5)
    assert found.worst_error < 1.5 * tl.reduce(spring(found.worst_point), 2, horizon=5.0).relative_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "match", "horizon", "order", "bound"),
    [
        (singular_mass, "step", 1.0, 4, 1e-3),
        (far_from_unit_sizes, "impulse", 1.0, 4, 1e-2),
        (changing_mesh, "step", 1.0, 2, 3e-2),
        (spring, "impulse", 5.0, 2, 5e-2),
        (rod, "impulse", math.inf, 4, 1e-2),
    ],
)
def test_other_kinds_of_model(model, match, horizon, order, bound):
    found = tl.reduce_family(model, (0.5, 2), order, horizon, match=match, effort=0.5)
    assert found.relative_error < bound and growth(found) < 0
    assert_honest(
        model, found, lambda fom, rom: tl.h2_error(fom, rom, horizon, relative=True, match=match), 16
    )
