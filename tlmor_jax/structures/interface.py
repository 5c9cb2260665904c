"""`Structure`: parameters whose reduced models have some property by construction, and starts for them."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.kernel.time_base import TimeBase
from tlmor_jax.models.descriptor import polynomial_part
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.models.samples import Samples
from tlmor_jax.problem.problem import Problem
from tlmor_jax.responses.base import Response, relative_error
from tlmor_jax.responses.dense import DenseResponse
from tlmor_jax.responses.interface import ModelResponse

Params = dict[str, Any]
"""The unconstrained parameters of a structured model, as named NumPy or JAX arrays."""

MAX_MODE_SIZE_RATIO = 1e6
"""A mode whose response is past this multiple of the whole response is scaled down to the size of the whole.
Such a mode is cancelled by others, and would make a poor start."""


class Free(NamedTuple):
    """The free optimum: the best stable model without the structure, and its D, in the problem's units."""

    model: Dense
    D: np.ndarray

    @classmethod
    def of(cls, fom: FullModel, problem: Problem, model: Dense) -> "Free":
        """`model` with the D that it has for the problem of `fom`."""
        units = problem.criterion
        D = problem.fitted(model)[1] if units.fits_feedthrough else feedthrough(fom) / units.transfer_unit
        return cls(model, D)

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The poles λ on or above the real axis and their residues R, such that h(t) = Re Σ R exp(λt).

        Terms that cancel, as near a double pole, are scaled down to a size that a descent can start from.
        """
        A, B, C = self.model
        poles, X = np.linalg.eig(A)
        counts = np.where(poles.imag > 0, 2, 1)  # a complex pole also stands for its conjugate
        residues = np.einsum("k,pk,km->kpm", counts, C @ X, np.linalg.lstsq(X, B, rcond=0)[0])
        sizes = np.linalg.norm(residues, axis=(1, 2)) / (1 + 2 * abs(poles.real)) ** 0.5
        ratios = sizes / DenseResponse.of(self.model, TimeBase(1.0)).norm
        residues = residues / np.where(ratios > MAX_MODE_SIZE_RATIO, ratios, 1)[:, None, None]
        return poles[poles.imag >= 0] + 0j, residues[poles.imag >= 0]


class Relaxation(NamedTuple):
    """A structure without one restriction, and a warning's sentences on that restriction and its remedy."""

    structure: "Structure"
    cause: str
    remedy: str


@dataclasses.dataclass(frozen=True)
class Structure(abc.ABC):
    """A set of models with a common property, in the units of one problem. Each subclass is a JAX pytree.

    The property must survive multiplying A by one positive number, and both B and C by another. That is how
    a model gets back into the user's units.

    Attributes:
        criterion: The response that is matched.
        decay: The rate at which every pole must decay. It may be 0.
        D: The full model's feedthrough.
        name: The value of the user's argument `structure`.
        predicate: The words that complete "fom is not …" in a warning.
        states_per_mode: The order must be a multiple of this.
        pairs_ports: Whether it ties each input to an output, so that the two must keep the same scale.
    """

    criterion: Criterion
    decay: Matrix
    D: Matrix

    name: ClassVar[str]
    predicate: ClassVar[str]
    states_per_mode: ClassVar[int] = 1
    pairs_ports: ClassVar[bool] = True

    @classmethod
    @abc.abstractmethod
    def check(cls, fom: FullModel, criterion: Criterion) -> None:
        """Raise a ValueError if no model with the structure can approximate `fom`."""

    @staticmethod
    @abc.abstractmethod
    def parameter_count(order: int, inputs: int, outputs: int) -> int:
        """The most parameters that a model of this size has, apart from those of its D."""

    @classmethod
    @abc.abstractmethod
    def of(cls, fom: FullModel, problem: Problem, free: Free) -> Self:
        """The structure for the problem of `fom`."""

    @staticmethod
    def shared_fields(fom: FullModel, problem: Problem) -> tuple[Criterion, float, np.ndarray]:
        """`criterion`, `decay` and `D` for the problem of `fom`."""
        units = problem.criterion
        return units, max(-float(problem.max_growth), 0.0), feedthrough(fom) / units.transfer_unit

    @abc.abstractmethod
    def model(self, params: Params) -> tuple[Dense, Matrix]:
        """The model and its D for any real parameters, in NumPy or JAX. A D of None means `self.D`."""

    @abc.abstractmethod
    def starts(self, free: Free, response: Response, rng: np.random.Generator) -> Iterator[Params]:
        """Parameters to descend from, the most promising first. Their order is at most that of `free`."""

    def simpler(self, params: Params) -> Params | None:
        """The parameters of a similar model with fewer states, or None if the structure knows of none."""
        return None

    @staticmethod
    @abc.abstractmethod
    def matrices(model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
        """The matrices that show the structure of a model, in any units."""

    @classmethod
    def result_params(cls, fom: FullModel, model: Dense, D: np.ndarray) -> dict[str, np.ndarray]:
        """The `Result.params` of a reduced model of `fom`, which is in the units of `fom`."""
        return cls.matrices(model, D)

    @abc.abstractmethod
    def objection(self, response: ModelResponse, free: Free) -> str | None:
        """A clause for a warning that says why `response` lacks the structure, or None if that is unclear."""

    def relaxations(self, free: Free) -> Iterator[Relaxation]:
        """The structure with each term that it holds at zero set free, to try as the cause of an error."""
        yield from ()

    def __call__(self, params: Params) -> list[Dense]:
        """The response model of the parameters, which makes a structure a `Parametrisation`."""
        model, D = self.model(params)
        return [self.criterion.response_model(model, self.D if D is None else D)]

    def error(self, params: Params, response: Response) -> float:
        """The relative error of the parameters' model against `response`, or inf if it is not finite."""
        with np.errstate(all="ignore"):
            return relative_error(response, *self(params))


def feedthrough(fom: FullModel) -> np.ndarray:
    """The D of a model. Samples are taken to have none."""
    return np.zeros((fom.outputs, fom.inputs)) if isinstance(fom, Samples) else polynomial_part(fom)[0]


def lower_triangle(entries: Matrix, size: int, k: int = 0) -> Matrix:
    """The matrix with these entries, row by row, on and below its diagonal k."""
    inside = np.tri(size, k=k, dtype=bool)
    # JAX cannot assign to entries. So each place reads from `padded`, whose first entry is zero.
    padded = namespace(entries).pad(entries, (1, 0))
    indices = np.where(inside, inside.cumsum().reshape(size, size), 0)
    return padded[indices]
