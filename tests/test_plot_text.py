"""No text of the user's breaks a plot, and valid mathematics stays mathematics."""

import io
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("matplotlib")

import matplotlib as mpl
from matplotlib.figure import Figure

import tlmor_jax as tl
from tests.families.by_hand import family_result
from tests.test_plot import FOM, ROM, headless  # noqa: F401
from tlmor_jax.plot.text import drawable

pytestmark = pytest.mark.filterwarnings("error")

AS_TYPED = ["$x_$", r"$\foo$", "$", "$$", "$5 and $6", "$5-$6", "_mine", "_nolegend_", r"$\hspace{999999}$"]


def shown(figure):
    """The pieces of text in an SVG file of `figure`. A formula falls into single characters there."""
    file = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    return list(ElementTree.fromstring(file.getvalue()).itertext())


@pytest.mark.parametrize("plot", ["step", "poles"])
def test_labels_show_as_typed_or_as_mathematics(plot):
    ax = Figure().add_subplot()
    options = {"horizon": 1, "error": None} if plot == "step" else {}
    getattr(tl.plot, plot)(
        FOM, dict.fromkeys([*AS_TYPED, r"_$\mu$", "$\\Omega$\n$y^$"], ROM), ax=ax, **options
    )
    assert {*AS_TYPED, "μ", "Ω", "$y^$"} <= set(shown(ax.figure))
    assert len(ax.legend().get_texts()) == len(AS_TYPED) + 3  # the user's own legend lists them too


def test_a_faulty_name_does_not_spoil_the_formula_in_the_other_name_of_a_title():
    ax = Figure().add_subplot()
    tl.plot.step(tl.LTI(-1, 1, 1, input_names=["$x_$"], output_names=[r"$\theta$"]), horizon=1, ax=ax)
    assert "$x_$toθ" in "".join(piece.strip() for piece in shown(ax.figure))


@pytest.mark.parametrize("suffix", ["png", "pdf"])
def test_parameter_names_can_be_saved(suffix):
    axes = Figure().subplots(1, 2)
    tl.plot.family(family_result(2), parameter_names=["$x_$", "$" + "{" * 5000 + "$"], ax=axes)
    axes[0].figure.savefig(io.BytesIO(), format=suffix)
    assert axes[0].get_xlabel() == r"\$x_\$"


def test_empty_labels_give_no_legend():
    assert tl.plot.poles(None, {"": ROM}, ax=Figure().add_subplot()).get_legend() is None


@pytest.mark.parametrize("text", ["$H_2$", "$ a + b $", "$x$ and $y$", "$10^3$5", r"\$5", "$2$"])
def test_valid_text_is_left_alone(text):
    assert drawable(text) == text


@pytest.mark.slow
@given(st.lists(st.sampled_from([*"$$$_^{}\\ x5\n\t%#", r"\frac", r"\mu", r"\,", r"\left(", r"\hat"])))
def test_any_text_can_be_saved(pieces):
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, drawable("".join(pieces)))
    for suffix in "png", "pdf", "svg":
        figure.savefig(io.BytesIO(), format=suffix)
