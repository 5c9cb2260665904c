"""Sums of RC terms Σ bₖ bₖᵀ exp(−λₖ t): the best one for a response, and how to shorten one.

With any number of terms the problem is convex, so its solution is a start that no local minimum can trap.
"""

import numpy as np
import scipy  # which imports its parts on first use

from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.kernel.dense import Dense, zero_model
from tlmor_jax.kernel.rounding import TINY
from tlmor_jax.optimize.least_squares.spans import spans_of
from tlmor_jax.responses.base import Response
from tlmor_jax.structures.phase import hermitian_part, strongest_direction

COLUMN_GENERATION_ROUNDS = 8
"""The rounds of `best_terms` for several ports. Each adds the direction of steepest descent at each rate."""


def best_terms(
    response: Response, criterion: Criterion, rates: np.ndarray, D: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rates λₖ, from among those given, and the rows bₖ of the sum that is closest to `response`.

    The sum is in series with the resistances D. It is found by non-negative least squares, on columns that
    are generated as they are needed.
    """
    modes = criterion.response_model(Dense(np.diag(-rates), np.ones((len(rates), 1)), np.eye(len(rates))))
    span = spans_of(response)(modes)
    functions = span.project(modes)[..., 0]  # a column for each rate
    series = criterion.response_model(zero_model(response.inputs, response.outputs, -1.0), D)
    target = hermitian_part(span.target - span.project(series))
    sizes = np.maximum(np.linalg.norm(functions, axis=0), TINY)
    functions = functions / sizes
    residual = target
    chosen = np.empty(0, int)  # for each term, the index of its rate
    directions = np.empty((0, response.inputs))  # and its bₖ, scaled to the norm 1
    for _ in range(COLUMN_GENERATION_ROUNDS if response.inputs > 1 else 1):
        steepest = np.linalg.eigh(np.tensordot(functions.T, residual, 1))[1][..., -1]
        chosen = np.r_[chosen, np.arange(len(rates))]
        directions = np.r_[directions, steepest]
        columns = np.einsum("fk,ki,kj->fijk", functions[:, chosen], directions, directions)
        matrix = columns.reshape(target.size, -1)
        weights = scipy.optimize.nnls(matrix, target.ravel(), maxiter=100 * len(chosen))[0]
        residual = target - columns @ weights
        used = weights > 0
        chosen, directions, weights = chosen[used], directions[used], weights[used]
    return rates[chosen], directions * (weights / sizes[chosen])[:, None] ** 0.5


def merged(
    log_tau: np.ndarray, g: np.ndarray, bias: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters `log_tau` and `g` of an RC network, with its two most similar terms merged into one.

    The response of term k has a norm near ‖gₖ‖². As in Ward's method of clustering, the pair is the one whose
    merging changes the response least. The change for each pair is first multiplied by the matrix `bias`.
    """
    weights = np.maximum((g**2).sum(axis=1), TINY)
    directions = g / weights[:, None] ** 0.5
    # The cosine of the angle between the responses of each two terms.
    cosines = (directions @ directions.T) ** 2 / np.cosh((log_tau - log_tau[:, None]) / 2)
    losses = bias * (1 - cosines**2) * (1 / weights + 1 / weights[:, None]) ** -2
    losses = np.where(np.tri(len(g)), np.inf, losses)  # each pair once, and no term with itself
    pair = list(np.unravel_index(losses.argmin(), losses.shape))
    return (
        np.r_[np.delete(log_tau, pair), np.average(log_tau[pair], weights=weights[pair])],
        np.vstack([np.delete(g, pair, axis=0), strongest_direction(g[pair].T @ g[pair])]),
    )
