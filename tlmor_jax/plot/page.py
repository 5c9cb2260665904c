"""The one-page report that `tlmor reduce --plot` saves."""

import io
import os
import textwrap
from pathlib import Path
from typing import Any

from tlmor_jax.driver.result import Result
from tlmor_jax.families.result import FamilyResult
from tlmor_jax.io.atomic import atomic_write
from tlmor_jax.models.descriptor import finite_order
from tlmor_jax.plot import accuracy, frequency, responses, spectrum
from tlmor_jax.plot.axes import legend_above
from tlmor_jax.plot.compared import entries
from tlmor_jax.plot.panels import Panels, arrange
from tlmor_jax.plot.subject import PlotSubject, as_subject
from tlmor_jax.plot.text import literal
from tlmor_jax.runtime.extras import require

PAGE_SIZE = 8.27, 11.69
"""The width and the height of the page in inches: A4."""

PAGE_DPI = 130
"""The dots per inch of a page that is saved as a bitmap."""

REPORT_CHANNELS = 3
"""The most channels whose response in time is drawn. With the panel of their error, they fill two rows."""


def check_format(path: str | os.PathLike[str]) -> None:
    """Check, before any long work, that matplotlib can write the format that the suffix of `path` names.

    Raises:
        ImportError: matplotlib is missing.
        ValueError: It cannot write this format.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.plot.check_format("report.pdf")
    """
    trial = require("matplotlib.figure", "plot").Figure(figsize=(1, 1))
    trial.text(0, 0, "x")  # some formats need another program, but only for text
    try:
        trial.savefig(io.BytesIO(), format=_format(path) or "?")
    except (ValueError, RuntimeError, ImportError, OSError, KeyError) as error:
        raise ValueError(
            f"{path}: matplotlib cannot write a plot with the suffix '{Path(path).suffix}'. "
            "End the name in .pdf, .png or .svg."
        ) from error


def report(fom: Any, result: Result, path: str | os.PathLike[str]) -> None:
    """Save one page on a result: its summary, responses, errors, poles and convergence.

    The page shows the response that was matched, to an impulse or a step, and the frequency response.
    Samples have no frequency response and no poles, so their page leaves those out.
    Saving needs no display and opens no window. The file appears whole or not at all.

    Args:
        fom: The full model, or `Samples`.
        result: What a method returned for it.
        path: The file. Its suffix, such as .pdf, .png or .svg, chooses the format.

    Example:
        >>> import pathlib, tempfile, tlmor_jax as tl
        >>> fom = tl.examples.heat()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tl.plot.report(fom, tl.tl_bt(fom, order=5, horizon=1), f"{folder}/heat.pdf")
        ...     pathlib.Path(folder, "heat.pdf").read_bytes()[:4]
        b'%PDF'
    """
    check_format(path)
    if not isinstance(result, Result):
        is_family = isinstance(result, FamilyResult)
        hint = " That is for a family of models, which plot.family draws." if is_family else ""
        raise ValueError(f"result must be the Result of a method, but it is a {type(result).__name__}.{hint}")
    if not Path(path).expanduser().parent.is_dir():
        raise FileNotFoundError(f"{path}: there is no folder {Path(path).parent}. Create it first.")
    page = _draw_page(as_subject(fom), result)
    with atomic_write(path) as draft:
        page.savefig(draft, format=_format(path), dpi=PAGE_DPI)


def _draw_page(subject: PlotSubject, result: Result) -> Any:
    """The matplotlib figure of a report: the summary, the responses, and the poles beside the convergence."""
    fom = subject.fom
    shown = entries(result)
    horizon = subject.horizon(shown, None)
    page = require("matplotlib.figure", "plot").Figure(figsize=PAGE_SIZE, layout="constrained")
    page.get_layout_engine().set(w_pad=0.1, h_pad=0.06)
    lines = [f"{subject.summary()}, {fom.inputs} in, {fom.outputs} out", *str(result).splitlines()]
    summary = "\n".join(textwrap.fill(line, 100, subsequent_indent=" " * 18) for line in lines)
    count = min(fom.inputs * fom.outputs, REPORT_CHANNELS)
    # The relative heights of the parts of the page, from top to bottom.
    head_height = 0.2 * (summary.count("\n") + 2)
    time_height = 2.2 * (1 + count // 2) + 0.6
    frequency_height = 2.4
    foot_height = 2.8
    if subject.model:
        heights = [head_height, time_height, frequency_height, foot_height]
        head, in_time, in_frequency, foot = page.subfigures(4, height_ratios=heights)
        panels = Panels(fom, "absolute", None, in_frequency.subplots(1, 2))
        frequency.draw(panels, subject.model, shown, horizon)
        axes = arrange(in_time, count, has_error=True)
    else:  # the responses in time get the room, which puts the residual of one channel under its samples
        heights = [head_height, time_height + frequency_height, foot_height]
        head, in_time, foot = page.subfigures(3, height_ratios=heights)
        axes = arrange(in_time, count, has_error=True) if count > 1 else in_time.subplots(2)
    head.text(0.04, 0.9, literal(summary), family="monospace", fontsize=9, va="top")
    responses.draw(Panels(fom, "absolute", None, axes), subject, shown, horizon, subject.match(shown))
    legend_above(axes[0], in_time)
    left, right = foot.subplots(1, 2)
    spectrum.poles(subject.model, result, ax=left)
    if result.singular_values is None:
        accuracy.convergence(result, ax=right)
    else:
        accuracy.draw_singular_values(right, result.singular_values, finite_order(result.rom))
    return page


def _format(path: str | os.PathLike[str]) -> str:
    """The name of the file format for matplotlib: the suffix of `path` in lower case, without its dot."""
    return Path(path).suffix[1:].lower()
