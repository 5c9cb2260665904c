"""The largest fits. A step factorises a dense Jacobian that has a column for each parameter."""

from collections.abc import Sequence

from tlmor_jax.models.lti import LTI
from tlmor_jax.runtime.memory import require_room

MAX_FIT_PARAMETERS = 6000
"""The most parameters. The time of a step grows with their number cubed, and here it can take minutes."""

MAX_TRACED_PARAMETERS = 3000
"""The most parameters of a traced fit, which takes a QR factorisation for each damping that it tries."""

MAX_STEP_WORK = 3e11
"""The most rows × parameters × columns in the Jacobian of a fit on the host: some 40 s for each step."""

MAX_TRACED_STEP_WORK = 5e10
"""The most sampled values × parameters² in a traced fit: about a minute for each step on a CPU."""

TRACED_JACOBIAN_COPIES = 4
"""A traced step holds at least this number of arrays of the size of the Jacobian."""

_SHARE = (
    "Fix those that matter least, or let several share one, as the coefficients of a few shape functions."
)


def require_few_parameters(count: int) -> None:
    """Refuse more parameters than any fit can take."""
    if count > MAX_FIT_PARAMETERS:
        raise ValueError(
            f"params holds {count} parameters, past the limit of {MAX_FIT_PARAMETERS}: each step of fit "
            f"factorises a dense matrix of that order. {_SHARE} Or descend on jax.grad of cost with optax."
        )


def require_affordable_on_host(count: int, models: Sequence[LTI]) -> None:
    """Refuse a fit of `count` parameters, which give these `models`, if its steps would take too long.

    The Jacobian has two rows for each state in each channel. It is the product of the Jacobian in the entries
    of A, B and C with the derivatives of those entries.
    """
    work = 0
    for model in models:
        rows = 2 * model.order * model.inputs * model.outputs
        entries = model.order * (model.order + model.inputs + model.outputs)
        work += rows * count * max(count, entries)
    if work > MAX_STEP_WORK:
        raise ValueError(
            f"A step of fit with {count} parameters and so many states, inputs and outputs takes {work:.1e} "
            f"multiplications, past the limit of {MAX_STEP_WORK:.0e}. Choose fewer parameters, or fit fewer "
            "inputs or outputs at a time. If all entries of the model are free, use minimize."
        )


def require_affordable_traced(count: int, values: int) -> None:
    """Refuse a traced fit of `count` parameters to this number of sampled `values`, if it is too large."""
    remedy = "Or call fit outside of jit, grad and vmap, where the number of samples hardly matters."
    most = min(MAX_TRACED_PARAMETERS, int((MAX_TRACED_STEP_WORK / values) ** 0.5))
    if count > most:
        raise ValueError(
            f"params holds {count} parameters, past the limit of {most} for a traced fit to {values} sampled "
            f"values: each step factorises a dense matrix of both sizes. {_SHARE} {remedy}"
        )
    case = f"{count} parameters and {values} sampled values"
    require_room(TRACED_JACOBIAN_COPIES * 8 * count * values, "A traced fit", case, f"Give fewer. {remedy}")
