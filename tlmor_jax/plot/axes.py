"""What all plots share: the axes, and how the models are told apart."""

import math
from typing import Any

import numpy as np

from tlmor_jax.kernel.rounding import EPSILON
from tlmor_jax.plot.text import INVISIBLE
from tlmor_jax.runtime.extras import require

Axes = Any
"""A `matplotlib.axes.Axes`, which cannot be imported here."""

FULL_GREY = "0.6"
"""The colour of the full model."""

SHADE_GREY = "0.94"
"""The colour of a shaded region, such as one in which a reduced model is not to be trusted."""

LEAST_DRAWN_ERROR = EPSILON / 2
"""Relative errors below rounding, zero among them, are drawn here: a log scale has no zero."""

_MARKERS = "os^Dv<>p"
"""The matplotlib markers that the reduced models get in turn."""

_DASHES = "-", "--", "-.", ":"
"""The matplotlib line styles that the reduced models get in turn."""


def new_figure(width: float, height: float) -> Any:
    """A pyplot figure of this size in inches."""
    return require("matplotlib.pyplot", "plot").figure(figsize=(width, height), layout="constrained")


def given_axes(ax: Any) -> np.ndarray:
    """The user's axes, one or many, as a flat array."""
    axes = np.array(ax, dtype=object).ravel()
    if not all(isinstance(item, require("matplotlib.axes", "plot").Axes) for item in axes):
        raise ValueError(f"ax must hold matplotlib axes, as plt.subplots returns them, but it is {ax!r}.")
    return axes


def one_axes(ax: Any) -> Axes:
    """The single axes that the user gave, or the axes of a new figure if `ax` is None."""
    if ax is None:
        return new_figure(6.0, 3.8).add_subplot()
    axes = given_axes(ax)
    if len(axes) != 1:
        raise ValueError(f"ax holds {len(axes)} axes, but this plot takes one.")
    return axes[0]


def line_style(index: int) -> dict[str, Any]:
    """The colour and dashes of the model at position `index` in the legend."""
    return {"color": f"C{index}", "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.2}


def marker_style(index: int) -> dict[str, Any]:
    """The colour and marker of a model. The marker is open, so that equal points all show."""
    return {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)], "fillstyle": "none"}


def legend_inside(ax: Axes) -> None:
    """Put the legend where it hides the least."""
    _add_legend(ax, ax, loc="best", framealpha=1)


def legend_above(ax: Axes, owner: Any = None, columns: int | None = None) -> None:
    """Put the legend of `ax` where it hides nothing: above `ax`, or above all axes of the figure `owner`.

    `columns` is the most entries in a row: by default 2 above axes, and 4 above a figure.
    """
    if owner is None:
        owner = ax
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
        default_columns = 2
    else:
        place = {"loc": "outside upper center"}
        default_columns = 4
    _add_legend(owner, ax, columns or default_columns, frameon=False, **place)


def _add_legend(owner: Any, ax: Axes, columns: int = 1, **style: Any) -> None:
    """Give `owner`, axes or a figure, a legend of the labels in `ax`, if there are any."""
    handles, labels = ax.get_legend_handles_labels()
    if labels:
        legend = owner.legend(handles, labels, ncols=min(len(labels), columns), fontsize="small", **style)
        for text in legend.get_texts():
            text.set_text(text.get_text().removeprefix(INVISIBLE))


def whole_decades(least: float, most: float) -> tuple[float, float]:
    """Powers of ten below `least` and above `most`, as the limits of a logarithmic axis.

    The axis then spans at least a decade, so that a change in the sixth digit looks small.
    """
    return 10 ** np.floor(np.log10(least / 1.2)), 10 ** np.ceil(np.log10(most * 1.2))


def horizon_label(horizon: float) -> str:
    """The interval [0, T] as text for a label."""
    return f"[0, {horizon:g}]" if horizon < math.inf else "[0, ∞)"


def error_label(match: str, horizon: float) -> str:
    """The label of an axis of relative errors in the response `match`, "impulse" or "step"."""
    name = "relative error of the step" if match == "step" else "relative error"
    return f"{name} on {horizon_label(horizon)}"


def shade_beyond(ax: Axes, edge: float, end: float, name: str) -> None:
    """Shade what the horizon does not cover, from its `edge` to the `end` of the axis, and name the edge."""
    ax.axvspan(edge, end, color=SHADE_GREY, linewidth=0, zorder=0)
    ax.axvline(edge, color="0.3", linewidth=0.8)
    side, align = (2, "left") if end > edge else (-2, "right")
    place = {"xy": (edge, 0), "xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
    ax.annotate(name, xytext=(side, 2), ha=align, va="bottom", **place)


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, and give them a light grid."""
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(True, color="0.88", linewidth=0.6)
    return ax
