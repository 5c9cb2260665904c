"""Responses in time side by side, and their error: the paper's figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tlmor_jax.kernel.criterion import as_criterion
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.plot.axes import FULL_GREY, Axes, finish, line_style, shade_beyond
from tlmor_jax.plot.entries import Entry, entries, shared_horizon
from tlmor_jax.plot.panels import Channel, Curves, Panels, draw_error
from tlmor_jax.plot.time_grid import sampled
from tlmor_jax.runtime.arguments import as_positive
from tlmor_jax.runtime.extras import require

OFF_SCALE = 1e3
"""Curves are cut this far outside the axes. Renderers fail on coordinates near the range of float64."""


def impulse(
    fom: Any,
    roms: Any,
    horizon: float | None = None,
    *,
    error: str | None = "absolute",
    channels: Sequence[Channel] | None = None,
    until: float | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot the impulse responses h and ĥ, and the error ‖h(t) − ĥ(t)‖, to a little past the horizon.

    The time past the horizon is shaded. The scales follow the full model, so a reduced one that explodes
    there leaves the picture. The norm is the Frobenius norm over all channels, drawn or not.

    Args:
        fom: The full model.
        roms: A `Result` or a model, a list of them, or a dict from labels to them.
        horizon: T. By default the shortest among the results.
        error: "absolute"; "relative", which divides by ‖h(t)‖; or None for no error panel.
        channels: The pairs (output, input), from 0, that get a panel each. By default up to four: the
            strongest, and the one with the largest error. `[]` draws the error alone.
        until: The last time. By default 1.25 T, or for an infinite T where the response has died out.
        ax: Your axes: one for each channel, then one for the error.

    Returns:
        The axes, as a flat array in that order.

    Example:
        >>> import tlmor_jax as tl
        >>> fom = tl.examples.heat()
        >>> response, error = tl.plot.impulse(fom, tl.tl_bt(fom, order=5, horizon=1))
        >>> error.get_ylabel()
        'absolute error'
    """
    return _plot("impulse", fom, roms, horizon, error, channels, until, ax)


def step(
    fom: Any,
    roms: Any,
    horizon: float | None = None,
    *,
    error: str | None = "absolute",
    channels: Sequence[Channel] | None = None,
    until: float | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot the step responses s and ŝ, with D, and the error ‖s(t) − ŝ(t)‖.

    The arguments and the axes that it returns are those of `impulse`.

    Example:
        >>> import tlmor_jax as tl
        >>> fom = tl.examples.heat()
        >>> response, error = tl.plot.step(fom, tl.tl_bt(fom, order=5, horizon=1))
        >>> response.get_ylabel()
        'step response'
    """
    return _plot("step", fom, roms, horizon, error, channels, until, ax)


def _plot(
    match: str,
    fom: Any,
    roms: Any,
    horizon: float | None,
    error: str | None,
    channels: Sequence[Channel] | None,
    until: float | None,
    ax: Any,
) -> np.ndarray:
    require("matplotlib", "plot")
    fom, shown = as_lti(fom, "fom"), entries(roms)
    horizon = shared_horizon(shown, horizon)
    panels = Panels(fom, error, channels, ax)
    axes = draw(panels, shown, horizon, match, None if until is None else as_positive("until", until))
    panels.add_legend(axes)
    return axes


def draw(
    panels: Panels, shown: list[Entry], horizon: float, match: str, until: float | None = None
) -> np.ndarray:
    """Compute the responses to an "impulse" or a "step", and fill the panels."""
    curves, labels = (
        sampled(panels.fom, shown, horizon, as_criterion(match), until),
        [entry.label for entry in shown],
    )
    axes, end = panels.open(), curves.points[-1]
    every_sample = panels.fom.dt is not None and np.diff(curves.points).max() < 1.5 * panels.fom.dt
    style = {"drawstyle": "steps-post"} if every_sample else {}
    for ax, channel in zip(axes, panels.channels(curves), strict=False):
        _draw_channel(ax, curves, labels, channel, style)
        panels.name(ax, channel)
        finish(ax, "time", f"{match} response")
    if panels.error:
        draw_error(axes[-1], curves, labels, panels.error == "relative", **style)
        finish(axes[-1], "time", f"{panels.error} error")
    for ax in axes:
        ax.set_xlim(0, end)
        if horizon < end:
            shade_beyond(ax, horizon, end, "$T$")
    return axes


def _draw_channel(
    ax: Axes, curves: Curves, labels: list[str], channel: Channel, style: dict[str, str]
) -> None:
    full, *reduced = (h[:, channel[0], channel[1]] for h in (curves.full, *curves.reduced))
    peak = abs(full).max() or abs(curves.full).max() or 1.0
    seen = np.concatenate([full, *(np.clip(h[curves.inside], -2 * peak, 2 * peak) for h in reduced)])
    low, high = np.nanmin(seen), np.nanmax(seen)
    margin = 0.1 * max(high - low, 1e-6 * peak)
    ax.plot(curves.points, full, color=FULL_GREY, linewidth=3, label="full model", **style)
    for index, (label, h) in enumerate(zip(labels, reduced, strict=True)):
        ax.plot(
            curves.points,
            np.clip(h, -OFF_SCALE * peak, OFF_SCALE * peak),
            label=label,
            **line_style(index) | style,
        )
    ax.set_ylim(low - margin, high + margin)
    ax.ticklabel_format(axis="y", scilimits=(-2, 4))
