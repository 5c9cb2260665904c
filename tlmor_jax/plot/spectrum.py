"""Poles in the complex plane."""

import math
from typing import Any

import numpy as np

from tlmor_jax.compression.dense_model import DIRECT_ORDER
from tlmor_jax.exchange import as_lti
from tlmor_jax.extras import require
from tlmor_jax.plot.canvas import FULL, SHADE, Axes, finish, legend_above, marker_style, one_axes
from tlmor_jax.plot.entries import entries
from tlmor_jax.response.dense import standard_form
from tlmor_jax.runtime import numerics
from tlmor_jax.system import LTI

DECADES = 8
"""An axis is logarithmic over at most this many decades on each side, and linear closer to zero."""

STRIDES = 4
"""The ticks cut the logarithmic parts into at most this many steps, or their labels would touch."""


def poles(fom: Any, roms: Any, *, ax: Any = None) -> Axes:
    """Plot the poles, the eigenvalues of E⁻¹A, with the unstable half-plane shaded.

    Both axes are logarithmic away from zero. A full model of more than 1500 states is left out, and the
    legend says so: the poles of its compression are not its own.

    Args:
        fom: The full model, or None to leave it out.
        roms: A `Result` or a model, a list of them, or a dict from labels to them.
        ax: Your axes.

    Returns:
        The axes.

    Example:
        >>> import tlmor_jax as tl
        >>> fom = tl.examples.heat()
        >>> tl.plot.poles(fom, tl.tl_bt(fom, order=5, horizon=1)).get_xlabel()
        'real part'
    """
    require("matplotlib", "plot")
    fom, shown = None if fom is None else as_lti(fom, "fom"), entries(roms)
    if any(entry.rom.order > DIRECT_ORDER for entry in shown):
        raise ValueError(f"roms holds a model of more than {DIRECT_ORDER} states. Reduce it first.")
    spectra = [_spectrum(entry.rom) for entry in shown]
    full = _spectrum(fom) if fom and fom.order <= DIRECT_ORDER else np.empty(0)
    ax = one_axes(ax)
    if fom:
        label, marker = ("full model", ".") if full.size else ("full model too large to show", "")
        ax.plot(full.real, full.imag, linestyle="none", marker=marker, color=FULL, markersize=4, label=label)
    for index, (entry, values) in enumerate(zip(shown, spectra, strict=True)):
        ax.plot(values.real, values.imag, linestyle="none", label=entry.label, **marker_style(index))
    reduced, everything = np.concatenate(spectra), np.concatenate([full, *spectra])
    noise = 1e-13 * abs(everything).max()
    for name, part in ("x", np.real), ("y", np.imag):
        sizes = abs(part(reduced))
        least = sizes[sizes > noise].min(initial=abs(everything).max() or 1.0)
        _scale(ax, name, part(everything), least)
    legend_above(ax)
    ax.axvspan(0, ax.get_xlim()[1], color=SHADE, linewidth=0, zorder=0)
    ax.axvline(0, color="0.3", linewidth=0.8)
    return finish(ax, "real part", "imaginary part")


def _spectrum(system: LTI) -> np.ndarray:
    with numerics():
        return np.linalg.eigvals(standard_form(system.A, system.B, system.C, system.E)[0])


def _scale(ax: Axes, name: str, parts: np.ndarray, least: float) -> None:
    """Give the axis "x" or "y" a scale that holds `parts` and zero, and is logarithmic from `least` on."""
    top = math.ceil(math.log10(max(abs(parts).max(), least)))
    bottom = max(math.floor(math.log10(least)), top - DECADES)
    low, high = (2 * max(end, 10.0**bottom / 2) for end in (-parts.min(), parts.max()))
    stride = max(math.ceil(math.log10(low * high / 100.0**bottom) / STRIDES), 1)
    getattr(ax, f"set_{name}scale")("symlog", linthresh=10.0**bottom, linscale=0.7 * stride)
    powers = 10.0 ** np.arange(bottom, top + 1, stride)
    ax.set(**{f"{name}ticks": [*-powers[powers <= low], 0, *powers[powers <= high]]})
    ax.set(**{f"{name}lim": (-low, high)})
