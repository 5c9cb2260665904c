"""The largest problems of samples that `reduce` and `minimize` take on.

A Newton step factorises a dense Hessian, with a row for each state and each *port*. The ports are the inputs,
or the outputs if those are fewer. The signals on the other side cost little more than their memory.
"""

import numpy as np

from tlmor_jax.responses.sampled.response import SampledResponse
from tlmor_jax.runtime.memory import require_room

MAX_HESSIAN_ROWS = 3000
"""The most states × ports. A step then takes seconds, and a search takes hundreds of steps."""

MAX_SEARCH_PORTS = 200
"""The most ports in a search. Each of its proposals solves hundreds of eigenproblems of this order."""

MAX_INDEPENDENT_PORTS = 80
"""With more ports than this, a search is begun only if a few combinations of them carry the response.

Otherwise many minima are about equally poor, and the search goes from one to the next for minutes or hours.
"""

MAIN_DIRECTIONS = 32
"""The number of combinations that count as a few. A model of order r responds to at most r of them."""

MAX_REMAINDER = 0.1
"""The fraction of the samples' norm that may lie outside the `MAIN_DIRECTIONS`."""

NUMBERS_PER_CHANNEL = 9000
"""The numbers that a descent holds for each channel: three copies of the nodes of its compiled program."""

SAMPLE_COPIES = 4
"""The arrays of the size of the samples that a descent holds besides."""


def highest_order(response: SampledResponse) -> int:
    """The highest order for which a descent on these samples is affordable."""
    return MAX_HESSIAN_ROWS // _ports(response)


def require_affordable(response: SampledResponse, order: int) -> None:
    """Refuse samples on which one descent, with a model of this order, would be too slow or too large."""
    if order > highest_order(response):
        raise ValueError(
            f"Order {order} is past the limit of {highest_order(response)} for {_name(response)}: "
            f"a step factorises a dense matrix with {_ports(response)} rows for each state. Choose a lower "
            "order, or fit a few of the inputs at a time."
        )
    numbers = NUMBERS_PER_CHANNEL * response.values[0].size + SAMPLE_COPIES * response.values.size
    remedy = "Keep fewer channels, or project them on their leading singular vectors."
    require_room(8 * numbers, "Newton's method", _name(response), remedy)


def require_searchable(response: SampledResponse, has_constant: bool) -> None:
    """Refuse samples with too many ports for the search of `reduce`. Their weights must sum to 1.

    `has_constant` says whether the model's D fits a constant, which then needs no state.
    """
    remedy = "Fit a few of the inputs at a time, or descend from a model of your own with minimize."
    if _ports(response) > MAX_SEARCH_PORTS:
        raise ValueError(
            f"reduce cannot search {_name(response)}: both numbers are past the limit of {MAX_SEARCH_PORTS}. "
            f"{remedy}"
        )
    if _ports(response) > MAX_INDEPENDENT_PORTS:
        remainder = _remainder(response, has_constant)
        if remainder > MAX_REMAINDER:
            raise ValueError(
                f"reduce cannot search {_name(response)}: both numbers are past the limit of "
                f"{MAX_INDEPENDENT_PORTS} for channels that are independent, as these are. No model of up to "
                f"{MAIN_DIRECTIONS} states has a relative error below {remainder:.2g}. {remedy}"
            )


def _remainder(response: SampledResponse, has_constant: bool) -> float:
    """The fraction of the samples' norm outside the best `MAIN_DIRECTIONS` combinations of their ports."""
    values = response.values if response.inputs <= response.outputs else response.values.mT
    if has_constant:
        values = values - np.tensordot(response.weights, values, 1)
    rows = (values * response.weights[:, None, None] ** 0.5).reshape(-1, _ports(response))
    energies = np.linalg.eigvalsh(rows.T @ rows)  # in increasing order
    return max(energies[:-MAIN_DIRECTIONS].sum(), 0) ** 0.5 / response.norm


def _ports(response: SampledResponse) -> int:
    """The number of inputs, or of outputs if those are fewer."""
    return min(response.inputs, response.outputs)


def _name(response: SampledResponse) -> str:
    """What a message calls the samples."""
    return f"samples of {response.outputs} outputs × {response.inputs} inputs"
