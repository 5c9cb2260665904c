"""How good a reduced model is, wherever it came from."""

import dataclasses
import functools
import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np

from tlmor_jax.analysis.comparison import Comparison
from tlmor_jax.analysis.conditions.optimality import Optimality, conditions_if_any
from tlmor_jax.analysis.misfit import Misfit
from tlmor_jax.kernel.arrays import Matrix, frozen
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.eigen import eig
from tlmor_jax.kernel.rounding import MAX_EXP_ARGUMENT
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.linalg.scaling import block_eigenvalues, eigenvalues
from tlmor_jax.models.dense_form import dense_form
from tlmor_jax.models.full_model import horizon_for
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.samples import Samples
from tlmor_jax.runtime.arguments import as_horizon
from tlmor_jax.runtime.settings import is_traced, numerics


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """The measured part of a `Result`, which documents the fields."""

    rom: Any  # an LTI, or from `fit` a list of them
    horizon: Any
    error: float
    relative_error: float
    optimality: Optimality | None
    compression_error: float
    _: dataclasses.KW_ONLY
    match: str = "impulse"
    lower_bound: float | None = None
    noise: float | None = None  # only samples have one
    doubt: str | None = None  # why the error cannot be trusted

    @property
    def trusted(self) -> bool:
        """Whether the responses are certain enough for this error to have three digits."""
        return self.doubt is None

    @property
    def stable(self) -> Any:
        """Whether every pole of `rom` decays, by more than rounding could account for."""
        rom = self.rom
        if isinstance(rom, list):
            pairs = zip(rom, self.horizon, strict=True)
            each = (dataclasses.replace(self, rom=model, horizon=end).stable for model, end in pairs)
            return functools.reduce(operator.and_, each)

        def decays(A: Matrix, horizon: Matrix) -> Matrix:
            is_stable = TimeBase.of(rom, horizon).is_stable
            if is_traced(A, horizon):
                return is_stable(eig(frozen(A))[0])
            return all(map(is_stable, block_eigenvalues(A)))  # apart, as fast poles blur slow ones

        for_each_case = "(r,r),()->()"  # of a batch
        with numerics():
            A = self._state_matrix()
            if is_traced(rom, self.horizon):
                return jnp.vectorize(decays, signature=for_each_case)(jnp.asarray(A), self.horizon)
            horizon = np.fmax(self.horizon, rom.dt or 1e-300)  # a failed case may have an invalid horizon
            found = np.vectorize(decays, [bool], signature=for_each_case)(A, horizon)
        return found if found.ndim else bool(found)

    def _state_matrix(self) -> Matrix:
        """Â of the proper part, or Â − I in discrete time. A batch has further axes in front."""
        if self.rom.E is not None or not isinstance(self.rom.A, np.ndarray | jnp.ndarray):
            return dense_form(self.rom).A
        return self.rom.A if self.rom.dt is None else self.rom.A - np.eye(self.rom.order)

    def _order(self) -> int:
        """The number of finite poles of `rom`."""
        return len(self._state_matrix())

    def _stability(self) -> str:
        """What `print` says of the poles."""
        if self.stable:
            return "stable"
        is_discrete = self.rom.dt is not None
        time = TimeBase(math.inf, 1.0 if is_discrete else None)
        growth = time.growth(eigenvalues(self._state_matrix())).max()
        if is_discrete:
            pole = f"modulus {math.exp(min(growth, MAX_EXP_ARGUMENT)):.6g}"
        else:
            pole = f"real part {growth:.3g}"
        state = "unstable" if growth > 0 else "not stable beyond rounding"
        return f"{state} (a pole has {pole})"

    def _comparisons(self) -> dict[str, str]:
        """The rows of `print` that stand beside the error."""
        return {}

    def _bound(self) -> str | None:
        """What `print` says of the lower bound, if anything."""
        if self.lower_bound and self.lower_bound > 0:
            return f"no model of order {self._order()} can get below {rounded_down(self.lower_bound)}"
        return None

    def _response_name(self) -> str:
        """The word or words before "response" that say whose error is measured."""
        return self.match

    def _bounded_signals(self) -> tuple[str, str]:
        """The two signals of the output bound, as `print` writes them: the outputs' error, and its cause."""
        if self.match != "step":
            return "y - y_rom", "u"
        return "y - y_rom", "u'" if self.rom.dt is None else "diff(u)"

    def _output_bound(self) -> str:
        """What `print` says of the largest error in the outputs, for any input u."""
        error, u = self._bounded_signals()
        if self.rom.dt is not None:
            return f"max |{error}| <= {self.error:.4e} * |{u}|_l2"
        start = ", if u(0) = 0" if self.match == "step" else ""
        return f"max |{error}| <= {self.error:.4e} * |{u}|_L2{start}"

    def _proofs(self) -> dict[str, str]:
        """The rows of `print` that only the matrices of a full model can prove."""
        rows = {}
        if lower_bound := self._bound():
            rows["lower bound"] = lower_bound
        rows["output bound"] = self._output_bound()
        if self.optimality is None:
            rows["optimality"] = "the conditions do not apply: the model is not diagonalisable"
        else:
            rows["optimality"] = ", ".join(
                f"{key} {value:.1e}" for key, value in self.optimality._asdict().items()
            )
        return rows

    def _summary(self, rows: dict[str, str]) -> str:
        """The text of `print`, after these first rows. It is ASCII, so that it prints in any terminal."""
        rows["relative error"] = f"{self.relative_error:.4e}"
        if self._response_name() != "impulse":
            rows["relative error"] += f" in the {self._response_name()} response"
        rows |= self._comparisons()
        if self.noise is None:
            rows |= self._proofs()
        else:
            rows["noise"] = f"about {self.noise:.1e} of the samples, on the scale of the error"
        rows["stability"] = self._stability()
        if self.horizon < math.inf:
            rows["stability"] += f", {'but' if self.stable else 'so'} valid on {window(self.horizon)} only"
        if self.compression_error:
            rows["uncertainty"] = (
                f"{self.compression_error:.1e} of the full response, from compression or rounding"
            )
            if not self.trusted:
                rows["uncertainty"] += ", too large to trust the error above"
        title = f"order {self._order()} on {window(self.horizon)}"
        if self.rom.dt is not None:
            title += f", dt = {self.rom.dt:g}"
        return table(title, rows)

    def __repr__(self) -> str:
        return self._summary({})


def window(horizon: float) -> str:
    """The interval of time as a summary writes it."""
    return f"[0, {horizon:g}]" if horizon < math.inf else "[0, inf)"


def table(title: str, rows: dict[str, str]) -> str:
    """A summary as text: the title, and then a line for each row, with the values aligned."""
    return "\n".join([title, *(f"  {key:16}{row}" for key, row in rows.items())])


def rounded_down(bound: float) -> str:
    """A positive lower bound in three digits, rounded down so that what is printed is still a lower bound."""
    unit = 10.0 ** (math.floor(math.log10(bound)) - 2)
    return f"{math.floor(bound / unit) * unit:.2e}"


def assess_on_samples(samples: Samples, rom: LTI, horizon: float | None) -> Assessment:
    """Measure `rom` against `samples`."""
    end = as_horizon(horizon_for(samples, horizon))
    misfit = Misfit.of(samples, rom, end)
    return Assessment(
        rom=rom,
        horizon=end,
        error=float(misfit.error),
        relative_error=float(misfit.relative_error),
        optimality=None,
        compression_error=0.0,
        match=samples.kind,
        noise=misfit.noise(),
    )


def assessment_of(both: Comparison, rom: LTI, horizon: float, criterion: Criterion) -> Assessment:
    """The assessment of a `rom` whose response has been compared with the full model's."""
    conditions = conditions_if_any(both.full, both.reduced, both.rom)
    return Assessment(
        rom=rom,
        horizon=horizon,
        error=both.error,
        relative_error=both.relative_error(),
        optimality=conditions,
        compression_error=both.measured.uncertainty,
        match=criterion.name,
        doubt=both.measured.doubt,
    )
