"""The signals that an improper model's terms in s and s², or in z and z², act on."""

from tlmor_jax.analysis.simulation.arguments import Grid
from tlmor_jax.kernel.arrays import Matrix, namespace


def input_derivatives(grid: Grid, u: Matrix) -> list[Matrix]:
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
