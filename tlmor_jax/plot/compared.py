"""The models that a plot compares: their labels, and the horizon that they share."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from tlmor_jax.driver.result import Result
from tlmor_jax.models.compressed import Compressed
from tlmor_jax.models.descriptor import finite_order
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.lti import LTI
from tlmor_jax.plot.text import legend_label
from tlmor_jax.runtime.arguments import as_horizon


class Entry(NamedTuple):
    """A reduced model, its name in the legend, and the `Result` that it came in, if any."""

    label: str
    rom: LTI
    result: Result | None


def entries(roms: Any, name: str = "roms", with_order: bool = True) -> list[Entry]:
    """An `Entry` for each reduced model in the user's argument.

    Args:
        roms: A `Result` or a model, a list of them, or a dict from labels to either.
        name: What to call the argument in error messages.
        with_order: Whether a default label gives the order after the name of the method.
    """
    groups = roms.items() if isinstance(roms, Mapping) else [(None, roms)]
    found = []
    for given_label, group in groups:
        items = group if _is_several(group) else [group]
        for item in items:
            result = item if isinstance(item, Result) else None
            rom = as_lti(result.rom if result else item, name)
            order = finite_order(rom)
            if given_label is None:
                method = result.method if result else "reduced"
                label = f"{method}, order {order}" if with_order else method
            else:
                label = str(given_label)
            found.append(Entry(legend_label(label), rom, result))
    if not found:
        raise ValueError(f"{name} is empty, so there is nothing to plot.")
    return found


def _is_several(group: Any) -> bool:
    """Whether `group` holds several models, as a list does. A tuple of matrices is one model."""
    if isinstance(group, tuple):
        return any(isinstance(item, Result | LTI) for item in group)
    return isinstance(group, list)


def shared_horizon(shown: Iterable[Entry], horizon: float | None, default: float | None = None) -> float:
    """`horizon` if it is given, else the shortest horizon among the results, and else `default`."""
    if horizon is not None:
        return as_horizon(horizon)
    horizons = [entry.result.horizon for entry in shown if entry.result]
    if horizons:
        return min(horizons)
    if default is None:
        raise ValueError("horizon is missing, and only a Result brings its own. Pass horizon=T.")
    return default


def full_label(fom: LTI) -> str:
    """The label of `fom` in a plot of poles or frequencies.

    A compressed model is labelled as such: its poles and frequency response differ from the original's.
    """
    return "compressed model" if isinstance(fom, Compressed) else "full model"
