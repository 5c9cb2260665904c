"""Checks on what users pass in. Each error names the argument, the cause and the remedy.

Throughout, `name` is the argument's name, for use in the error.
"""

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.runtime.jax_sparse import from_jax_sparse, is_jax_sparse
from tlmor_jax.runtime.settings import is_traced, require_x64

MAX_DENSE_ORDER = 10_000
"""The largest order of a dense A or E. Such a matrix takes 0.8 GB, and compression keeps about ten of them.
"""


def as_matrix(name: str, value: object, keep_sparse: bool = False) -> Matrix:
    """A real, finite, read-only float64 copy of `value`.

    A sparse matrix is made dense unless `keep_sparse` is set. A traced value stays traced, and only its
    type is checked.
    """
    if is_jax_sparse(value):
        value = from_jax_sparse(value)
    if is_jax_sparse(value):  # which it still is if it is traced
        return _from_traced_sparse(name, value, keep_sparse)
    if scipy.sparse.issparse(value):
        return _from_sparse(name, value, keep_sparse)
    if not isinstance(value, np.ndarray) and is_traced(value):
        require_x64()
        traced = jax.numpy.asarray(value)
        _require_real(name, traced.dtype)
        return traced.astype(float)
    if value is None:
        raise ValueError(f"{name} is missing: a model needs A, B and C.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in first.")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if name in ("A", "E") and array.ndim == 2 and min(array.shape) > MAX_DENSE_ORDER:
        raise ValueError(
            f"{name} is a dense matrix of order {len(array)}, past the limit of {MAX_DENSE_ORDER} for dense "
            f"models. Pass it sparse, as scipy.sparse.csc_array({name})."
        )
    array = _real_values(name, array)
    array.flags.writeable = False
    return array


def _from_traced_sparse(name: str, value: Matrix, keep_sparse: bool) -> Matrix:
    """`as_matrix` for a traced `BCOO`."""
    require_x64()
    _require_real(name, value.dtype)
    return value.astype(float) if keep_sparse else as_matrix(name, value.todense())


def _from_sparse(name: str, value: Matrix, keep_sparse: bool) -> Matrix:
    """`as_matrix` for a SciPy sparse matrix. If it is kept sparse, the copy is in CSC format."""
    if value.format == "coo" and value.dtype.kind in "iu":  # repeated entries add up, and must not wrap
        value = scipy.sparse.coo_array((value.data.astype(float), value.coords), shape=value.shape)
    if not keep_sparse or value.ndim != 2:
        return as_matrix(name, value.toarray())
    stored = value.tocsc()
    data = _real_values(name, stored.data)
    matrix = scipy.sparse.csc_array((data, stored.indices.copy(), stored.indptr.copy()), shape=stored.shape)
    try:
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"{name} is a damaged sparse matrix: {error}") from None
    matrix.sum_duplicates()
    matrix.data.flags.writeable = False
    return matrix


def _real_values(name: str, array: np.ndarray) -> np.ndarray:
    """A float64 copy of `array`, whose entries must be real and finite."""
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype != object:
        _require_real(name, array.dtype)
    else:
        for entry in array.flat:
            if not isinstance(entry, numbers.Real):
                raise ValueError(f"{name} must hold real numbers, but it holds a {type(entry).__name__}.")
    with np.errstate(over="ignore"):
        array = np.array(array, dtype=float, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or Inf entries. Every entry must be finite.")
    return array


def _require_real(name: str, dtype: np.dtype) -> None:
    """Refuse any `dtype` but booleans, integers and real floats."""
    if dtype.kind == "c":
        raise ValueError(
            f"{name} is complex, and only real models are supported. "
            "Split each complex state into its real and imaginary parts."
        )
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, but its type is {dtype}.")


def as_number(name: str, value: object) -> float:
    """`value` as a float, if it is one real number."""
    if is_traced(value):
        raise ValueError(
            f"{name} is being traced by jit, grad or vmap, and this function needs its value. "
            "Make it a static argument."
        )
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be one real number, but it is {value!r}.")
    if array.dtype.kind == "f" and array.itemsize < 8:
        # Go through the decimal text, so that 0.7 in float32 is still seven steps of 0.1.
        return float(str(array.ravel()[0]))
    return float(array.item())


def as_horizon(horizon: object) -> float:
    """The horizon as a positive float, which may be infinite."""
    value = as_number("horizon", horizon)
    if not value > 0:
        raise ValueError(f"horizon must be positive (or math.inf for a stable model), but it is {value}.")
    return value


def as_positive(name: str, value: object) -> float:
    """`value` as a positive, finite float."""
    number = as_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, but it is {number}.")
    return number


def as_sample_time(dt: object) -> float | None:
    """The sample time, or None in continuous time, for which other tools write 0."""
    if dt is True:  # other libraries write True for a sample time that is not known
        return 1.0
    if dt is None or as_number("dt", dt) == 0:
        return None
    return as_positive("dt", dt)


def as_count(name: str, value: object, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    if is_traced(value):
        as_number(name, value)  # raises the error for a traced value
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be an integer, but it is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but it is {value}.")
    return int(value)


def as_order(order: object, full_order: int) -> int:
    """The reduced order as an int between 1 and the order of the full model."""
    count = as_count("order", order)
    if count > full_order:
        raise ValueError(f"order is {count}, above the model's own order. Choose at most {full_order}.")
    return count


def as_traceable_horizon(horizon: Matrix) -> Matrix:
    """The horizon as a positive float, or as one traced number."""
    if not is_traced(horizon):
        return as_horizon(horizon)
    require_x64()
    if jnp.ndim(horizon):
        raise ValueError(f"horizon must be one number, but its shape is {jnp.shape(horizon)}. Use jax.vmap.")
    return jnp.asarray(horizon, float)
