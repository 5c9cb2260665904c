"""What `fit` is asked to do, checked: the targets, the parameters and the function that builds the models."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from tlmor_jax.analysis.comparison import require_same_kind
from tlmor_jax.fitting.limits import require_few_parameters
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.full_model import FullModel, as_full_model, criterion_for, horizon_for
from tlmor_jax.models.lti import LTI, is_descriptor, labels
from tlmor_jax.runtime.arguments import as_matrix

FIT_TOLERANCE = 1e-10
"""A fit has converged when a window of steps lowers its squared error by less than this fraction."""

MAX_NAMED_PARAMETERS = 5
"""The most parameters that a message names. It counts the rest."""


class FitTarget(NamedTuple):
    """A model or samples to be matched, and what messages call it."""

    fom: FullModel
    horizon: Matrix
    criterion: Criterion
    name: str


class FitRequest(NamedTuple):
    """The checked arguments of `fit`. The parameters, the samples and what `build` uses may be traced.

    Attributes:
        params: The start, with float64 leaves.
        is_list: Whether the user gave a list of targets, and so gets lists back.
    """

    build: Callable[[Any], Any]
    params: Any
    targets: list[FitTarget]
    is_list: bool
    max_steps: int

    @classmethod
    def of(
        cls, build: Any, params: Any, target: Any, horizon: Any, match: str | None, max_steps: int
    ) -> Self:
        """The request for the user's arguments."""
        if not callable(build):
            raise ValueError(
                f"build must be a function from params to a model, but it is a {type(build).__name__}."
            )
        params = jax.tree.map_with_path(lambda path, leaf: as_matrix(_name(path), leaf), params)
        count = sum(leaf.size for leaf in jax.tree.leaves(params))
        require_few_parameters(count)
        if not count:
            raise ValueError("params holds no number. Give the start: an array, or a dict or list of arrays.")
        is_list = isinstance(target, list)
        named = {f"target[{k}]": each for k, each in enumerate(target)} if is_list else {"target": target}
        horizons = horizon if is_list and isinstance(horizon, list) else [horizon] * len(named)
        if not named or len(horizons) != len(named):
            raise ValueError(
                f"There are {len(named)} targets and {len(horizons)} horizons. Give at least one target, and "
                "one horizon for all or for each."
            )
        targets = []
        for (name, each), end in zip(named.items(), horizons, strict=True):
            fom = as_full_model(each, name)
            targets.append(FitTarget(fom, horizon_for(fom, end), criterion_for(fom, match), name))
        return cls(build, params, targets, is_list, max_steps)

    def models(self, params: Any) -> list[LTI]:
        """What `build` gives for each target, with the target's names if it has none of its own.

        Raises:
            ValueError: If those are not models, or do not fit their targets.
        """
        built = self.build(jax.tree.map(jnp.asarray, params))
        count = len(self.targets)
        if self.is_list and not (isinstance(built, list) and len(built) == count):
            found = f"a list of {len(built)}" if isinstance(built, list) else f"a {type(built).__name__}"
            raise ValueError(
                f"build must return a list of {count} models, one for each target, but it returns {found}."
            )
        models = built if self.is_list else [built]
        return [_checked_model(model, target) for model, target in zip(models, self.targets, strict=True)]

    def first_models(self) -> list[LTI]:
        """The models of the start.

        Raises:
            ValueError: If there are none, or JAX cannot differentiate `build`.
        """
        try:
            jax.eval_shape(lambda params: self.models(params), self.params)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "JAX cannot differentiate build. Write it with jax.numpy, not with numpy or math, and with "
                "jnp.where in place of an if that depends on params."
            ) from error
        try:
            return self.models(self.params)
        except ValueError as error:
            raise ValueError(f"fit cannot start from params: {error}") from None

    def as_given(self, values: list[Any]) -> Any:
        """Values for each target, as a list only if the targets came in one."""
        return values if self.is_list else values[0]

    def named(self, chosen: np.ndarray) -> str:
        """Some parameters, named as the user would index them. `chosen` is a mask on their flat vector."""
        names, start = [], 0
        for path, leaf in jax.tree.leaves_with_path(self.params):
            in_leaf = chosen[start : start + leaf.size].reshape(leaf.shape)
            start += leaf.size
            if in_leaf.size and in_leaf.all():
                names.append(_name(path))
            else:
                names += [f"{_name(path)}{index}" for index in np.argwhere(in_leaf).tolist()]
        listed = ", ".join(names[:MAX_NAMED_PARAMETERS])
        more = len(names) - MAX_NAMED_PARAMETERS
        return f"{listed} and {more} more" if more > 0 else listed

    def fields(self, params: Any, models: list[LTI]) -> dict[str, Any]:
        """The fields of the `Result` that are not measured."""
        return {
            "params": params,
            "rom": self.as_given(models),
            "horizon": self.as_given([target.horizon for target in self.targets]),
            "match": " and ".join(sorted({target.criterion.name for target in self.targets})),
            "method": "fit",
            "optimality": None,
            "singular_values": None,
        }


def _name(path: Any) -> str:
    """The array at this path of the parameters' pytree as the user would write it, such as params['R']."""
    return "params" + jax.tree_util.keystr(path)


def _checked_model(built: object, target: FitTarget) -> LTI:
    """What `build` gave for `target`, as an `LTI` that has the target's names where it has none itself."""
    name = "build(params)" + target.name.removeprefix("target")
    model = as_lti(built, name)
    require_same_kind(target.fom, model, name, target.name)
    if is_descriptor(model):
        raise ValueError(f"{name} has a singular E, which has no derivative. Eliminate the algebraic states.")
    known = {key: value for key, value in labels(model).items() if value is not None}
    return LTI(model.A, model.B, model.C, model._D, model.E, **labels(target.fom) | known)
