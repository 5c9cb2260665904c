"""A model or samples with each input and each output multiplied by a weight."""

from typing import NamedTuple, overload

import jax.numpy as jnp
import numpy as np

from tlmor_jax.kernel.arrays import Matrix, namespace
from tlmor_jax.models.compressed import Compressed, as_compressed
from tlmor_jax.models.descriptor.parts import with_ports
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.samples import Samples, with_values
from tlmor_jax.runtime.arguments import as_matrix
from tlmor_jax.runtime.settings import is_traced


class Weights(NamedTuple):
    """The weights of diag(`outputs`) · h · diag(`inputs`). None leaves that side as it is.

    Either may be traced. As the user gives them, either may also be "equal".
    """

    inputs: Matrix = None
    outputs: Matrix = None

    @classmethod
    def checked(cls, fom: LTI | Samples, inputs: object, outputs: object) -> "Weights":
        """The user's arguments `input_weights` and `output_weights`, checked against the ports of `fom`."""
        return cls(_as_weights("input", inputs, fom.inputs), _as_weights("output", outputs, fom.outputs))

    @property
    def are_given(self) -> bool:
        """Whether either side has weights."""
        return self.inputs is not None or self.outputs is not None

    @property
    def keep_symmetry(self) -> bool:
        """Whether each input is known to have the weight of the output with the same number."""
        if isinstance(self.inputs, str) or isinstance(self.outputs, str):
            return False
        return np.array_equal(self.inputs, self.outputs)

    def for_inputs(self, count: int) -> "Weights":
        """These weights for a model that has `count` inputs. Any further ones get the weight 1."""
        if self.inputs is None or isinstance(self.inputs, str):
            return self
        padded = namespace(self.inputs).pad(self.inputs, (0, count - len(self.inputs)), constant_values=1.0)
        return self._replace(inputs=padded)

    def inverse(self) -> "Weights":
        """The weights that undo these."""
        return Weights(*(None if side is None else 1 / side for side in self))


def _as_weights(port: str, value: object, count: int) -> Matrix:
    """The user's weights for `count` ports. A traced weight that is not positive becomes NaN.

    `port` is "input" or "output".
    """
    name = f"{port}_weights"
    if value is None or (isinstance(value, str) and value == "equal"):
        return value
    if isinstance(value, str):
        raise ValueError(f'{name} must be "equal" or a positive number for each {port}, but it is {value!r}.')
    weights = as_matrix(name, value)
    if weights.ndim > 1 or weights.size != count:
        given = f"its shape is {weights.shape}" if weights.ndim > 1 else f"it has {weights.size}"
        raise ValueError(f"{name} must have one number for each {port}, which makes {count}, but {given}.")
    weights = weights.reshape(count)
    if is_traced(weights):
        return weights * jnp.where(weights > 0, 1.0, jnp.nan)
    if not (weights > 0).all():
        raise ValueError(
            f"{name} must be positive, but that of {port} {weights.argmin()} is {weights.min():g}. "
            f"To ignore an {port}, leave it out of the model."
        )
    return weights


@overload
def weighted(fom: LTI, weights: Weights) -> LTI: ...
@overload
def weighted(fom: Samples, weights: Weights) -> Samples: ...
def weighted(fom: LTI | Samples, weights: Weights) -> LTI | Samples:
    """The model or the samples whose response is that of `fom` with these weights, which must be numbers.

    A model loses its signals' names.

    Raises:
        ValueError: If a weighted entry is past the range of float64.
    """
    if isinstance(fom, Samples):
        return with_values(fom, _product(fom.values, weights))
    B = _product(fom.B, Weights(inputs=weights.inputs))
    C = _product(fom.C, Weights(outputs=weights.outputs))
    D = None if fom._D is None else _product(fom.D, weights)
    if is_traced(fom, weights):
        return LTI(fom.A, B, C, D, fom.E, dt=fom.dt)
    system = with_ports(fom, B, C, D)
    if isinstance(fom, Compressed):  # at worst, all that its compression lost is in the weightiest channel
        magnification = _product(np.ones(fom.D.shape), weights).max()
        return as_compressed(system, fom._validity.times(magnification))
    return system


def _product(M: Matrix, weights: Weights) -> Matrix:
    """M with the weights of the inputs on its last axis, and those of the outputs on the axis before."""
    xp = namespace(M, *weights)
    product = M
    with np.errstate(over="ignore"):
        if weights.inputs is not None:
            product = product * xp.broadcast_to(weights.inputs, M.shape)
        if weights.outputs is not None:
            product = product * xp.broadcast_to(weights.outputs[:, None], M.shape)
    if not is_traced(product) and (np.isinf(product) & np.isfinite(M)).any():
        raise ValueError("With these weights the response is past the range of float64. Choose smaller ones.")
    return product
