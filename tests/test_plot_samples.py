import dataclasses
import io
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("matplotlib")

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import tlmor_jax as tl

pytestmark = pytest.mark.filterwarnings("error")

TIMES, ROM = np.linspace(0, 2, 9), tl.LTI(-1, 1, 1)
DECAY = tl.Samples(TIMES, np.exp(-TIMES) - 0.1 * np.cos(3 * TIMES), "impulse")


@pytest.fixture(autouse=True)
def headless():
    mpl.use("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted():
    curve = tl.examples.heating_curve()
    return curve, tl.reduce(curve, 4)


def lines(ax):
    return {line.get_label(): line for line in ax.lines if line.get_label()[0] != "_"}


def drawn(ax, label="mine"):
    return lines(ax)[label].get_xydata().T


def test_samples_are_markers_a_model_is_a_finer_line_and_the_residual_has_its_sign():
    response, residual = tl.plot.impulse(DECAY, {"mine": ROM, "twice": tl.LTI(-1, 1, 2)})
    assert lines(response)["samples"].get_linestyle() == lines(residual)["mine"].get_linestyle() == "None"
    assert_array_equal(drawn(response, "samples"), [TIMES, DECAY.values.ravel()])
    t, h = drawn(response)
    assert (t[0], t[-1]) == (0, 2) and np.diff(t).max() < 0.01
    assert_allclose(h, np.exp(-t))
    assert_allclose(drawn(residual), [TIMES, -0.1 * np.cos(3 * TIMES)])
    assert_allclose(drawn(residual, "twice")[1], -0.1 * np.cos(3 * TIMES) - np.exp(-TIMES))
    assert response.get_xscale() == residual.get_yscale() == "linear" and not response.patches


def test_the_relative_residual_is_shaded_past_the_horizon_and_ends_at_until():
    ax = Figure().add_subplot()
    tl.plot.impulse(DECAY, {"mine": ROM}, 1, error="relative", until=1.6, ax=ax)
    assert_allclose(drawn(ax), [TIMES[:7], 1 - np.exp(-TIMES[:7]) / DECAY.values[:7, 0, 0]])
    assert ax.patches[0].get_x() == 1 and 1.6 < ax.get_xlim()[1] < 1.7


def test_a_model_goes_on_past_the_samples_and_does_not_set_the_scale_if_it_explodes():
    rom = tl.LTI(np.diag([-1, 300]), [1, math.exp(-400)], [1, 1])
    response, residual = tl.plot.impulse(DECAY, {"mine": rom}, 1, until=5)
    assert drawn(response)[0, -1] == 5 and response.get_ylim()[1] < 2 and residual.get_ylim()[1] < 1


def test_a_model_that_overflows_within_the_first_gap_keeps_its_first_residual():
    _, residual = tl.plot.impulse(DECAY, {"mine": tl.LTI(1e4, 1, 1)})
    assert_allclose(drawn(residual)[1], [-0.1] + [np.nan] * 8)


def test_thirty_decades_are_drawn_exactly_on_a_logarithmic_axis():
    times, rates = np.r_[0, np.logspace(-3, 28, 32)], np.array([1e2, 1e-12, 1e-27])
    samples = tl.Samples(times, np.ones(33), "step", weights="linear")
    response, residual = tl.plot.step(samples, {"mine": tl.LTI(-np.diag(rates), rates, [1, 1, 1], 1)})
    t, s = drawn(response)
    assert response.get_xscale() == residual.get_xscale() == "log" and 1e-4 < response.get_xlim()[0] < 1e-3
    assert t[0] == 1e-3 and np.diff(np.log10(t)).max() < 0.1
    assert_allclose(s, 4 - np.exp(-np.outer(t, rates)).sum(axis=1))
    assert_allclose(drawn(residual), [times[1:], np.exp(-np.outer(times[1:], rates)).sum(axis=1) - 3])


def test_samples_alone_with_logarithmic_weights_on_an_even_grid():
    (ax,) = tl.plot.step(tl.Samples(TIMES, TIMES, "step", weights="log"))
    assert ax.get_xscale() == "log" and list(lines(ax)) == ["samples"]


def test_a_full_model_alone():
    (ax,) = tl.plot.step(ROM, horizon=1)
    t, s = drawn(ax, "full model")
    assert_allclose(s, -np.expm1(-t))


def test_several_channels_have_their_names_and_the_norm_of_the_residual():
    values = np.exp(-TIMES)[:, None] + [0.3, -0.4]
    samples = tl.Samples(TIMES, values, "impulse", input_names=["fan"], output_names=["top", "side"])
    response, residual = tl.plot.impulse(samples, {"mine": tl.LTI(-1, 1, [[1], [1]])}, channels=[(1, 0)])
    assert response.get_title() == "fan to side" and residual.get_yscale() == "log"
    assert_array_equal(drawn(response, "samples")[1], values[:, 1])
    assert_allclose(drawn(residual)[1], 0.5)


@pytest.mark.parametrize(("kind", "first"), [("impulse", 1), ("step", 0)])
def test_discrete_models_are_steps_through_their_samples(kind, first):
    k = np.arange(8)
    exact = 0.5 ** (k - 1.0) if kind == "impulse" else 5 - 2 * 0.5**k
    samples = tl.Samples(0.1 * k, exact + k, kind, dt=0.1)
    response, residual = getattr(tl.plot, kind)(samples, {"mine": tl.LTI(0.5, 1, 1, 3, dt=0.1)})
    assert lines(response)["mine"].get_drawstyle() == "steps-post"
    assert_allclose(drawn(response), [0.1 * k[first:], exact[first:]])
    assert_allclose(drawn(residual)[1], k[first:], atol=1e-14)


def test_a_long_record_gives_a_small_file_and_keeps_its_outlier_in_view():
    times = np.linspace(0, 2, 30_000)
    samples = tl.Samples(times, np.exp(-times) + 3 * (times == times[12_345]), "impulse")
    response, residual = tl.plot.impulse(samples, {"mine": ROM}, ax=Figure().subplots(2))
    assert (
        drawn(residual)[1].max() == pytest.approx(3)
        and min(response.get_ylim()[1], residual.get_ylim()[1]) > 3
    )
    response.figure.savefig(file := io.BytesIO(), format="svg")
    assert file.tell() < 200_000


def test_orders_measures_on_the_samples_given_and_marks_the_noise(fitted):
    curve, result = fitted
    ax = tl.plot.orders(curve, {"mine": result})
    assert_allclose(drawn(ax), [[4], [result.relative_error]])
    assert_allclose(drawn(ax, "noise")[1], result.noise)
    assert not ax.patches
    doubled = tl.Samples(curve.times, 2 * curve.values, "step", weights="log")
    assert drawn(tl.plot.orders(doubled, {"mine": result}))[1, 0] == pytest.approx(0.5, rel=1e-3)


def test_a_result_brings_its_horizon_as_far_as_the_samples_go(fitted):
    curve, result = fitted
    for horizon, shaded in (2, [2]), (math.inf, []):
        (ax,) = tl.plot.step(curve, dataclasses.replace(result, horizon=horizon), error=None)
        assert [patch.get_x() for patch in ax.patches] == shaded


def test_the_report_shows_only_what_samples_give(fitted, tmp_path):
    tl.plot.report(*fitted, tmp_path / "page.svg")
    page = (tmp_path / "page.svg").read_text(encoding="utf-8")
    assert all(text in page for text in ("121 samples", "power to temperature", "residual", "real part"))
    assert "full model" not in page and "magnitude" not in page


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tl.plot.step(DECAY, ROM), r"impulse response.*Use plot\.impulse"),
        (lambda: tl.plot.impulse(tl.examples.heating_curve()), r"Use plot\.step"),
        (lambda: tl.plot.impulse(DECAY, ROM, 3), "past the last sample"),
        (lambda: tl.plot.impulse(DECAY, ROM, until=0.1), "Choose a later until"),
        (lambda: tl.plot.impulse(DECAY, tl.LTI(0, 1, 1, dt=1)), "cannot be mixed"),
        (lambda: tl.plot.step(tl.examples.heating_curve(), tl.LTI(1e9, 1, 1)), "before the first sample"),
        (lambda: tl.plot.impulse(ROM, DECAY, 1), "roms holds samples"),
        (lambda: tl.plot.bode(DECAY, ROM), "needs a model's matrices"),
        (lambda: tl.plot.poles(DECAY, ROM), "needs a model's matrices"),
    ],
)
def test_bad_input_is_refused_with_no_figure_left_open(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not plt.get_fignums()


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e20])
def test_samples_of_weight_zero_are_not_drawn_and_set_no_scale(junk):
    kept = ~np.isin(np.arange(9), [0, 4, 8])
    samples = tl.Samples(TIMES, np.where(kept, np.exp(-TIMES), junk), "impulse", weights=kept)
    response, residual = tl.plot.impulse(samples, {"mine": tl.LTI(-1, 1, 2)})
    assert_array_equal(drawn(response, "samples"), [TIMES[kept], np.exp(-TIMES[kept])])
    assert_allclose(drawn(residual), [TIMES[kept], -np.exp(-TIMES[kept])])
    assert response.get_ylim()[1] < 2
