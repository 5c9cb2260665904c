import dataclasses
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_array_equal

pytest.importorskip("matplotlib")

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import tlmor_jax as tl
from tests.families.by_hand import affine, family_result
from tests.test_plot import UNPRINTABLE, curves, headless  # noqa: F401
from tlmor_jax.models.box import Box

pytestmark = pytest.mark.filterwarnings("error")


def test_each_panel_has_every_point_the_mean_and_the_worst():
    result = family_result(3, relative_error=1e-3, worst_error=0.05)
    axes = tl.plot.family(result)
    assert [(ax.get_xlabel(), ax.get_xscale()) for ax in axes] == [
        ("p[0]", "log"),
        ("p[1]", "linear"),
        ("p[2]", "linear"),
    ]
    for k, ax in enumerate(axes):
        drawn, points = curves(ax), np.array([result.points[:, k], result.errors])
        assert_array_equal(drawn["fitted"], points[:, result.is_fitted])
        assert_array_equal(drawn["not fitted"], points[:, ~result.is_fitted])
        assert_array_equal(drawn["root mean square, 1.00e-03"][1], 1e-3)
        assert_array_equal(drawn["worst, 5.00e-02"].ravel(), [result.worst_point[k], 0.05])
        assert ax.get_yscale() == "log" and ax.get_ylim() == pytest.approx((1e-5, 0.1))
        assert ax.get_xlim()[0] < result.rom.bounds[k, 0] < result.rom.bounds[k, 1] < ax.get_xlim()[1]
    assert axes[0].get_ylabel() == "relative error of the step on [0, 10]"
    assert [text.get_text() for text in axes[0].figure.legends[0].texts] == list(drawn)


@pytest.mark.parametrize(("parameters", "grid"), [(1, (1, 1)), (5, (2, 3)), (10, (3, 4))])
def test_a_figure_has_no_spare_axes(parameters, grid):
    axes = tl.plot.family(family_result(parameters))
    assert axes.shape == (parameters,) and axes[0].figure.axes == list(axes)
    assert axes[0].get_gridspec().get_geometry() == grid


def test_errors_off_the_scale_are_counted_on_its_edges():
    errors = np.array([0, 0, 1e-20, np.inf, np.nan, 1e200, 2e-3, 3e-3])
    result = family_result(1, 8, errors=errors, relative_error=np.nan, worst_error=np.inf)
    (ax,) = tl.plot.family(result)
    low, high = ax.get_ylim()
    assert (low, high) == pytest.approx((1e-3, 1e-2))
    assert {label: list(y) for label, (_, y) in curves(ax).items()} == {
        "fitted": [2e-3],
        "not fitted": [3e-3],
        "1 fitted: 0, or below 1e-16": [low],
        "2 not fitted: 0, or below 1e-16": [low, low],
        "1 fitted: inf, NaN, or above 1e16": [high],
        "2 not fitted: inf, NaN, or above 1e16": [high, high],
        "root mean square, nan": [high, high],
        "worst, inf": [high],
    }


@pytest.mark.parametrize(("error", "edge"), [(0.0, 0), (np.inf, 1)])
def test_no_error_is_on_the_scale(error, edge):
    result = family_result(1, 6, errors=np.full(6, error), relative_error=error, worst_error=error)
    (ax,) = tl.plot.family(result)
    assert np.hstack([y for _, y in curves(ax).values()]).tolist() == [ax.get_ylim()[edge]] * (6 + 2 + 1)


def test_any_names_on_the_users_axes(tmp_path):
    axes = Figure().subplots(2, 1, squeeze=False)
    drawn = tl.plot.family(family_result(match="impulse"), parameter_names=[r"$\mu$", UNPRINTABLE], ax=axes)
    assert list(drawn) == list(axes.flat) and drawn[0].get_legend() and not plt.get_fignums()
    assert (drawn[0].get_xlabel(), drawn[1].get_ylabel()) == (r"$\mu$", "relative error on [0, 10]")
    drawn[0].figure.savefig(tmp_path / "plot.svg")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: tl.plot.family(result.rom), "result must be what reduce_family returns"),
        (lambda result: tl.plot.family(result, parameter_names="hk"), "parameter_names must be 2 strings"),
        (lambda result: tl.plot.family(result, ax=Figure().subplots(3)), "ax holds 3 axes.* takes 2"),
        (lambda result: tl.plot.family(result, ax=Figure()), "ax must hold matplotlib axes"),
        (lambda result: tl.plot.poles(None, result.rom), "roms is a family of models"),
        (lambda result: tl.plot.report(result.rom([1, 1]), result, "page.png"), "plot.family draws"),
    ],
)
def test_bad_input_is_refused_with_no_figure_left_open(call, message):
    with pytest.raises(ValueError, match=message):
        call(family_result())
    assert not plt.get_fignums()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r'needs matplotlib.*"\.\[plot\]"'):
        patch.setitem(sys.modules, "matplotlib", None)
        tl.plot.family(family_result())


def test_a_short_logarithmic_axis_has_several_labels():
    rom = dataclasses.replace(affine(parameters=1), box=Box.of((50, 800)))
    result = family_result(1)
    points = np.geomspace([50], [800], len(result.points))
    (ax,) = tl.plot.family(dataclasses.replace(result, rom=rom, points=points, worst_point=points[0]))
    ax.figure.canvas.draw()
    assert {"100", "300"} <= {label.get_text() for label in ax.get_xticklabels()}
