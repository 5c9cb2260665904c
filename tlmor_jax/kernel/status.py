"""Why a method stopped. Compiled loops and traced results hold a status as its code."""

import enum

from tlmor_jax.kernel.arrays import Matrix, namespace


class Status(enum.Enum):
    """Why a method stopped. `.message` says it in words."""

    # Pickles hold these texts, so they must not change.
    CONVERGED = "converged to a local minimum"
    FIXED_POINT = "converged to a fixed point"
    TRUNCATED = "finished: balanced truncation does not iterate"
    EXACT = "exact: the response needs no more states than these, to rounding"
    ZERO_RESPONSE = "the response is zero: no input reaches an output, and the model returned is zero"
    PRECISION_LIMIT = "stopped at the precision limit: rounding or compression hides any further gain"
    POLE_RAN_OFF = "stopped because a pole ran off towards infinity: a lower order may do as well"
    MAX_STEPS = "ran out of steps before it converged; this is the best model that it met"
    STALLED = "stopped making progress before it converged; this is the best model that it met"
    TOL_NOT_MET = "found no order that meets tol; this is the most accurate model that it tried"
    INTERRUPTED = "was interrupted; this is the best model so far"
    COMPRESSION_FAILED = (
        "did not converge: the full model is not compressed closely enough to trust the error"
    )
    FAILED = "failed under a JAX transformation, where an ordinary call raises an error that names the cause"

    @property
    def message(self) -> str:
        """The status in words."""
        return _MESSAGES.get(self, self.value)

    @property
    def code(self) -> int:
        """The status as a number, which is what `Result.status` holds inside a JAX transformation."""
        return STATUSES.index(self)


_MESSAGES = {
    Status.ZERO_RESPONSE: (
        "the response is zero apart from any feedthrough: no input reaches an output through a state within "
        "the horizon, so the model returned is only its constant D"
    ),
    Status.TOL_NOT_MET: "found no order that meets tol; this is the best model that it tried",
    Status.COMPRESSION_FAILED: (
        "did not converge: the full model is not compressed closely enough, or is too sensitive to rounding, "
        "to trust the error"
    ),
}
"""Messages more precise than their status's value. Pickles hold the values, so those cannot change."""

STATUSES = list(Status)
"""All statuses, indexed by their codes."""

RUNNING = -1
"""The code of a loop that has not stopped yet."""


def first_status(conditions: dict[Status, Matrix], otherwise: Matrix) -> Matrix:
    """The code of the first status whose condition holds, or else the code `otherwise`. It can be traced."""
    xp = namespace(otherwise, *conditions.values())
    code = otherwise
    for status, holds in reversed(conditions.items()):
        code = xp.where(holds, status.code, code)
    return code
