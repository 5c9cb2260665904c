"""What the plots of responses share: a panel for each channel, and one for the error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tlmor_jax.linalg.properties import row_norms
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.plot.axes import (
    LEAST_DRAWN_ERROR,
    Axes,
    given_axes,
    legend_above,
    legend_inside,
    line_style,
    new_figure,
)
from tlmor_jax.plot.text import drawable

Channel = tuple[int, int]
"""A pair (output, input), counted from 0."""

MAX_DRAWN_CHANNELS = 4
"""More panels than this are too small to read, so the rest show in the error only."""

OFF_SCALE_FACTOR = 1e3
"""Curves are clipped at this multiple of the axes' range: renderers fail near the limits of float64."""

MAX_RESIDUAL_RATIO = 10.0
"""The residual's scale reaches at most this multiple of the response's peak.

A model that explodes would otherwise flatten all the other curves.
"""

MAX_LATE_RESIDUAL_RATIO = 5.0
"""The residual's scale reaches at most this multiple of the largest residual within the horizon.

A model that explodes after the horizon would otherwise flatten all the other curves.
"""


class Curves(NamedTuple):
    """Responses at times or frequencies. Each is point × output × input, and NaN where it overflows.

    Attributes:
        points: Where the full response is known, and the reduced responses are compared with it.
        inside: For each of the `points`, whether the horizon covers it.
        full: The full response at the `points`.
        reduced: The response of each reduced model at the `points`.
        grid: Where the reduced responses are drawn, which may be finer than the `points`.
        lines: The response of each reduced model on the `grid`.
    """

    points: np.ndarray
    inside: np.ndarray
    full: np.ndarray
    reduced: list[np.ndarray]
    grid: np.ndarray
    lines: list[np.ndarray]


class Panels:
    """The user's choice of panels. The choice is checked at once, but a figure opens only in `open`.

    Attributes:
        fom: The full model or the samples.
        error: "absolute", "relative", or None for no panel of the error.
        chosen: The channels that the user chose, or None.
        axes: The axes that the user gave, or None.
        count: The number of channels that get a panel.
    """

    def __init__(
        self, fom: FullModel, error: str | None, channels: Sequence[Channel] | None, ax: Any
    ) -> None:
        if error not in ("absolute", "relative", None):
            raise ValueError(f'error must be "absolute", "relative" or None, but it is {error!r}.')
        self.fom = fom
        self.error = error
        self.chosen = None if channels is None else _checked_channels(channels, fom)
        self.axes = None if ax is None else given_axes(ax)
        self.count = _channel_count(fom, self.chosen, self.axes, error is not None)

    def open(self, row_height: float = 2.4) -> np.ndarray:
        """The user's axes, or those of a new figure."""
        if self.axes is not None:
            return self.axes
        has_error = self.error is not None
        panels = self.count + 1 if has_error else self.count
        rows = 1.5 if panels <= 2 else 1 + (self.count + 1) // 2
        figure = new_figure(6.0 if panels == 1 else 9.0, rows * row_height)
        return arrange(figure, self.count, has_error)

    def channels(self, curves: Curves) -> list[Channel]:
        """The channels to draw: the user's choice, or by default the strongest within the horizon.

        If there is room for two or more, the default includes the channel with the largest error.
        """
        if self.chosen is not None:
            return self.chosen
        full = curves.full[curves.inside]
        ranked = np.argsort(-abs(full).sum(axis=0), axis=None, kind="stable").tolist()
        if self.count > 1 and curves.reduced:
            with np.errstate(over="ignore"):
                errors = sum(np.nansum(abs(h[curves.inside] - full), axis=0) for h in curves.reduced)
            worst = int(np.argmax(errors))
            ranked.remove(worst)
            ranked.insert(0, worst)
        return [divmod(channel, full.shape[2]) for channel in sorted(ranked[: self.count])]

    def name(self, ax: Axes, channel: Channel) -> None:
        """Title a panel with the names of its signals, or their numbers if there are several."""
        fom = self.fom
        row, column = channel
        if fom.inputs * fom.outputs > 1 or fom.input_names or fom.output_names:
            input_name = fom.input_names[column] if fom.input_names else f"input {column}"
            output_name = fom.output_names[row] if fom.output_names else f"output {row}"
            ax.set_title(f"{drawable(input_name)} to {drawable(output_name)}", fontsize="medium")

    def add_legend(self, axes: np.ndarray) -> None:
        """Put the legend above a figure that `open` made, or inside the first of the user's axes."""
        if self.axes is None:
            legend_above(axes[0], axes[0].figure)
        else:
            legend_inside(axes[0])


def _checked_channels(channels: Sequence[Channel], fom: FullModel) -> list[Channel]:
    """The user's `channels` as pairs of Python integers, each checked to be a channel of `fom`."""
    known = list(np.ndindex(fom.outputs, fom.inputs))
    try:
        return [known[known.index(tuple(pair))] for pair in channels]  # type: ignore[misc]
    except (TypeError, ValueError):
        raise ValueError(
            f"channels must be a list of pairs (output, input), from (0, 0) to {known[-1]}, but it is "
            f"{channels!r}."
        ) from None


def _channel_count(
    fom: FullModel, channels: list[Channel] | None, axes: np.ndarray | None, has_error: bool
) -> int:
    """The number of channels that get a panel, checked against the number of the user's `axes`."""
    error_panels = 1 if has_error else 0
    room = MAX_DRAWN_CHANNELS if axes is None else max(len(axes) - error_panels, 0)
    count = min(fom.outputs * fom.inputs, room) if channels is None else len(channels)
    panels = count + error_panels
    if panels == 0:
        raise ValueError("With no channels and no error, there is nothing to plot.")
    if axes is not None and len(axes) != panels:
        needed = "one for each channel, and one for the error" if has_error else "one for each channel"
        raise ValueError(f"ax holds {len(axes)} axes, but this plot takes {panels}: {needed}.")
    return count


def arrange(figure: Any, count: int, has_error: bool) -> np.ndarray:
    """Axes for `count` channels, two to a row, and for the error in what is left of the last row."""
    panels = count + 1 if has_error else count
    grid = figure.add_gridspec((panels + 1) // 2, min(panels, 2))
    cells = [grid[k] for k in range(panels - 1)] + [grid[-1, (panels - 1) % 2 :]]
    return given_axes([figure.add_subplot(cell) for cell in cells])


def sizes(values: np.ndarray) -> np.ndarray:
    """The Frobenius norm at each point, free of overflow."""
    return row_norms(values.reshape(len(values), -1))


def draw_error(ax: Axes, curves: Curves, labels: list[str], relative: bool, **style: Any) -> None:
    """Draw the distance of each reduced response from the full one, over all channels, on a log scale."""
    size = sizes(curves.full)
    peak = size[curves.inside].max() or 1.0
    with np.errstate(over="ignore"):
        errors = np.array([sizes(h - curves.full) for h in curves.reduced])
        reference = np.maximum(size, LEAST_DRAWN_ERROR * peak) if relative else peak
        errors = np.clip(errors / reference, LEAST_DRAWN_ERROR, 1 / LEAST_DRAWN_ERROR)
    # The dips where an error changes sign, and what explodes past T, must not set the scale.
    within = errors[:, curves.inside]
    low = np.nanpercentile(within, 5, axis=1).min() / 10
    usual = np.nanmedian(within, axis=1).max()
    high = 3 * min(np.nanmax(errors), 100 * np.nanmax(within), max(10, 10 * usual))
    unit = 1.0 if relative else peak
    for index, (label, values) in enumerate(zip(labels, errors, strict=True)):
        ax.plot(curves.points, unit * values, label=label, **line_style(index) | style)
    ax.set(yscale="log", ylim=(unit * low, unit * high))
    if curves.full[0].size > 1:
        ax.set_title(f"all {curves.full[0].size} channels", fontsize="medium")


def draw_residual(ax: Axes, curves: Curves, labels: list[str], relative: bool, **style: Any) -> None:
    """Draw the full response of a single channel minus each reduced response, on a linear scale."""
    full = curves.full.ravel()
    unit = np.where(full != 0, abs(full), np.nan) if relative else 1.0
    with np.errstate(over="ignore"):
        residuals = np.array([(full - h.ravel()) / unit for h in curves.reduced])
    peak = 1.0 if relative else (abs(full).max() or 1.0)
    size = np.clip(np.nan_to_num(abs(residuals)), LEAST_DRAWN_ERROR * peak, MAX_RESIDUAL_RATIO * peak)
    reach = min(size.max(), MAX_LATE_RESIDUAL_RATIO * size[:, curves.inside].max())
    ax.axhline(0, color="0.3", linewidth=0.8)
    for index, (label, values) in enumerate(zip(labels, residuals, strict=True)):
        ax.plot(curves.points, on_scale(values, reach), label=label, **line_style(index) | style)
    ax.set_ylim(-1.1 * reach, 1.1 * reach)
    ax.ticklabel_format(axis="y", scilimits=(-2, 4))


def on_scale(values: np.ndarray, peak: float) -> np.ndarray:
    """`values`, clipped where they are far outside axes that reach to about ±`peak`."""
    return np.clip(values, -OFF_SCALE_FACTOR * peak, OFF_SCALE_FACTOR * peak)
