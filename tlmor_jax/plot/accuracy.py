"""The relative error against the order, and against the step of a method."""

from typing import Any

import numpy as np

from tlmor_jax.analysis.bounds.lower_bound import bounds_by_order
from tlmor_jax.analysis.norms import h2_error
from tlmor_jax.kernel.criterion import as_criterion
from tlmor_jax.models.descriptor import finite_order
from tlmor_jax.plot.axes import (
    FULL_GREY,
    LEAST_DRAWN_ERROR,
    SHADE_GREY,
    Axes,
    error_label,
    finish,
    horizon_label,
    legend_inside,
    line_style,
    marker_style,
    one_axes,
    whole_decades,
)
from tlmor_jax.plot.compared import Entry, entries
from tlmor_jax.plot.subject import PlotSubject, as_subject
from tlmor_jax.runtime.extras import require

LARGEST_DRAWN_ERROR = 10.0
"""The scale ends at this relative error, if there is anything to see below it."""


def orders(fom: Any, roms: Any, horizon: float | None = None, *, ax: Any = None) -> Axes:
    """Plot the relative error ‖h − ĥ‖ / ‖h‖ on [0, T] against the order, with a line for each method.

    A `Result` for this horizon brings its error. Any other model, such as IRKA's, is measured on it.
    If a result matched the step response, all are judged on the step response. The errors that no model can
    reach are shaded, by the same quick lower bound as in `Result.lower_bound`.

    Against `Samples`, every model is measured afresh, so they need not be the samples that were fitted.
    Samples give no lower bound. A line marks the least `Result.noise` among the results for this horizon.

    Args:
        fom: The full model, or `Samples`.
        roms: A list of results, which are grouped by method, or a dict from labels to lists of results or
            models.
        horizon: T. By default the shortest among the results, and at most the last time of samples.
        ax: Your axes.

    Returns:
        The axes.

    Example:
        >>> import tlmor_jax as tl
        >>> fom = tl.examples.heat()
        >>> tl.plot.orders(fom, [tl.tl_bt(fom, order, horizon=1) for order in (3, 4, 5)]).get_ylabel()
        'relative error on [0, 1]'
    """
    require("matplotlib", "plot")
    subject = as_subject(fom)
    shown = entries(roms, with_order=False)
    horizon = subject.horizon(shown, horizon)
    match = subject.match(shown)
    lines: dict[str, list[tuple[int, float]]] = {}  # for each label, the points (order, error)
    for entry in shown:
        error = _relative_error(subject, entry, horizon, match)
        lines.setdefault(entry.label, []).append((finite_order(entry.rom), error))
    drawn_orders = [order for points in lines.values() for order, _ in points]
    lowest, highest = min(drawn_orders), max(drawn_orders)
    lower_bounds = None
    if subject.model:
        lower_bounds = bounds_by_order(subject.model, highest + 1, horizon, as_criterion(match))
    ax = one_axes(ax)
    for index, (label, points) in enumerate(lines.items()):
        x, errors = zip(*sorted(points), strict=True)
        ax.plot(x, _drawable(errors), label=label, **line_style(index) | marker_style(index))
    ax.set_xlim(lowest - 0.5, highest + 0.5)
    if lower_bounds is not None:
        _shade_impossible(ax, lower_bounds, lowest, highest)
    noise = [result.noise for _, _, result in shown if result and result.noise and result.horizon == horizon]
    if noise:
        ax.plot(ax.get_xlim(), _drawable([min(noise)] * 2), color=FULL_GREY, zorder=1, label="noise")
    return _finish_log_axes(ax, "order", error_label(match, horizon))


def _relative_error(subject: PlotSubject, entry: Entry, horizon: float, match: str) -> float:
    """The relative error of one reduced model: from its `Result` if that measured the same, else afresh."""
    result = entry.result
    if subject.model and result and (result.horizon, result.match) == (horizon, match):
        changes = result.x0, result.input_weights, result.output_weights  # each makes it another error
        if all(change is None for change in changes):
            return result.relative_error
    return h2_error(subject.fom, entry.rom, horizon, relative=True, match=match)


def _shade_impossible(ax: Axes, lower_bounds: np.ndarray, lowest: int, highest: int) -> None:
    """Shade the errors below `lower_bounds`, which has an entry for each order from 0.

    The scale is widened to show the positive lower bounds of the orders from `lowest` to `highest`.
    """
    positive = [(order, lower_bounds[order]) for order in range(lowest, highest + 1) if lower_bounds[order]]
    if not positive:
        return
    top_edge = enumerate(_drawable(lower_bounds))
    outline = [(0, LEAST_DRAWN_ERROR), *top_edge, (len(lower_bounds) - 1, LEAST_DRAWN_ERROR)]
    region = require("matplotlib.patches", "plot").Polygon(
        outline, facecolor=SHADE_GREY, edgecolor=FULL_GREY, linewidth=0.8, zorder=0, label="impossible"
    )
    ax.add_artist(region)
    ax.update_datalim(positive)


def convergence(results: Any, *, ax: Any = None) -> Axes:
    """Plot `Result.history`, the relative error from a method's start to its end, which is marked.

    Each error is on the result's own horizon. A method that does not iterate is one point.

    Args:
        results: A `Result`, a list of them, or a dict from labels to them.
        ax: Your axes.

    Returns:
        The axes.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.plot.convergence(tl.tl_irka(tl.examples.heat(), order=5, horizon=1)).get_xlabel()
        'step'
    """
    require("matplotlib", "plot")
    shown = entries(results, "results")
    runs = [(label, result) for label, _, result in shown if result]
    if len(runs) < len(shown):
        raise ValueError("results holds a bare model, which has no history. Pass the Result, not its .rom.")
    intervals = {horizon_label(result.horizon) for _, result in runs}
    ax = one_axes(ax)
    for index, (label, result) in enumerate(runs):
        history = _drawable(result.history if len(result.history) else [result.relative_error])
        if len(intervals) > 1:
            label += f", on {horizon_label(result.horizon)}"
        ax.plot(history, label=label, markevery=[-1], **line_style(index) | marker_style(index))
    ylabel = f"relative error on {intervals.pop()}" if len(intervals) == 1 else "relative error"
    return _finish_log_axes(ax, "step", ylabel)


def draw_singular_values(ax: Axes, sigma: np.ndarray, order: int) -> Axes:
    """Draw the leading time-limited Hankel singular values. The first `order`, which are kept, are filled."""
    sigma = _drawable(sigma[: 3 * order] / (sigma[0] or 1.0))
    index = np.arange(1, len(sigma) + 1)
    ax.plot(index[:order], sigma[:order], "o", color="C0", markersize=4, label="kept")
    ax.plot(index[order:], sigma[order:], "o", color="C0", markersize=4, fillstyle="none", label="dropped")
    return _finish_log_axes(ax, "index", "singular value over the largest")


def _drawable(errors: Any) -> np.ndarray:
    """`errors`, clipped to what a logarithmic axis can show. NaN counts as infinite."""
    return np.clip(np.nan_to_num(errors, nan=np.inf), LEAST_DRAWN_ERROR, 1 / LEAST_DRAWN_ERROR)


def _finish_log_axes(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Give `ax` integer ticks in x, a logarithmic y axis of whole decades, its legend and its labels."""
    ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    least, most = ax.dataLim.intervaly
    if least < LARGEST_DRAWN_ERROR / 10:
        most = min(most, LARGEST_DRAWN_ERROR / 2)  # which `whole_decades` rounds up to that limit
    ax.set_ylim(whole_decades(least, most))
    ax.tick_params(axis="y", which="minor", labelleft=False)
    legend_inside(ax)
    return finish(ax, xlabel, ylabel)
