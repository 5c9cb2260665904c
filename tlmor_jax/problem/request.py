"""What a method is asked to do, and what it gives back to the driver."""

import math
from typing import Any, NamedTuple

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import IMPULSE, Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.models.lti import LTI
from tlmor_jax.responses.interface import REALISATION_ORDER
from tlmor_jax.runtime.arguments import as_number
from tlmor_jax.runtime.settings import is_traced

STATES_PER_REDUCED_STATE = 12
"""The size of the dense model that stands for thousands of modes, as a multiple of the reduced order.

It then holds the modes that compete for a place in the reduced model.
"""


class Norms(NamedTuple):
    """The norms of a response that its further errors are relative to.

    Attributes:
        outputs: The norm of each output on [0, T].
        extended: The norm of the whole response on [0, 2T].
    """

    outputs: Matrix
    extended: float


class Request(NamedTuple):
    """The checked arguments that all methods share. `fom`, `horizon` and `init` may be traced.

    Attributes:
        method: The name of the public method.
        order: The reduced order, or with `tol` the highest one to try.
        criterion: The response to match.
        margin: The decay rate that every pole must have, or None if poles are free.
        tol: The relative error that is sought, if the order is to be found.
        init: The model to start from, if the user gave one.
        structure: The name of the structure that the reduced model must have, if any.
        extended_horizon: What stands for the user's 2T, if a reformulation has changed `horizon`.
        norms: Those of the user's response, if a reformulation has kept its errors but not its size.
    """

    method: str
    fom: FullModel
    order: int
    horizon: Matrix
    criterion: Criterion = IMPULSE
    margin: float | None = None
    tol: float | None = None
    init: LTI | None = None
    structure: str | None = None
    extended_horizon: Matrix | None = None
    norms: Norms | None = None

    @property
    def model(self) -> LTI:
        """`fom`, for what needs its matrices. Samples are refused."""
        return as_lti(self.fom, "fom")

    @property
    def states(self) -> int:
        """The order of the dense model that yields the starts, if no small model holds the whole response."""
        if self.tol is not None:
            return REALISATION_ORDER // 2
        return min(STATES_PER_REDUCED_STATE * self.order, REALISATION_ORDER)

    @property
    def decay(self) -> float | None:
        """`margin` in the kernel's unit of time, which in discrete time is the sample."""
        return None if self.margin is None else self.margin * (self.fom.dt or 1.0)

    def traced_arguments(self) -> dict[str, Any]:
        """Those of `fom`, `horizon` and `init` that JAX is tracing, by name."""
        arguments = {"fom": self.fom, "horizon": self.horizon, "init": self.init}
        return {name: value for name, value in arguments.items() if is_traced(value)}

    def start(self, criterion: Criterion) -> Dense | None:
        """`init` as a dense model in the units of `criterion`, or None if there is none."""
        return None if self.init is None else criterion.scaled(dense_form(self.init))


class Structured(NamedTuple):
    """The basis and the feedthrough that a structure prescribes. Without one, the driver chooses them.

    Attributes:
        constant: What D̂ adds to the response, in the problem's units.
        model, D: The reduced model in the user's units, in the basis that shows the structure.
        fields: The further fields of the `Result`.
    """

    constant: Matrix
    model: Dense
    D: Matrix
    fields: dict[str, Any]


class Outcome(NamedTuple):
    """What an algorithm found, in the units of its problem.

    Attributes:
        rom: The reduced model, without its D.
        status: Why the algorithm stopped: a `Status`, or from traced code a `Status.code`.
        history: The algorithm's own estimates of the relative error, from its start to its end.
        singular_values, lower_bound, least_order: The fields of a `Result`, where the algorithm has them.
        structured: What the structure prescribes, if the model has one.
        advice: If it has not converged, a sentence for the warning that says what would help.
        unregularised_error: If the model is a regularised fit to samples, the relative error before that.
        notes: Further rows for the printed result, each a heading and its text.
    """

    rom: Dense
    status: Any
    steps: Matrix = 0
    history: Matrix = ()
    singular_values: Matrix = None
    lower_bound: float | None = None
    least_order: bool = False
    structured: Structured | None = None
    advice: str | None = None
    unregularised_error: float | None = None
    notes: tuple[tuple[str, str], ...] = ()


def checked_margin(stable: bool, margin: float) -> float | None:
    """`Request.margin` for the user's arguments `stable` and `margin`: None if the poles are free."""
    if stable not in (True, False):
        raise ValueError(f"stable must be True or False, but it is {stable!r}.")
    value = as_number("margin", margin)
    if not 0 <= value < math.inf:
        raise ValueError(f"margin must be zero or positive, and finite, but it is {value}.")
    if value and not stable:
        raise ValueError("margin is a bound on stable poles. Pass stable=True with it.")
    return value if stable else None
