"""An input that is linear between the times: the states that generate it, and its derivatives."""

from tlmor_jax.analysis.simulation.arguments import Grid
from tlmor_jax.kernel.arrays import Dense, Matrix, frozen, namespace


def with_ramp(model: Dense, gaps: Matrix, u: Matrix) -> tuple[Dense, Matrix]:
    """The model with u and its slope as its last states, and their values at the start of each interval.

    It runs freely within an interval. Its inputs set those states.
    """
    A, B, C = model
    xp, (n, m), longest = namespace(A, B, C, gaps, u), B.shape, frozen(gaps).max()
    size = n + 2 * m
    A = xp.vstack([xp.hstack([A, B, xp.zeros((n, m))]), xp.eye(2 * m, size, n + m) / longest])
    drives = xp.hstack([u[:-1], (u[1:] - u[:-1]) * (longest / gaps)[:, None]])
    return (A, xp.eye(size, 2 * m, -n), xp.hstack([C, xp.zeros((len(C), 2 * m))])), drives


def derivatives(grid: Grid, u: Matrix) -> list[Matrix]:
    """u′ and u″ at each time, from the parabola through the nearest three values."""
    xp, t = namespace(grid.times, u), grid.times[:, None]
    if len(t) < 2:
        raise ValueError("The output of system depends on the slope of u, which takes at least two times.")
    slopes = (u[1:] - u[:-1]) / (t[1:] - t[:-1])
    if len(t) == 2:
        return [xp.vstack([slopes, slopes]), 0 * u]
    bends = 2 * (slopes[1:] - slopes[:-1]) / (t[2:] - t[:-2])
    first = xp.clip(xp.arange(len(t)) - 1, 0, len(t) - 3)
    slopes, bends, middles = (xp.asarray(X)[first] for X in (slopes, bends, (t[1:] + t[:-1]) / 2))
    return [slopes + bends * (t - middles), bends]


def later_samples(grid: Grid, u: Matrix) -> list[Matrix]:
    """u[k + 1] and u[k + 2] at each time. Past the last time, u keeps its value."""
    xp = namespace(grid.ticks, u)
    return [xp.stack([xp.interp(grid.ticks + k, grid.ticks, row) for row in u.T], 1) for k in (1, 2)]
