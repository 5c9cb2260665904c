import dataclasses
import math
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("matplotlib")

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import tlmor_jax as tl
from tlmor_jax.models.descriptor import with_polynomial

pytestmark = pytest.mark.filterwarnings("error")

FOM, ROM = tl.LTI(np.diag([-1, -3]), [1, 1], [1, 1]), tl.LTI(-1, 1, 1)  # the error is exp(−3t)


@pytest.fixture(autouse=True)
def headless(request):
    """Every figure renders with no warning, and no setting changes."""
    mpl.use("agg")
    before = mpl.rcParams.copy()
    yield
    for number in plt.get_fignums():
        if hasattr(request.node, "callspec"):  # the layout takes most of the time, and other tests have it
            plt.figure(number).set_layout_engine(None)
        plt.figure(number).draw_without_rendering()
    plt.close("all")
    assert mpl.rcParams == before


@pytest.fixture(scope="module")
def heat():
    return tl.examples.heat()


@pytest.fixture(scope="module")
def truncated(heat):
    return tl.tl_bt(heat, 5, 1)


@pytest.fixture(scope="module")
def iterated(heat):
    return tl.tl_irka(heat, 5, 1)


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines if line.get_label()[0] != "_"}


def test_impulse_draws_both_responses_and_the_error_past_the_marked_horizon():
    response, error = tl.plot.impulse(FOM, {"mine": ROM}, 2)
    t, full = curves(response)["full model"]
    assert (t[0], t[-1]) == response.get_xlim() == (0, 2.5)
    assert_allclose(full, np.exp(-t) + np.exp(-3 * t))
    assert_allclose(curves(response)["mine"][1], np.exp(-t))
    assert_allclose(curves(error)["mine"][1], np.exp(-3 * t))
    assert error.get_yscale() == "log"
    assert list(response.lines[-1].get_xdata()) == list(error.lines[-1].get_xdata()) == [2, 2]


def test_the_relative_error_alone_on_the_users_axes():
    ax = Figure().add_subplot()
    assert list(tl.plot.impulse(FOM, ROM, 1, error="relative", until=3, ax=ax)) == [ax]
    t, values = curves(ax)["reduced, order 1"]
    assert t[-1] == 3
    assert_allclose(values, 1 / (1 + np.exp(2 * t)))
    assert ax.get_legend() and not plt.get_fignums()


def test_results_bring_their_labels_and_the_shortest_horizon(heat, truncated, iterated):
    endless = dataclasses.replace(iterated, horizon=math.inf)
    (ax,) = tl.plot.impulse(heat, (endless, truncated), error=None)
    assert list(curves(ax)) == ["full model", "tl_irka, order 5", "tl_bt, order 5"]
    assert ax.get_xlim() == (0, 1.25)


def test_many_channels_show_the_strongest_and_the_worst():
    b, c = 2.0 ** np.arange(7), 10.0 ** np.arange(6)
    fom = tl.LTI(-np.eye(2), [b, np.eye(7)[1]], np.c_[c, np.eye(6)[2]])
    *panels, error = tl.plot.impulse(fom, tl.LTI(-1, [b], c[:, None]), 1)
    assert [ax.get_title() for ax in panels] == [
        "input 1 to output 2",
        *(f"input {k} to output 5" for k in (4, 5, 6)),
    ]
    t, values = curves(error)["reduced, order 1"]
    assert_allclose(values, np.exp(-t))
    chosen, _ = tl.plot.impulse(fom, fom, 1, channels=[(1, 3)])
    assert curves(chosen)["full model"][1, 0] == 80


@pytest.mark.parametrize("rate", [300, 690, 1e5])
def test_a_model_that_explodes_does_not_set_the_scale(rate):
    rom = tl.LTI(np.diag([-1, rate]), [1, math.exp(-min(rate, 690))], [1, 1])
    response, error = tl.plot.impulse(FOM, rom, 1)
    assert -5 < response.get_ylim()[0] < response.get_ylim()[1] < 5
    assert np.nanmax(curves(error)["reduced, order 2"][1]) > error.get_ylim()[1]


@pytest.mark.parametrize("kind", ["absolute", "relative"])
@pytest.mark.parametrize("fom", [FOM, tl.LTI(-1, 0, 1)], ids=["exact", "zero"])
@pytest.mark.parametrize("horizon", [1, math.inf])
def test_no_error_is_drawn_at_rounding(fom, kind, horizon):
    (ax,) = tl.plot.impulse(fom, {"same": fom}, horizon, error=kind, channels=[])
    values, (low, high) = curves(ax)["same"][1], ax.get_ylim()
    assert 0 < low < values.min() <= values.max() < high < 1e-14


def test_an_infinite_horizon_ends_where_the_response_has_died_out():
    response, _ = tl.plot.impulse(tl.LTI(-1e3, 1, 1), ROM, math.inf)
    assert response.get_xlim()[1] == pytest.approx(math.log(1e4) / 2e3, rel=0.05)
    assert not response.patches


def test_fast_oscillations_are_resolved():
    fom = tl.LTI([[0, 2000], [-2000, 0]], [0, 1], [1, 0])
    t, _ = curves(tl.plot.impulse(fom, ROM, 1)[0])["full model"]
    assert np.diff(t).max() < 2 * math.pi / 2000 / 10


def test_a_compressed_model_is_plotted_past_its_horizon(heat, truncated):
    small = tl.compress(heat, 1)
    t, values = curves(tl.plot.impulse(small, truncated)[0])["full model"]
    assert_allclose(values, tl.impulse(heat, t).ravel(), atol=1e-9)
    drawn = curves(tl.plot.poles(small, ROM))
    assert "full model" not in drawn and drawn["compressed model"].shape == (2, small.order)


def test_step_draws_the_feedthrough_and_takes_models_whose_d_differ():
    response, error = tl.plot.step(FOM, {"mine": tl.LTI(-1, 1, 1, D=1 / 3)}, 2)
    t, full = curves(response)["full model"]
    assert_allclose(full, 4 / 3 - np.exp(-t) - np.exp(-3 * t) / 3, atol=1e-14)
    assert_allclose(curves(error)["mine"][1], np.exp(-3 * t) / 3)


def test_an_endless_step_lasts_until_the_slowest_mode_has_settled():
    response, _ = tl.plot.step(tl.LTI(np.diag([-1, -1e6]), [1, 1e6], [1, 1]), ROM, math.inf)
    assert response.get_xlim()[1] == pytest.approx(math.log(1e4) / 2, rel=0.05)


@pytest.mark.parametrize("horizon", [0.1, 0.7, 1e5, math.inf])
def test_discrete_responses_are_drawn_at_their_samples(horizon):
    fom, rom = tl.LTI(np.diag([-0.5, 0]), [1, 1], [1, 2], 3, dt=0.1), tl.LTI(-0.5, 1, 1, 3, dt=0.1)
    response, error = tl.plot.impulse(fom, {"mine": rom}, horizon)
    t, h = curves(response)["full model"]
    k = np.round(t / 0.1).astype(int)
    assert k[0] == 1 and len(k) < 1100 and t == pytest.approx(0.1 * k)
    assert_allclose(h, (-0.5) ** (k - 1) + 2 * (k == 1), atol=1e-14)
    assert curves(error)["mine"][1, 0] == pytest.approx(2)
    t, s = curves(tl.plot.step(fom, rom, horizon)[0])["full model"]
    k = np.round(t / 0.1).astype(int)
    assert_allclose(s, 3 + (1 - (-0.5) ** k) / 1.5 + 2 * (k > 0))


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("copies", [1, 60], ids=["factors", "schur"])
def test_bode_draws_the_transfer_functions(dt, copies):
    A = np.kron(np.eye(copies), [[-0.2, 0.7], [-0.7, -0.2]])
    fom = tl.LTI(A, np.tile([0, 1], copies), np.tile([1, 0], copies) / copies, 2, dt=dt)
    magnitude, error = tl.plot.bode(fom, {"mine": tl.LTI(-0.5, 1, 1, dt=dt)}, 3)
    w, gain = curves(magnitude)["full model"]
    s = 1j * w if dt is None else np.exp(1j * w * dt)
    G = 2 + 0.7 / ((s + 0.2) ** 2 + 0.49)
    assert_allclose(gain, abs(G))
    assert_allclose(curves(error)["mine"][1], abs(G - 1 / (s + 0.5)))
    assert_allclose(magnitude.figure.axes[-1].lines[0].get_ydata(), np.angle(G, deg=True), atol=1e-9)
    assert w[-1] == pytest.approx(5 if dt is None else math.pi / dt)


def test_a_descriptor_model_in_every_plot(tmp_path):
    fom, rom = (with_polynomial(m.A, m.B, m.C, [[[2.0]], [[3.0]]]) for m in (FOM, ROM))
    t, h = curves(tl.plot.impulse(fom, rom, 1)[0])["full model"]
    assert_allclose(h, np.exp(-t) + np.exp(-3 * t))
    t, s = curves(tl.plot.step(fom, rom, 1)[0])["reduced, order 1"]
    assert_allclose(s, 3 - np.exp(-t))
    w, gain = curves(tl.plot.bode(fom, rom)[0])["reduced, order 1"]
    assert_allclose(gain, abs(1 / (1j * w + 1) + 2 + 3j * w))
    assert_allclose(np.sort(curves(tl.plot.poles(fom, rom))["full model"][0]), [-3, -1])
    assert_allclose(curves(tl.plot.orders(fom, rom, 50))["reduced"], [[1], [7**-0.5]])
    assert tl.lower_bound(fom, 1, 1) == pytest.approx(tl.lower_bound(FOM, 1, 1), rel=0.05)
    tl.plot.report(fom, tl.tl_bt(fom, 1, 1), tmp_path / "page.svg")


@pytest.mark.parametrize("plot", ["impulse", "step", "bode"])
def test_panels_have_the_names_of_their_signals(plot):
    fom = tl.LTI(-1, [[1, 2]], 1, input_names=["fan", "$ in $"], output_names=["heat"])
    *panels, _ = getattr(tl.plot, plot)(fom, tl.LTI(-2, [[1, 2]], 1), 1)
    assert [ax.get_title() for ax in panels] == ["fan to heat", r"\$ in \$ to heat"]


def test_orders_shades_what_no_model_can_reach(heat, truncated):
    ax = tl.plot.orders(heat, [truncated, tl.tl_bt(heat, 4, 1)])
    (shade,) = ax.patches
    edge = dict(shade.get_xy()[1:-2])
    assert 3e-4 < edge[4] < 1.15e-3 and ax.get_ylim()[0] < edge[5] < 2.3e-4
    assert "impossible" in [text.get_text() for text in ax.get_legend().texts]
    assert not tl.plot.orders(FOM, FOM, 1).patches


def test_a_step_result_is_shown_and_compared_by_its_step(heat, truncated, tmp_path):
    stepped = dataclasses.replace(truncated, match="step", method="other")
    error = tl.h2_error(heat, truncated.rom, 1, relative=True, match="step")
    assert curves(tl.plot.orders(heat, [truncated, stepped]))["tl_bt"].tolist() == [[5], [error]]
    tl.plot.report(heat, stepped, tmp_path / "page.svg")
    page = (tmp_path / "page.svg").read_text(encoding="utf-8")
    assert "<!-- step response" in page and "magnitude" in page and "impulse response" not in page


def test_orders_groups_by_method_and_measures_what_it_must(heat, truncated, iterated):
    lines = curves(tl.plot.orders(heat, [truncated, iterated]))
    assert lines["tl_bt"].tolist() == [[5], [truncated.relative_error]]
    assert lines["tl_irka"].tolist() == [[5], [iterated.relative_error]]
    endless = dataclasses.replace(truncated, rom=ROM, horizon=math.inf)
    x, errors = curves(tl.plot.orders(FOM, {"mine": [FOM, endless]}, 50))["mine"]
    assert x.tolist() == [1, 2]
    assert errors[0] == pytest.approx(math.sqrt((1 / 6) / (1 / 2 + 2 / 4 + 1 / 6)))
    assert 0 < errors[1] < 1e-14


def test_convergence_draws_the_history_on_whole_decades(truncated, iterated):
    ax = tl.plot.convergence([iterated, truncated])
    assert_allclose(curves(ax)["tl_irka, order 5"][1], iterated.history)
    assert curves(ax)["tl_bt, order 5"][1, -1] == pytest.approx(truncated.relative_error)
    wild = dataclasses.replace(iterated, history=np.array([0.5, math.inf, math.nan, 1e200, 2e-3]))
    assert tl.plot.convergence(wild).get_ylim() == pytest.approx((1e-3, 10))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_poles_are_all_in_view(scale):
    rom = tl.LTI(scale * np.array([[4, 6], [-6, 4]]), [1, 0], [1, 0], E=2 * np.eye(2))
    ax = tl.plot.poles(tl.LTI(scale * np.diag([0, -1e4]), [1, 1], [1, 1]), {"mine": rom})
    assert_allclose(np.sort(curves(ax)["mine"]), scale * np.array([[2, 2], [-3, 3]]))
    assert_allclose(np.sort(curves(ax)["full model"][0]), [-1e4 * scale, 0])
    assert ax.get_xlim()[0] < -1e4 * scale and ax.get_xlim()[1] > 2 * scale
    assert ax.get_ylim()[0] < -3 * scale and ax.get_ylim()[1] > 3 * scale


def test_poles_thirty_decades_apart_are_told_from_zero():
    ax = tl.plot.poles(None, tl.LTI(np.diag([-2e2, -2e-28]), [1, 1], [1, 1]), ax=Figure().add_subplot())
    assert ax.xaxis.get_transform().linthresh == pytest.approx(1e-28, rel=1e-9, abs=0)


def test_discrete_poles_are_drawn_around_the_unit_circle():
    ax = tl.plot.poles(tl.LTI(np.diag([0, -0.5]), [1, 1], [1, 1], dt=2), {"mine": tl.LTI(1.5, 1, 1, dt=2)})
    assert sorted(curves(ax)["full model"][0]) == [-0.5, 0] and curves(ax)["mine"].tolist() == [[1.5], [0]]
    assert_allclose(np.hypot(*ax.patches[0].get_xy().T), 1)
    assert ax.get_xlim()[1] > 1.5


def test_poles_with_no_full_model():
    assert curves(tl.plot.poles(None, tl.LTI(0, 1, 1)))["reduced, order 1"].tolist() == [[0], [0]]


def test_every_plot_draws_on_the_users_axes(heat, iterated):
    axes = Figure().subplots(5)
    drawn = [
        *tl.plot.impulse(heat, iterated, ax=axes[:2]),
        tl.plot.orders(heat, iterated, ax=axes[2]),
        tl.plot.convergence(iterated, ax=axes[3]),
        tl.plot.poles(heat, iterated, ax=axes[4]),
    ]
    assert drawn == list(axes) and all(curves(ax) for ax in axes) and not plt.get_fignums()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tl.plot.impulse(FOM, ROM), "horizon is missing"),
        (lambda: tl.plot.impulse(FOM, [], 1), "roms is empty"),
        (lambda: tl.plot.impulse(FOM, "rom.mat", 1), "roms must be an LTI"),
        (lambda: tl.plot.impulse(FOM, tl.LTI(-1, [[1, 1]], 1), 1), "roms has 2 inputs"),
        (lambda: tl.plot.impulse(FOM, ROM, 1, error="squared"), "error must be"),
        (lambda: tl.plot.impulse(FOM, ROM, 1, channels=[(0, 1)]), "channels must be"),
        (lambda: tl.plot.impulse(FOM, ROM, 1, channels=(0, 0)), "channels must be"),
        (lambda: tl.plot.impulse(FOM, ROM, 1, channels=[], error=None), "nothing to plot"),
        (lambda: tl.plot.impulse(FOM, ROM, 1, until=0), "until must be positive"),
        (lambda: tl.plot.impulse(FOM, ROM, 1, ax=Figure().subplots(3)), "ax holds 3 axes.* takes 2"),
        (lambda: tl.plot.impulse(tl.LTI(1, 1, 1), ROM, math.inf), "fom is unstable"),
        (lambda: tl.plot.impulse(tl.LTI(700, 1, 1), ROM, 1), "fom overflows"),
        (lambda: tl.plot.poles(FOM, ROM, ax=Figure()), "ax must hold matplotlib axes"),
        (lambda: tl.plot.poles(FOM, tl.LTI(0, 1, 1, dt=1)), "differ in their dt"),
        (lambda: tl.plot.step(FOM, tl.LTI(0, 1, 1, dt=1), 1), "cannot be mixed"),
        (lambda: tl.plot.bode(FOM, tl.LTI(0, 1, 1, dt=1)), "cannot be mixed"),
        (lambda: tl.plot.convergence(ROM), "no history"),
        (lambda: tl.plot.report(FOM, ROM, "page.png"), "result must be the Result"),
        (lambda: tl.plot.check_format("page.docx"), r"page.docx.*'\.docx'"),
        (lambda: tl.plot.check_format("page"), "End the name in"),
    ],
)
def test_bad_input_is_refused_with_no_figure_left_open(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not plt.get_fignums()


def test_report_writes_one_file_and_opens_no_figure(heat, iterated, tmp_path):
    tl.plot.report(heat, iterated, tmp_path / "page.PNG")
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"]
    assert not plt.get_fignums()


@pytest.mark.slow
def test_report_on_a_large_sparse_model(tmp_path):
    fom = tl.examples.heat_2d(40)
    tl.plot.report(fom, tl.tl_bt(fom, 5, 0.5), tmp_path / "page.svg")
    page = (tmp_path / "page.svg").read_text(encoding="utf-8")
    assert all(text in page for text in ("1600 states", "too large to show", "all 4 channels"))


def test_a_failed_report_leaves_the_old_file(heat, truncated, tmp_path, monkeypatch):
    def fail(self, target, **_):
        if hasattr(target, "write_bytes"):
            target.write_bytes(b"half")
            raise OSError("disk full")

    (path := tmp_path / "page.png").write_bytes(b"old")
    monkeypatch.setattr(Figure, "savefig", fail)
    with pytest.raises(OSError, match="disk full"):
        tl.plot.report(heat, truncated, path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r'This needs matplotlib.*"\.\[plot\]"'):
        tl.plot.check_format("a.png")


UNPRINTABLE = "\x00\udcff\uffff--><&"


def test_any_name_gives_a_valid_report(tmp_path):
    fom = tl.LTI(FOM.A, FOM.B, FOM.C, input_names=[UNPRINTABLE], output_names=["\x08"])
    result = dataclasses.replace(tl.tl_bt(fom, 1, 1), method=UNPRINTABLE)
    with mpl.rc_context({"svg.fonttype": "none"}):
        tl.plot.report(fom, result, tmp_path / "\x01.svg")
    texts = list(ElementTree.parse(tmp_path / "\x01.svg").getroot().itertext())
    assert any(text.endswith("<U+DCFF><U+FFFF>--><& to <U+0008>") for text in texts)


@pytest.mark.parametrize("plot", ["impulse", "poles", "orders"])
def test_any_label_gives_a_valid_svg(tmp_path, plot):
    axes = getattr(tl.plot, plot)(FOM, {UNPRINTABLE: ROM, "$H_2\x01$": ROM}, *[1] * (plot != "poles"))
    np.ravel(axes)[0].figure.savefig(tmp_path / "plot.svg")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")
    plt.close("all")
