"""The relative error of a reduced family over each of its parameters."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from tlmor_jax.families.result import FamilyResult
from tlmor_jax.models.box import Box
from tlmor_jax.models.lti import as_names
from tlmor_jax.plot.axes import (
    LEAST_DRAWN_ERROR,
    Axes,
    error_label,
    finish,
    given_axes,
    legend_above,
    legend_inside,
    new_figure,
    whole_decades,
)
from tlmor_jax.plot.text import drawable
from tlmor_jax.runtime.extras import require

MAX_PANEL_COLUMNS = 4
"""More panels in a row than this are too narrow to read."""

NARROW_AXIS_RATIO = 300.0
"""A logarithmic axis over less than this factor may hold just one power of ten, so it gets more labels."""

MAX_LARGE_POINTS = 400
"""More points than this would run together, so their markers are smaller."""


def family(
    result: FamilyResult, *, parameter_names: Iterable[str] | None = None, ax: Any = None
) -> np.ndarray:
    """Plot the relative error of a reduced family against each parameter, in a panel of its own.

    Every panel has all the points at which the error was measured, fitted or not. A line marks the root mean
    square over the box, and a star the worst point. The error's axis is logarithmic, and so is that of a
    parameter that was spread in its logarithm. Errors of 0, and infinite or undefined ones, are triangles on
    the lower and the upper edge, and the legend counts them.

    Args:
        result: What `reduce_family` returned.
        parameter_names: A name for each parameter. By default p[0], p[1], ...
        ax: Your axes, one for each parameter.

    Returns:
        The axes, as a flat array with one for each parameter.

    Example:
        >>> import tlmor_jax as tl
        >>> result = tl.reduce_family(lambda p: tl.LTI(-p[0], 1, 1), [(1, 2)], order=1, horizon=1)
        >>> tl.plot.family(result, parameter_names=["rate"])[0].get_xlabel()
        'rate'
    """
    require("matplotlib", "plot")
    if not isinstance(result, FamilyResult):
        raise ValueError(
            f"result must be what reduce_family returns, but its type is {type(result).__name__}. Only that "
            "has the errors, so pass it and not its .rom."
        )
    count = len(result.rom.box)
    names = as_names("parameter", parameter_names, count) or [f"p[{k}]" for k in range(count)]
    rows = math.ceil(count / MAX_PANEL_COLUMNS)
    columns = math.ceil(count / rows)
    axes = _new_axes(count, columns) if ax is None else given_axes(ax)
    if len(axes) != count:
        raise ValueError(f"ax holds {len(axes)} axes, but this plot takes {count}: one for each parameter.")
    ylabel = error_label(result.match, result.horizon)
    for k, (panel, name) in enumerate(zip(axes, names, strict=True)):
        _draw_panel(panel, result, k)
        is_inner = ax is None and k % columns > 0
        panel.tick_params(axis="y", labelleft=not is_inner)
        finish(panel, drawable(name), "" if is_inner else ylabel)
    if ax is None:
        legend_above(axes[0], axes[0].figure, columns=min(count + 1, MAX_PANEL_COLUMNS))
    else:
        legend_inside(axes[0])
    return axes


def _new_axes(count: int, columns: int) -> np.ndarray:
    """The axes of a new figure with `count` panels, `columns` to a row."""
    rows = math.ceil(count / columns)
    figure = new_figure(max(6.0, 1.0 + 3.0 * columns), 0.8 + 3.2 * rows)
    return given_axes([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def _draw_panel(ax: Axes, result: FamilyResult, k: int) -> None:
    """Draw the errors against the parameter k: at every point, their root mean square, and the worst."""
    # The root mean square and the worst error go last, so that they are put on the scale like the others.
    errors = np.nan_to_num([*result.errors, result.relative_error, result.worst_error], nan=np.inf)
    is_below = errors < LEAST_DRAWN_ERROR
    is_above = errors > 1 / LEAST_DRAWN_ERROR
    on_scale = errors[~is_below & ~is_above]
    if not on_scale.size:
        on_scale = errors.clip(LEAST_DRAWN_ERROR, 1.0)
    limits = whole_decades(on_scale.min(), on_scale.max())
    _scale_axes(ax, result.rom.box, k, limits)

    heights = np.select([is_below, is_above], limits, errors)
    _draw_points(ax, result.points[:, k], heights[:-2], result.is_fitted, is_below[:-2], is_above[:-2])
    mean, worst = heights[-2:]
    on_top: dict[str, Any] = {"zorder": 3, "clip_on": False, "in_layout": False}
    label = f"root mean square, {result.relative_error:.2e}"
    ax.axhline(mean, color="0.15", linewidth=1.2, label=label, **on_top)
    label = f"worst, {result.worst_error:.2e}"
    ax.plot(result.worst_point[k], worst, "*", color="C3", markersize=12, label=label, **on_top)


def _scale_axes(ax: Axes, box: Box, k: int, limits: tuple[float, float]) -> None:
    """Scale the x axis for the parameter k of `box`, and give the logarithmic y axis its `limits`."""
    ax.set(xscale="log" if box.is_logarithmic[k] else "linear", yscale="log", ylim=limits)
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    elif box.high[k] < NARROW_AXIS_RATIO * box.low[k]:
        ticker = require("matplotlib.ticker", "plot")
        ax.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 3)), major_formatter="{x:g}")
    ax.tick_params(which="minor", labelleft=False, labelbottom=False)


def _draw_points(
    ax: Axes, x: np.ndarray, y: np.ndarray, is_fitted: np.ndarray, is_below: np.ndarray, is_above: np.ndarray
) -> None:
    """Draw the points (x, y) as dots, or as triangles where the error is below or above the scale."""
    size = 4.0 if len(x) <= MAX_LARGE_POINTS else 2.5
    dot: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0.8}
    kinds: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "fitted": (is_fitted, {"color": "C1", "fillstyle": "none", "zorder": 2.5}),
        "not fitted": (~is_fitted, {"color": "C0", "markeredgewidth": 0}),
    }
    edges = {"0, or below 1e-16": (is_below, "v"), "inf, NaN, or above 1e16": (is_above, "^")}
    for label, (is_kind, style) in kinds.items():
        shown = is_kind & ~is_below & ~is_above
        if shown.any():
            ax.plot(x[shown], y[shown], label=label, **dot | style)
        for edge, (is_off_scale, marker) in edges.items():
            shown = is_kind & is_off_scale
            if shown.any():
                triangle = {"marker": marker, "markersize": 7, "clip_on": False, "in_layout": False}
                ax.plot(x[shown], y[shown], label=f"{shown.sum()} {label}: {edge}", **dot | style | triangle)
