"""Other forms of a dense model (A, B, C)."""

from tlmor_jax.kernel.arrays import Dense, Matrix, frozen, namespace


def largest(M: Matrix) -> Matrix:
    """The largest entry, as a constant for autodiff, or 1 for a zero matrix."""
    size = abs(frozen(M)).max()
    return namespace(M).where(size > 0, size, 1.0)[()]


def transposed(model: Dense) -> Dense:
    """The model whose response is the transpose."""
    return model[0].T, model[2].T, model[1].T


def evenly_scaled(model: Dense, gain: Matrix = 1.0) -> Dense:
    """`model` with its response times `gain`, and with B and C of one size."""
    A, B, C = model
    ratio, root = largest(C) ** 0.5 / largest(B) ** 0.5, gain**0.5
    return A, B * (ratio * root), C * (root / ratio)


def behind_integrators(model: Dense, D: Matrix = None) -> Dense:
    """The model whose impulse response is the step response of (A, B, C, D)."""
    A, B, C = model
    xp, (n, m) = namespace(A, B, C, D), B.shape
    size = largest(B) / largest(A)  # so that the new states do not make A look faster than it is
    return (
        xp.vstack([xp.hstack([A, B / size]), xp.zeros((m, n + m))]),
        xp.eye(n + m, m, -n) * size,
        xp.hstack([C, xp.zeros((len(C), m)) if D is None else D / size]),
    )


def padded(model: Dense, order: int, pole: Matrix = 0.0, live: Matrix = True) -> Dense:
    """`model` with `order` states. The new ones, and any that are not `live`, are idle and have this pole."""
    xp, extra = namespace(*model, pole, live), order - len(model[0])
    live = xp.pad(live & xp.ones(len(model[0]), bool), (0, extra))
    A, B, C = (
        xp.pad(model[0], (0, extra)),
        xp.pad(model[1], ((0, extra), (0, 0))),
        xp.pad(model[2], ((0, 0), (0, extra))),
    )
    return (
        xp.where(live & live[:, None], A, pole * xp.eye(order)),
        xp.where(live[:, None], B, 0),
        xp.where(live, C, 0),
    )
