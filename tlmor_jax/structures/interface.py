"""`Structure`: a parametrisation of reduced models that have some property by construction, and its starts."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tlmor_jax.driver.problem import Problem
from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.responses.interface import ModelResponse

Params = dict[str, Any]


class Free(NamedTuple):
    """The best stable model without the structure, in the units of its problem, with its feedthrough."""

    model: Dense
    D: np.ndarray

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The poles λ on or above the real axis and their residues R, such that h(t) = Re Σ R exp(λt)."""
        A, B, C = self.model
        poles, X = np.linalg.eig(A)
        residues = np.einsum("pk,km->kpm", C @ X, np.linalg.lstsq(X, B, rcond=0)[0])
        return poles[poles.imag >= 0] + 0j, (residues * (1 + (poles.imag > 0))[:, None, None])[
            poles.imag >= 0
        ]


@dataclasses.dataclass(frozen=True)
class Structure(abc.ABC):
    """A set of models in the units of one problem. Each subclass is registered as a JAX pytree.

    Its property must survive multiplying A by one positive number, and both B and C by another. That is how
    a model gets back into the user's units.

    Attributes:
        criterion: The response that is matched.
        decay: The rate at which every pole must decay. It may be 0.
        D: The full model's feedthrough, or zeros if samples do not show it.
        name: What the user's argument `structure` calls it.
        noun: What messages call a model that has it.
        states_per_mode: The order must be a multiple of this.
    """

    criterion: Criterion
    decay: Matrix
    D: Matrix

    name: ClassVar[str]
    noun: ClassVar[str]
    states_per_mode: ClassVar[int] = 1

    @classmethod
    @abc.abstractmethod
    def check(cls, fom: FullModel, criterion: Criterion, D: np.ndarray) -> None:
        """Refuse a full model, with the feedthrough D, for which no model with the structure can stand."""

    @classmethod
    def of(cls, fom: FullModel, problem: Problem, free: Free, decay: float, D: np.ndarray) -> Self:
        """The structure for the problem of `fom`."""
        return cls(problem.criterion, decay, D)

    @abc.abstractmethod
    def model(self, params: Params) -> tuple[Dense, Matrix]:
        """The model that any real parameters stand for, as a JAX function. Its D is None if it is kept."""

    @abc.abstractmethod
    def starts(self, free: Free, rng: np.random.Generator) -> Iterator[Params]:
        """Parameters without end whose models are like `free` and have its order, the most promising first."""

    @abc.abstractmethod
    def matrices(self, model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
        """The `Result.params` of a model that has the structure, in any units."""

    @abc.abstractmethod
    def objection(self, response: ModelResponse, free: Free) -> str | None:
        """A clause that says what the response does and no model with the structure can, if that is plain."""

    def __call__(self, params: Params) -> list[Dense]:
        """The response model, which makes a structure a `Parametrisation`."""
        model, D = self.model(params)
        return [self.criterion.response_model(model, self.D if D is None else D)]
