"""The parameters of the user's own model, by least squares on the time-limited error."""

from collections.abc import Callable
from typing import Any

from tlmor_jax.driver.result import Result
from tlmor_jax.driver.run import warn_of
from tlmor_jax.fitting import host, traced
from tlmor_jax.fitting.request import FitRequest
from tlmor_jax.runtime.arguments import as_count
from tlmor_jax.runtime.settings import is_traced, numerics


def fit(
    build: Callable[[Any], Any],
    params: Any,
    target: Any,
    horizon: Any = None,
    *,
    match: str | None = None,
    max_steps: int = 500,
) -> Result:
    """The parameters, near `params`, for which the model `build(params)` is closest to `target`.

    It finds a local minimum of the error of `h2_error` by the Levenberg–Marquardt method, down to relative
    errors of 1e-10, also where poles coincide. Parameters are free, so pass the logarithm of one that must be
    positive. The result has `.params`, `.rom` = `build(.params)`, and that model's error, measured afresh.
    Ctrl-C raises `Interrupted`.

    With `Samples` it works under `jit`, `vmap` and `grad`. The result has first derivatives in the samples
    and in whatever else `build` uses.

    Args:
        build: A function from parameters to a small model, written with `jax.numpy`. It may return an `LTI`,
            with a regular E or a `dt`, or a tuple (A, B, C[, D]). The model's D is used as it is.
        params: The start: a number, an array, or any nesting of dicts, lists and tuples of them. There may be
            up to 6000 numbers, or 3000 under a JAX transformation.
        target: A model of any size, or `Samples`. With a list of them, `build` returns a list of models,
            `.rom` is that list, and the cost is the mean of the squared relative errors.
        horizon: T, or `math.inf` for stable models, or a list with one for each target. For samples it is by
            default their last time.
        match: The response to match: "impulse", the default, or "step". Samples set it themselves.
        max_steps: The most steps. A fit that needs more warns, and returns where it got to.

    Example:
        >>> import jax.numpy as jnp, tlmor_jax as tl
        >>> def lag(p):
        ...     return tl.LTI(-jnp.exp(-p["log_tau"]), jnp.exp(-p["log_tau"]), p["gain"])
        >>> result = tl.fit(lag, {"log_tau": 0.0, "gain": 1.0}, tl.LTI(-4, 4, 3), horizon=2)
        >>> print(f"{result.params['gain']:.6f} {result.rom.A[0, 0]:.6f}", result.relative_error < 1e-10)
        3.000000 -4.000000 True
    """
    with numerics(params, target, horizon):
        request = FitRequest.of(build, params, target, horizon, match, as_count("max_steps", max_steps))
        targets = [(each.fom, each.horizon) for each in request.targets]
        given = request.first_models(), request.params, targets
    with numerics(given):  # only now is it known whether `build` uses anything that is traced
        if is_traced(given):
            return traced.solve(request)
        result = host.solve(request)
    warn_of(result)
    return result
