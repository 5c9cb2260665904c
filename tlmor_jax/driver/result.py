"""What every method returns."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from tlmor_jax.analysis.conditions.optimality import Optimality
from tlmor_jax.driver.assessment import Assessment, table, window
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.status import STATUSES, Status
from tlmor_jax.responses.uncertainty import is_too_uncertain
from tlmor_jax.runtime.settings import is_traced
from tlmor_jax.structures.by_name import structure_named

_LAST_SUCCESS = Status.ZERO_RESPONSE.code
"""The statuses up to this code mean that a method has reached its goal."""

FAR_WORSE = 3.0
"""`print` names an output whose relative error is more than this multiple of that of the whole response."""

NEGLIGIBLE_OUTPUT_ERROR = 1e-6
"""It names no output with a relative error below this, as that may be no more than its uncertainty."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Assessment):
    """A reduced model and how good it is. `print(result)` gives a summary.

    It is a JAX pytree. Inside a transformation its numbers are arrays, and `status` is a `Status.code`.

    Attributes:
        rom: The reduced model. It has an E only to keep the polynomial part of an improper model.
        error: The H2 error of `rom` on [0, horizon]. It also gives the paper's output bound:
            max ‖y(t) − ŷ(t)‖ ≤ error · ‖u‖, with the L² norm of u on [0, horizon], or of u′ for a step.
            Against samples it is the root of their weighted sum, and gives no output bound.
        relative_error: `error` over the norm of the full model's response.
        output_errors: The relative error of each output, whatever the weights of the outputs. An output that
            does not respond has 0 if that of `rom` does not either, and else inf.
        extended_error: The relative error on [0, 2 · horizon], or inf if that overflows. None for samples and
            on an infinite horizon. This and `output_errors` are None if traced, or after Ctrl-C.
        input_weights, output_weights: The weights of `reduce` as numbers, or None. With them the errors, the
            lower bound and `optimality` are those of diag(output_weights) · h · diag(input_weights).
        lower_bound: From `reduce` on a model, a relative error that none of this order gets below. Else None.
        noise: For samples, an estimate of their noise, relative like `relative_error`. Else None.
        least_order: Whether it is proven that no lower order meets `tol`.
        status: Why the method stopped.
        converged: Whether it reached its goal. If not, it has warned.
        stable: Whether every pole of `rom` decays, by more than rounding could account for.
        steps: The number of iterations.
        history: The relative error from the start to the end, as the method itself estimated it.
        method: The name of the method.
        match: The response that was matched, "impulse" or "step".
        horizon: T.
        x0: The reduced states that stand for the initial states given to `reduce`, or None.
        optimality: The errors in the optimality conditions, or None for samples, for a structure, from
            `fit`, or if `rom` is not diagonalisable.
        compression_error: How far compression or rounding may have moved the responses from those of the
            models' own matrices, relative like `relative_error`. Both errors include this uncertainty.
        trusted: Whether that is small enough for `error` to have three digits.
        singular_values: For `tl_bt`, the time-limited Hankel singular values, down to rounding.
        params: From `fit`, the parameters. With a structure, a dict of its matrices. Else None.
        structure: The name of the structure that `reduce` was asked for, or None.
        free_error: With a structure, the least relative error found for a stable model without it.
    """

    status: Status
    steps: int
    history: np.ndarray
    method: str
    singular_values: np.ndarray | None
    least_order: bool = False
    x0: np.ndarray | None = None
    remark: str | None = None
    params: Any = None
    structure: str | None = None
    free_error: float | None = None
    advice: str | None = None
    notes: tuple[tuple[str, str], ...] = ()
    output_errors: Any = None  # an array, or from `fit` a list of them
    extended_error: Any = None
    input_weights: np.ndarray | None = None
    output_weights: np.ndarray | None = None

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return _as_returned(name, value) if name in _LEAVES and _has_come_out(self) else value

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in raw(self)}  # JAX's arrays could come back in float32

    @property
    def converged(self) -> Any:
        """Whether the method reached its goal."""
        success = _codes(self) <= _LAST_SUCCESS
        return _as_returned("converged", success) if _has_come_out(self) else success

    @property
    def trusted(self) -> Any:
        """Whether the responses are certain enough for this error to have three digits."""
        uncertain = is_too_uncertain(self.compression_error, self.relative_error)  # JAX carries no `doubt`
        uncertain = uncertain | (_codes(self) == Status.COMPRESSION_FAILED.code) | (self.doubt is not None)
        trusted = uncertain ^ True  # "not", for a bool and for an array alike
        return _as_returned("trusted", trusted) if _has_come_out(self) else trusted

    def _response_name(self) -> str:
        is_weighted = self.input_weights is not None or self.output_weights is not None
        return f"weighted {self.match}" if is_weighted else self.match

    def _bounded_signals(self) -> tuple[str, str]:
        error, u = super()._bounded_signals()
        if self.output_weights is not None:
            error = f"output_weights * ({error})"
        return error, u if self.input_weights is None else f"{u} / input_weights"

    def _comparisons(self) -> dict[str, str]:
        rows = {}
        if worst := self._worst_output():
            rows["worst output"] = worst
        if self.extended_error is not None:
            rows["extended error"] = f"{self.extended_error:.2e} on {window(2 * self.horizon)}"
        if self.structure is not None:
            rows["free optimum"] = f"{self.free_error:.4e} for a stable model without the structure"
        return rows

    def _worst_output(self) -> str | None:
        """What `print` says of the worst output that responds, if it is far worse than the whole."""
        if self.output_errors is None:
            return None
        errors = np.where(np.isfinite(self.output_errors), self.output_errors, 0)
        worst = errors.argmax()
        if errors[worst] <= max(FAR_WORSE * self.relative_error, NEGLIGIBLE_OUTPUT_ERROR):
            return None
        names = self.rom.output_names
        label = f"output {worst}" + (f", {names[worst]!a}" if names else "")
        return f"{errors[worst]:.2e} in {label}. {self._remedy_for_output()}"

    def _remedy_for_output(self) -> str:
        """How to make a small output count for more in the error."""
        if self.method == "fit":
            return "Scale the outputs to one size, in the target and in build"
        if self.method != "reduce":
            return 'Use reduce with output_weights="equal"'
        if self.structure and structure_named(self.structure).pairs_ports:
            return "Raise its entry in both input_weights and output_weights"
        if self.output_weights is not None:
            return "Raise its entry in output_weights"
        return 'Pass output_weights="equal" to count all alike'

    def _proofs(self) -> dict[str, str]:
        """The rows that still hold for a model with a structure, and none for one from `fit`.

        The optimality conditions are those of a minimum with no structure. The output bound needs the full
        model's D, which the user's parametrisation may not keep.
        """
        if self.params is None:
            return super()._proofs()
        if self.structure is None:  # the parameters are the user's own
            return {}
        return {key: row for key, row in super()._proofs().items() if key != "optimality"}

    def __repr__(self) -> str:
        if not isinstance(self.status, Status):  # it is traced, or holds a batch
            return f"Result(method={self.method!r}, relative_error={self.relative_error!r})"
        rows = {"structure": self.structure} if self.structure else {}
        rows["status"] = self.status.message
        if self.steps > 0:
            rows["status"] += f" ({self.steps} steps)"
        rows.update(self.notes)
        if self.least_order:
            rows["order"] = f"order {self._order()} is the least possible for this tol"
        if isinstance(self.rom, list):
            rows["relative error"] = f"{self.relative_error:.4e}, the root mean square over the targets"
            summary = table(f"{len(self.rom)} models", rows)
        else:
            summary = self._summary(rows)
        if self.remark:
            summary += f"\n  {self.remark}"
        return f"{self.method}: {summary}"


# As a pytree, a result keeps its names as static data, drops what a traced one cannot have, and has the rest
# as leaves. So the results of an ordinary call and of a traced one have the same structure.
_STATIC = "method", "match", "structure"
_DROPPED = "doubt", "remark", "advice", "notes", "output_errors", "extended_error"
_LEAVES = tuple(field.name for field in dataclasses.fields(Result) if field.name not in _STATIC + _DROPPED)


def _has_come_out(result: Result) -> bool:
    """Whether `result` has left a JAX transformation: its fields are JAX's arrays, and none is traced."""
    return "_from_leaves" in vars(result) and not is_traced([vars(result)[name] for name in _LEAVES])


def _codes(result: Result) -> Matrix:
    """The status as a `Status.code`, or for a batch as an array of them, in whatever form it is stored."""
    status = vars(result)["status"]
    if isinstance(status, np.ndarray) and status.dtype == object:
        return np.vectorize(STATUSES.index)(status)
    return status.code if isinstance(status, Status) else status


def _as_returned(name: str, value: Matrix) -> Any:
    """A field that came out of a JAX transformation, as an ordinary call gives it."""
    numeric = jax.Array | np.ndarray | np.generic | int | float
    if value is None or not all(isinstance(leaf, numeric) for leaf in jax.tree.leaves(value)):
        return value
    value = jax.tree.map(lambda leaf: np.asarray(leaf) if np.ndim(leaf) else np.asarray(leaf).item(), value)
    if name == "status" and np.asarray(value).dtype.kind == "i":
        return np.array(STATUSES)[value]
    if name == "history" and np.ndim(value) == 1:
        return value[~np.isnan(value)]
    if name == "optimality" and np.ndim(value) == 1 and np.isnan(value).all():
        return None
    return value


def raw(result: Result, **changes: Any) -> dict[str, Any]:
    """The fields as they are stored, with these changes. Reading an attribute would convert JAX's arrays."""
    defaults = {field.name: field.default for field in dataclasses.fields(Result)}
    return {name: vars(result).get(name, default) for name, default in defaults.items()} | changes


def from_leaves(**fields: Any) -> Result:
    """A result whose fields are JAX's arrays. Once they have values, it gives NumPy's and Python's."""
    result = Result(**fields)
    vars(result)["_from_leaves"] = True
    return result


def replaced(result: Result, **changes: Any) -> Result:
    """`result` with these fields changed."""
    fields = raw(result, **changes)
    return from_leaves(**fields) if "_from_leaves" in vars(result) else Result(**fields)


def _flatten(result: Result) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    """The leaves of a result, each with its name, and its static data."""
    fields = raw(result, status=_codes(result))
    fields["optimality"] = fields["optimality"] or Optimality(np.nan, np.nan, np.nan)
    leaves = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in _LEAVES]
    return leaves, tuple(fields[name] for name in _STATIC)


def _unflatten(static: tuple[Any, ...], leaves: Iterable[Any]) -> Result:
    """The result that has this static data and these leaves."""
    return from_leaves(**dict(zip(_STATIC + _LEAVES, (*static, *leaves), strict=True)))


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a method after it had found a model. `.result` holds the best one so far."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result
