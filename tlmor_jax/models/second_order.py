"""Second-order models M q'' + D q' + K q = B u, put in first-order form."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.rounding import SYMMETRY_TOLERANCE
from tlmor_jax.linalg.properties import is_definite, is_singular
from tlmor_jax.models.lti import LTI, remembered, stays_sparse
from tlmor_jax.runtime.arguments import as_matrix
from tlmor_jax.runtime.jax_sparse import block_matrix, is_jax_sparse
from tlmor_jax.runtime.settings import is_traced

DEFINITE_MARGIN = 1e-9
"""A matrix counts as definite only if, scaled to a unit diagonal, it has no eigenvalue below this margin.

A smaller eigenvalue of K may be the rounded zero of a free structure.
"""

RIGID_SHIFT = 1e-4
"""The multiple of M that is added to a semidefinite K to make N definite, in units of tr(K) / tr(M).

Solving with that N loses about four digits.
"""


def second_order(M: Matrix, D: Matrix, K: Matrix, B: Matrix, C: Matrix, Cv: Matrix = None) -> LTI:
    """The model M q'' + D q' + K q = B u, y = C q + Cv q', with the state x = (q, q').

        E = [N  0]    A = [ 0   N]    B = [0]    C = [C  Cv]
            [0  M]        [-K  -D]        [B]

    Every non-singular N gives the same response. N = K where K is symmetric positive definite: then
    xᵀEx is twice the energy and A + Aᵀ ≤ 0 for D ≥ 0, so no Galerkin projection has a growing mode.
    Where K is only semidefinite, N is K plus a small multiple of M. Otherwise, and under JAX
    transformations, N = I.

    Args:
        M: The mass, n × n. It may be singular. If any of M, D and K is sparse, the model is sparse. They
            may be traced, as `LTI` describes.
        D: The damping, n × n, and not a feedthrough. None, an empty array or 0 mean undamped.
        K: The stiffness, n × n. It may be singular.
        B: n × m. A flat vector is one input.
        C: The outputs' weights on the positions, p × n, or None if they measure velocities alone.
        Cv: The outputs' weights on the velocities, p × n.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.second_order(M=[[1, 0], [0, 2]], D=None, K=[[2, -1], [-1, 1]], B=[0, 1], C=[1, 0])
        LTI(order=4, inputs=1, outputs=1, with E)
    """
    M = _square("M", M)
    n = M.shape[0]
    K = _square("K", K, n)
    damping = _damping(D, n)
    B = _ports("B", B, n)
    C, Cv = _outputs(C, Cv, n)

    traced = is_traced(M, damping, K, B, C, Cv)
    xp = jnp if traced else np
    has_sparse = any(scipy.sparse.issparse(X) for X in (M, damping, K))
    if stays_sparse(2 * n, M, damping, K) if traced else has_sparse:
        M, damping, K = (_sparse(X, n) for X in (M, damping, K))
        N = scipy.sparse.eye_array(n) if traced else _position_weight(M, K)
        A = block_matrix([[None, N], [-K, -damping]])
        E = block_matrix([[N, None], [None, M]])
    else:
        zero = np.zeros((n, n))
        M, damping, K = (zero if X is None else as_matrix("M, D or K", X) for X in (M, damping, K))
        N = np.eye(n) if traced else _position_weight(M, K)
        A = xp.block([[zero, N], [-K, -damping]])
        E = xp.block([[N, zero], [zero, M]])
    model = LTI(A, xp.vstack([np.zeros(B.shape), B]), xp.hstack([C, Cv]), E=E)
    if scipy.sparse.issparse(model.E):  # N is regular, so no later test of E need factorise it again
        remembered(model, "singular E", lambda: is_singular(M))
    return model


def _square(name: str, value: Matrix, order: int | None = None) -> Matrix:
    """`value` as a square matrix, checked to be `order` × `order` if an order is given."""
    if value is None:
        raise ValueError(f"{name} is missing: a second-order model needs M and K.")
    X = as_matrix(name, value, keep_sparse=True)
    if X.shape in ((), (1,)):
        X = X.reshape(1, 1)
    if X.ndim != 2 or X.shape[0] != X.shape[1] or X.shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix, but its shape is {X.shape}.")
    if order not in (None, X.shape[0]):
        raise ValueError(f"{name} must have the shape of M, {(order, order)}, but its shape is {X.shape}.")
    return X


def _damping(value: Matrix, order: int) -> Matrix | None:
    """The damping as a square matrix, or None if `value` is None, empty or a single 0."""
    if value is None:
        return None
    D = as_matrix("D", value, keep_sparse=True)
    if 0 in D.shape or (isinstance(D, np.ndarray) and D.size == 1 and not D.any()):
        return None
    return _square("D, the damping,", D, order)


def _sparse(X: Matrix | None, order: int) -> Matrix:
    """X as a sparse matrix, which is JAX's if it is traced. None stands for zeros."""
    if X is None:
        return scipy.sparse.csc_array((order, order))
    return X if is_jax_sparse(X) else scipy.sparse.csc_array(X)


def _ports(name: str, value: Matrix, order: int) -> Matrix:
    """B as n × m, or C or Cv as p × n."""
    X = as_matrix(name, value)
    axis, lines = (0, "rows") if name == "B" else (1, "columns")
    given = X.shape
    if X.ndim < 2 and X.size and (order == 1 or X.size == order):
        X = X.reshape((order, -1) if name == "B" else (-1, order))
    if X.ndim != 2 or X.shape[axis] != order:
        raise ValueError(f"{name} must have {order} {lines}, as M has, but its shape is {given}.")
    return X


def _outputs(C: Matrix, Cv: Matrix, order: int) -> tuple[Matrix, Matrix]:
    """C and Cv as matrices of one shape. If one of them is None, it becomes zeros."""
    given = {name: _ports(name, X, order) for name, X in (("C", C), ("Cv", Cv)) if X is not None}
    shapes = [X.shape for X in given.values()]
    if not shapes:
        raise ValueError("C is missing: a second-order model needs C, Cv or both.")
    if shapes[0] != shapes[-1]:
        raise ValueError(f"Cv must have the shape of C, {shapes[0]}, but its shape is {shapes[1]}.")
    return given.get("C", np.zeros(shapes[0])), given.get("Cv", np.zeros(shapes[0]))


def _position_weight(M: Matrix, K: Matrix) -> Matrix:
    """N, the matrix that multiplies both sides of q' = q'.

    It is K if K is definite, else K plus a multiple of M if that sum is definite, and else I.
    """
    if _is_clearly_definite(K):
        return K
    mass, stiffness = M.diagonal().sum(), K.diagonal().sum()
    if mass > 0:
        shift = RIGID_SHIFT * stiffness / mass if stiffness > 0 else 1.0
        shifted = K + shift * M
        if _is_clearly_definite(shifted):
            return shifted
    n = M.shape[0]
    return scipy.sparse.eye_array(n, format="csc") if scipy.sparse.issparse(M) else np.eye(n)


def _is_clearly_definite(X: Matrix) -> bool:
    """Whether X is symmetric and positive definite with a margin."""
    if X.diagonal().min() <= 0 or abs(X - X.T).max() > SYMMETRY_TOLERANCE * abs(X).max():
        return False
    margin = scipy.sparse.diags_array(DEFINITE_MARGIN * X.diagonal())
    return is_definite(X - margin)
