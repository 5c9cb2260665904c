"""The `SumOfSquares` on the host, for responses of models and of samples alike.

JAX differentiates the parametrisation alone. The rest runs in NumPy, on a few coordinates for each channel.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.exponential import growth_rate
from tlmor_jax.kernel.rounding import SOLVE_NOISE
from tlmor_jax.linalg.scaling import eigenvalues
from tlmor_jax.optimize.least_squares.marquardt import Linearised, SumOfSquares
from tlmor_jax.optimize.least_squares.spans import spans_of
from tlmor_jax.optimize.least_squares.tangents import derivatives, response_generator, tangent_generator
from tlmor_jax.responses.interface import Response
from tlmor_jax.responses.sampled.limits import FASTEST
from tlmor_jax.runtime.memory import require_room
from tlmor_jax.runtime.programs import compiled

Parametrisation = Callable[[Any], list[Dense]]
"""A JAX function, as a pytree, from parameters to a scaled response model for each response to be matched."""

JACOBIANS = 6
"""A step holds up to this many arrays of the size of the Jacobian."""


@compiled
def _models(parametrisation: Parametrisation, like: Any, x: jax.Array) -> list[Dense]:
    return parametrisation(ravel_pytree(like)[1](x))


@compiled
def _changes(parametrisation: Parametrisation, like: Any, x: jax.Array) -> list[Dense]:
    return jax.jacfwd(_models.function, 2)(parametrisation, like, x)


def flattened(params: Any) -> np.ndarray:
    """The leaves of a pytree of NumPy arrays, as one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def unflattened(x: np.ndarray, like: Any) -> Any:
    """The pytree of the shapes of `like` that is `flattened` to x."""
    leaves = jax.tree.leaves(like)
    parts = np.split(np.array(x), np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        jax.tree.structure(like),
        [part.reshape(leaf.shape)[()] for part, leaf in zip(parts, leaves, strict=True)],
    )


def _has_cost(model: Dense, response: Response) -> bool:
    """Whether the doubling can take `model`, and it is stable if the horizon stands for an infinite one."""
    if not (model.is_finite() and growth_rate(model.A) < 2 * FASTEST):
        return False
    return not response.time.cut or response.time.is_stable(eigenvalues(model.A))


class Projected:
    """The mean of the squared errors of parametrised models against responses whose horizon and norm are 1.

    Args:
        responses: The responses to be matched.
        parametrisation: From parameters to a model for each.
    """

    def __init__(self, responses: Sequence[Response], parametrisation: Parametrisation) -> None:
        self._responses, self._parametrisation = responses, parametrisation
        self._spans = [spans_of(response) for response in responses]

    def over(self, like: Any) -> SumOfSquares:
        """The cost of parameters that are `flattened` from a pytree of NumPy arrays like this one.

        Raises:
            ValueError: If its Jacobian cannot fit into memory.
        """
        _changes.prepare(self._parametrisation, like, x := flattened(like))
        models = _models(self._parametrisation, like, x)
        rows = sum(2 * model.order * model.inputs * model.outputs for model in models)
        require_room(
            JACOBIANS * 8 * rows * max(len(x), *(flattened(model).size for model in models)),
            "Least squares",
            "so many parameters, states, inputs and outputs",
            "Choose fewer.",
        )
        return partial(self._linearised, like)

    def _linearised(self, like: Any, x: np.ndarray) -> Linearised:
        models, changes = (program(self._parametrisation, like, x) for program in (_models, _changes))
        spans = [spans(tangent_generator(model)) for spans, model in zip(self._spans, models, strict=True)]
        share = len(spans) ** -0.5

        def residual_of(models: list[Dense]) -> np.ndarray:
            return share * flattened([s.project(m) - s.target for s, m in zip(spans, models, strict=True)])

        def at(measure: Callable[[list[Dense]], Matrix], undefined: Matrix, x: np.ndarray) -> Matrix:
            trials = _models(self._parametrisation, like, x)
            return measure(trials) if all(map(_has_cost, trials, self._responses)) else np.nan * undefined

        blocks, terms = zip(*map(derivatives, spans, models, changes), strict=True)
        jacobian = np.vstack([block.reshape(-1, len(x)) for block in blocks])
        jacobian *= share * (np.linalg.norm(jacobian, axis=0) > SOLVE_NOISE * sum(terms))  # or it is rounding
        residual = residual_of(models)
        cost = residual @ residual + np.mean([span.rest for span in spans])
        gain = partial(self._gain, models)
        return Linearised(
            residual, jacobian, cost, partial(at, residual_of, residual), partial(at, gain, cost)
        )

    def _gain(self, models: list[Dense], trials: list[Dense]) -> Matrix:
        """With both models in one span, what the response has outside it drops out of the difference."""
        gains = []
        for spans, *both in zip(self._spans, models, trials, strict=True):
            span = spans(response_generator(*both))
            before, after = (span.project(model) - span.target for model in both)
            gains.append(((before - after) * (before + after)).sum())
        return np.mean(gains)
