"""The linear time-invariant model that every function takes and returns."""

import reprlib
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import jax
import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix, T
from tlmor_jax.linalg.properties import is_singular
from tlmor_jax.runtime.arguments import MAX_DENSE_ORDER, as_matrix, as_sample_time
from tlmor_jax.runtime.jax_sparse import as_bcoo, is_jax_sparse, is_sparse_matrix
from tlmor_jax.runtime.settings import is_traced

SMALL_ORDER = 512
"""A model of up to this order is used as it is: compressing it would leave about as many states."""

SINGULAR_E_REFUSAL = (
    "A model with a singular E cannot be traced. Eliminate its algebraic states, or trace "
    "compress(model, horizon) instead."
)

_MATRIX_FIELDS = ("A", "B", "C", "_D", "E")
"""The attributes of an `LTI` that hold its matrices. JAX transforms these: they are the pytree's leaves."""

_LABEL_FIELDS = ("dt", "input_names", "output_names")
"""The attributes of an `LTI` that JAX passes through unchanged."""


@jax.tree_util.register_pytree_with_keys_class
class LTI:
    """The model E x' = A x + B u, y = C x + D u, or with `dt`, E x[k+1] = A x[k] + B u[k].

    The model is immutable and holds read-only float64 copies of its matrices. It is a JAX pytree: a dense
    model's leaves are A, B, C, and D and E where they were given. A sparse model is one static value,
    which `jit` takes and `grad` refuses. To differentiate in its entries, build it inside your function
    from JAX's `BCOO` or `BCSR` with traced values. Its A and E are then `BCOO`, or dense up to 512 states.

    Args:
        A: n × n, as a dense or sparse array of NumPy, SciPy or JAX, or nested lists. Sparse stays sparse.
        B: n × m. A flat vector is one input.
        C: p × n. A flat vector is one output.
        D: p × m. None, an empty array or the scalar 0 mean no feedthrough.
        E: n × n, and possibly singular. None or an empty array mean the identity.
        dt: The sample time. None or 0 mean continuous time.
        input_names: A name for each input. Names are kept through reduction, files and plots.
        output_names: A name for each output.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.LTI([[0, 1], [-4, -1]], [0, 1], [1, 0])
        LTI(order=2, inputs=1, outputs=1)
    """

    A: Matrix
    B: Matrix
    C: Matrix
    _D: Matrix | None
    E: Matrix | None
    dt: float | None = None  # these defaults serve pickles that have no such fields
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix,
        D: Matrix = None,
        E: Matrix = None,
        *,
        dt: float | None = None,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
    ) -> None:
        A = _state_matrix(as_matrix("A", A, keep_sparse=True))
        B = _port_matrix("B", as_matrix("B", B), A.shape[0])
        C = _port_matrix("C", as_matrix("C", C), A.shape[0])
        D = None if D is None else _feedthrough(as_matrix("D", D), (C.shape[0], B.shape[1]))
        E = None if E is None else _mass_matrix(as_matrix("E", E, keep_sparse=True), A.shape)
        if is_traced(A, B, C, D, E):
            A, E = _traceable(A, E)
        vars(self).update(zip(_MATRIX_FIELDS, (A, B, C, D, E), strict=True), _checked=True)
        vars(self).update(
            dt=as_sample_time(dt),
            input_names=as_names("input", input_names, self.inputs),
            output_names=as_names("output", output_names, self.outputs),
        )

    @property
    def D(self) -> Matrix:
        """The feedthrough, p × m: zeros if none was given."""
        return as_matrix("D", np.zeros((self.outputs, self.inputs))) if self._D is None else self._D

    @property
    def order(self) -> int:
        """The number of states, n."""
        return self.A.shape[-1]

    @property
    def inputs(self) -> int:
        """The number of inputs, m."""
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        """The number of outputs, p."""
        return self.C.shape[-2]

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"An LTI is immutable. Build a new one instead of setting {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"An LTI is immutable. Build a new one instead of deleting {name}.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_memo"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if state["_checked"]:  # NumPy's copies and pickles come back writable
            for M in (state[name] for name in _MATRIX_FIELDS):
                values = M.data if scipy.sparse.issparse(M) else M
                if isinstance(values, np.ndarray):
                    values.flags.writeable = False

    def __repr__(self) -> str:
        if np.ndim(self.B) < 2:  # JAX fills pytrees with placeholders
            return f"LTI(A={self.A!r}, B={self.B!r}, C={self.C!r})"
        notes = ""
        if is_sparse(self) or is_traced_sparse(self):
            notes += ", sparse"
        if self.E is not None:
            notes += ", with E"
        if self.dt is not None:
            notes += f", dt={self.dt:g}"
        return f"LTI(order={self.order}, inputs={self.inputs}, outputs={self.outputs}{notes})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        """Take the model apart for JAX: the named leaves that it transforms, and the static rest."""
        if is_sparse(self):
            # With no leaf at all, jax.grad would hand back the model itself as its own gradient.
            return [(jax.tree_util.GetAttrKey("sparse"), True)], self
        leaves = [(jax.tree_util.GetAttrKey(name.lstrip("_")), vars(self)[name]) for name in _MATRIX_FIELDS]
        return leaves, tuple(labels(self).values())

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "LTI":
        """Put a model together for JAX, from the parts that `tree_flatten_with_keys` gives."""
        if isinstance(static, LTI):  # a sparse model is static as a whole
            return static
        system = object.__new__(cls)  # leaves may be gradients, batches or placeholders: no checks
        vars(system).update(zip(_MATRIX_FIELDS, leaves, strict=True), _checked=False)
        vars(system).update(zip(_LABEL_FIELDS, static or (), strict=False))
        return system


def remembered(system: LTI, topic: str, compute: Callable[[], T], key: object = None) -> T:
    """`compute()`, or the value that it gave when this model was last asked about `topic` with this `key`.

    A model is immutable, so results that are expensive to compute are cached on it for the user's next call.
    The cache holds one value for each topic. Pickles and copies leave the cache out.
    """
    memo = vars(system).setdefault("_memo", {})
    entry = memo.get(topic)  # a pair (key, value)
    if entry is None or entry[0] != key:
        entry = memo[topic] = key, compute()
    return entry[1]


def is_sparse(system: LTI) -> bool:
    """Whether A or E is a sparse matrix of SciPy. Such a model is never traced."""
    return scipy.sparse.issparse(system.A) or scipy.sparse.issparse(system.E)


def is_traced_sparse(system: object) -> bool:
    """Whether `system` is a large sparse model that is traced, so that A and any E are JAX's `BCOO`."""
    return isinstance(system, LTI) and is_jax_sparse(system.A)


def is_descriptor(system: LTI) -> bool:
    """Whether E is singular. A traced E counts as regular. The test may be expensive, so it is cached."""
    if system.E is None or is_traced(system.E) or is_traced_sparse(system):
        return False
    return remembered(system, "singular E", lambda: is_singular(system.E))


def input_for_states(system: LTI, X: Matrix) -> Matrix:
    """E X: the columns of B for inputs whose impulse responses are the free responses from the states X."""
    if system.E is None:
        return X
    return (as_bcoo(system.E) if is_traced(X) and scipy.sparse.issparse(system.E) else system.E) @ X


def labels(system: Any) -> dict[str, Any]:
    """The sample time and the signals' names of a model or of samples, as keywords for `LTI`."""
    return {name: getattr(system, name) for name in _LABEL_FIELDS}


def checked(system: LTI) -> LTI:
    """`system`, validated if it came out of a JAX transformation and not from the constructor."""
    if vars(system)["_checked"]:
        return system
    return LTI(system.A, system.B, system.C, system._D, system.E, **labels(system))


def as_names(kind: str, names: Iterable[str] | None, count: int) -> tuple[str, ...] | None:
    """The user's `names` for `count` signals, checked and as a tuple. `kind` is "input" or "output"."""
    if names is None:
        return None
    given = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if len(given) != count or not all(isinstance(name, str) for name in given):
        raise ValueError(
            f"{kind}_names must be {count} strings, one for each {kind}, but it is {reprlib.repr(names)}."
        )
    return tuple(map(str, given))


def stays_sparse(order: int, *matrices: Matrix | None) -> bool:
    """Whether a traced model with this `order`, and these matrices for its states, is stored sparse.

    A small one is made dense, so that JAX can do all the work. So is one with a traced dense matrix.
    """
    has_traced_dense = any(is_traced(M) and not is_jax_sparse(M) for M in matrices)
    return order > SMALL_ORDER and any(map(is_sparse_matrix, matrices)) and not has_traced_dense


def _traceable(A: Matrix, E: Matrix | None) -> tuple[Matrix, Matrix | None]:
    """A and E of a model in which some matrix is traced: both as JAX's `BCOO`, or both dense."""
    if not stays_sparse(A.shape[0], A, E):
        return _made_dense("A", A), None if E is None else _made_dense("E", E)
    if E is not None and not is_traced(E) and is_singular(E):
        raise ValueError(SINGULAR_E_REFUSAL)
    return as_bcoo(A), None if E is None else as_bcoo(E)


def _made_dense(name: str, M: Matrix) -> Matrix:
    """M as a dense matrix. A large one is refused, which only a traced dense matrix beside it can cause."""
    if not is_sparse_matrix(M):
        return M
    if M.shape[0] > MAX_DENSE_ORDER:
        raise ValueError(
            f"{name} is sparse with {M.shape[0]} states, but a traced matrix beside it is dense, and a dense "
            f"model may have at most {MAX_DENSE_ORDER}. Pass that matrix as a BCOO."
        )
    return as_matrix(name, M)


def _state_matrix(A: Matrix) -> Matrix:
    """A, checked to be square. A single number becomes 1 × 1."""
    if A.shape in ((), (1,)):
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or A.shape[0] == 0:
        raise ValueError(f"A must be a square matrix with at least one state, but its shape is {A.shape}.")
    return A


def _port_matrix(name: str, M: Matrix, order: int) -> Matrix:
    """B as n × m, or C as p × n, checked against the `order` n. `name` is "B" or "C"."""
    axis, lines = (0, "rows") if name == "B" else (1, "columns")
    given = M.shape
    if M.ndim < 2 and M.size:
        if order > 1:  # a flat vector is one input or one output
            M = M.reshape((-1, 1) if name == "B" else (1, -1))
        else:  # with one state, each entry of a flat vector is an input or an output
            M = M.reshape((1, -1) if name == "B" else (-1, 1))
    if M.ndim != 2 or M.shape[axis] != order:
        hint = " It may be transposed." if len(given) == 2 and given[1 - axis] == order else ""
        raise ValueError(f"{name} must have {order} {lines}, as A has, but its shape is {given}.{hint}")
    if M.size == 0:
        raise ValueError(f"{name} is empty, with shape {given}. A model needs an input and an output.")
    return M


def _feedthrough(D: Matrix, shape: tuple[int, int]) -> Matrix | None:
    """D, checked to have `shape`, or None if it is empty or a single 0 that stands for a larger matrix."""
    is_scalar_zero = D.size == 1 and shape != (1, 1) and not is_traced(D) and not D.any()
    if D.size == 0 or is_scalar_zero:
        return None
    if D.ndim < 2 and 1 in shape and D.size == max(shape):
        D = D.reshape(shape)
    if D.shape != shape:
        raise ValueError(f"D must have the shape (outputs, inputs) = {shape}, but its shape is {D.shape}.")
    return D


def _mass_matrix(E: Matrix, shape: tuple[int, int]) -> Matrix | None:
    """E, checked to have the `shape` of A, or None if it is empty."""
    if 0 in E.shape:
        return None
    if E.shape in ((), (1,)):
        E = E.reshape(1, 1)
    if E.shape != shape:
        raise ValueError(f"E must have the shape of A, {shape}, but its shape is {E.shape}.")
    return E
