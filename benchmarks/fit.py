"""`fit` beside the two Levenberg–Marquardt solvers of optimistix, on small parametrised models.

    python benchmarks/fit.py [CASE ...]

With no argument it runs all cases. Keep the machine idle. Every solver gets the same `build`, the same seeded
starts and the same residual: the weighted difference between the samples and `step` or `impulse` at their
times, over the samples' norm. `relative_error` judges the parameters that come back, with SciPy's `expm`.

- Each solver may take `MAX_STEPS` steps that are accepted. optimistix counts rejected trials as steps too, so
  its own limit is `MAX_TRIALS`. It has its default linear solvers, and the tolerances `RTOL` and `ATOL`. Its
  last accepted point counts, whatever its status.
- optimistix does not scale parameters. So the circuit in raw units runs again with each in units of its size.
- A start has reached the best error if it is within `NEAR` of the least of any run, or below `EXACT`.
  "Converged" is what the solver itself says. A run that raises an error has the error inf.

Steps and times are medians over the starts. The times are warm: an untimed run from the first start comes
before them. A plain `fit` is timed as a whole, with whatever it compiles at each call.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import print_header, print_machine, print_row

import tlmor_jax as tl

try:
    import optimistix
except ImportError:
    sys.exit("This benchmark needs optimistix, which the package does not: pip install optimistix==0.1.0")

STARTS, MAX_STEPS, MAX_TRIALS = 5, 500, 2000
RTOL, ATOL = 1e-10, 1e-14
NEAR, EXACT = 1e-3, 1e-10

Build = Callable[[jax.Array], tl.LTI]


class Case(NamedTuple):
    build: Build
    samples: tl.Samples
    starts: np.ndarray  # start × parameter


def response(model: tl.LTI, times: np.ndarray, kind: str) -> np.ndarray:
    """The response of a model with no D, of the shape time × output × input."""
    n, AB = model.order, np.hstack([model.A, model.B])
    AB = AB if model.E is None else np.linalg.solve(model.E, AB)
    flow = scipy.linalg.expm(times[:, None, None] * np.pad(AB, ((0, model.inputs), (0, 0))))
    return np.asarray(model.C) @ (flow[:, :n, n:] if kind == "step" else flow[:, :n, :n] @ AB[:, n:])


def relative_error(case: Case, x: np.ndarray) -> float:
    samples, root = case.samples, np.sqrt(case.samples.weights)[:, None, None]
    misfit = samples.values - response(case.build(x), samples.times, samples.kind)
    return np.nan_to_num(
        np.linalg.norm(root * misfit) / np.linalg.norm(root * samples.values), nan=np.inf, posinf=np.inf
    )


# The cases


def sampled(model: tl.LTI, times: np.ndarray, kind: str, rule: str, noise: float = 0) -> tl.Samples:
    """Samples with Gaussian noise, whose size is given as a share of the largest value."""
    values = response(model, times, kind)
    values += np.random.default_rng(0).normal(0, noise * abs(values).max(), values.shape)
    return tl.Samples(times, values, kind, weights=rule)


def around(centre: np.ndarray, spread: float) -> np.ndarray:
    return np.random.default_rng(1).normal(centre, spread, (STARTS, len(centre)))


def foster() -> Case:
    """The logarithms of four resistances and time constants, for a noisy heating curve."""

    def build(x: jax.Array) -> tl.LTI:
        R, tau = jnp.exp(x).reshape(2, -1)
        return tl.LTI(jnp.diag(-1 / tau), 1 / tau, R)

    return Case(build, tl.examples.heating_curve(), around(np.log([*[0.25] * 4, *np.logspace(-4, 0, 4)]), 1))


def cauer() -> Case:
    """The logarithms of the capacities and conductances of a ladder, with an E and 0.2 % of noise."""
    drop, port = np.eye(5) - np.eye(5, k=1), np.eye(5)[0]

    def build(x: jax.Array) -> tl.LTI:
        capacity, conductance = jnp.exp(x).reshape(2, -1)
        return tl.LTI(-drop.T * conductance @ drop, port, port, E=jnp.diag(capacity))

    true = np.log([0.002, 0.01, 0.08, 0.6, 8, 20, 10, 6, 4, 2.5])
    return Case(build, sampled(build(true), np.logspace(-5, 1.5, 131), "step", "log", 0.002), around(true, 1))


def prony() -> Case:
    """Six amplitudes, and the logarithms of rates that are a factor of 3 apart, for exact samples."""

    def build(x: jax.Array) -> tl.LTI:
        return tl.LTI(jnp.diag(-jnp.exp(x[6:])), np.ones(6), x[:6])

    true = np.r_[1, 2, 1.5, 3, 1, 2, np.log(3) * np.arange(6)]
    return Case(build, sampled(build(true), np.logspace(-4, 1, 101), "impulse", "log"), around(true, 0.5))


def lags() -> Case:
    """The logarithms of a gain and of four rates in a chain, for exact samples of equal rates."""

    def build(x: jax.Array) -> tl.LTI:
        gain, rates = jnp.exp(x[0]), jnp.exp(x[1:])
        return tl.LTI(rates * (np.eye(4, k=-1) - np.eye(4)), gain * np.eye(4)[0], rates * np.eye(4)[3])

    true = np.zeros(5)
    return Case(build, sampled(build(true), np.linspace(0, 12, 101), "step", "linear"), around(true, 1))


def circuit(scaled: bool) -> Case:
    """The current of a coil that charges a capacitor and an RC load, with 0.2 % of noise."""
    true = np.array([20, 1e-6, 1e-9, 1e3, 2e-9])  # ohm, henry, farad, ohm, farad
    units = 10 ** np.round(np.log10(true)) if scaled else 1

    def build(x: jax.Array) -> tl.LTI:
        R1, L, C1, R2, C2 = x * units
        A = jnp.array([[-R1, -1, 0], [1, -1 / R2, 1 / R2], [0, 1 / R2, -1 / R2]])
        return tl.LTI(A, np.eye(3)[0], np.eye(3)[0], E=jnp.diag(jnp.array([L, C1, C2])))

    samples = sampled(build(true / units), np.logspace(-9, -5, 161), "step", "log", 0.002)
    return Case(build, samples, np.exp(around(np.log(true), 0.5)) / units)


def free() -> Case:
    """All 32 entries of a model with four states, for exact samples of a plate with 2 × 2 ports."""

    def build(x: jax.Array) -> tl.LTI:
        return tl.LTI(x[:16].reshape(4, 4), x[16:24].reshape(4, 2), x[24:].reshape(2, 4))

    times = np.linspace(0, 1, 51)
    samples = tl.Samples(times, tl.impulse(tl.examples.heat_2d(10), times), "impulse")
    return Case(build, samples, around(np.r_[np.diag([-2.0, -4, -8, -16]).ravel(), np.zeros(16)], 0.5))


CASES = {
    "foster": foster,
    "cauer": cauer,
    "prony": prony,
    "lags": lags,
    "raw": functools.partial(circuit, scaled=False),
    "scaled": functools.partial(circuit, scaled=True),
    "free": free,
}


# The solvers


Solver = Callable[[np.ndarray], tuple[Any, Any, Any]]
"""From a start to the parameters, the number of accepted steps, and whether it says that it converged."""


def ours(case: Case) -> Solver:
    def solve(start: np.ndarray) -> tuple[Any, Any, Any]:
        result = tl.fit(case.build, start, case.samples, max_steps=MAX_STEPS)
        return result.params, result.steps, result.converged

    return solve


def by_optimistix(method: type, case: Case) -> Solver:
    samples, root = case.samples, np.sqrt(case.samples.weights)[:, None, None]
    simulate, size = getattr(tl, samples.kind), np.linalg.norm(root * samples.values)

    class Limited(method):
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> tuple:
            done, result = super().terminate(fn, y, args, options, state, tags)
            return done | (state.num_accepted_steps > MAX_STEPS), result  # it counts the start as one

    def residual(x: jax.Array, _: None) -> jax.Array:
        return (root * (samples.values - simulate(case.build(x), samples.times))).ravel() / size

    def solve(start: np.ndarray) -> tuple[Any, Any, Any]:
        found = optimistix.least_squares(
            residual, Limited(RTOL, ATOL), start, max_steps=MAX_TRIALS, throw=False
        )
        converged = found.state.terminate & (found.result == optimistix.RESULTS.successful)
        return found.value, found.state.num_accepted_steps - 1, converged

    return jax.jit(solve)


SOLVERS: dict[str, Callable[[Case], Solver]] = {
    "optimistix": functools.partial(by_optimistix, optimistix.LevenbergMarquardt),
    "optimistix, indirect": functools.partial(by_optimistix, optimistix.IndirectLevenbergMarquardt),
    "`jit(fit)`": lambda case: jax.jit(ours(case)),
    "`fit`": ours,
}


# The table


def run(solve: Solver, case: Case, start: np.ndarray) -> tuple[float, float, float, float]:
    """The error, the steps, whether it converged, and the seconds."""
    try:
        with warnings.catch_warnings(action="ignore"):
            began = time.perf_counter()
            x, steps, converged = jax.block_until_ready(solve(start))
            seconds = time.perf_counter() - began
            return relative_error(case, x), steps, converged, seconds
    except (ValueError, RuntimeError) as failure:
        print(repr(failure), file=sys.stderr)
        return np.inf, np.nan, False, np.nan


def compare(name: str, case: Case) -> None:
    runs = {}
    for label, prepare in SOLVERS.items():
        solve = prepare(case)
        run(solve, case, case.starts[0])
        runs[label] = np.array([run(solve, case, start) for start in case.starts], float).T
    best = max((1 + NEAR) * min(errors.min() for errors, *_ in runs.values()), EXACT)
    unit = np.nanmedian(runs["optimistix"][-1])
    for label, (errors, steps, converged, seconds) in runs.items():
        reached = f"{np.median(errors):.3e}", f"{errors.max():.3e}", (errors <= best).sum()
        times = f"{np.nanmedian(seconds):.3g}", f"{np.nanmedian(seconds) / unit:.3g}"
        print_row([name, label, *reached, f"{converged.sum():g}", f"{np.nanmedian(steps):g}", *times])


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {unknown.pop()}. Choose from {', '.join(CASES)}.")
    jax.config.update("jax_enable_x64", True)
    print_machine()
    errors = "median error", "worst error", "reached the best", "converged"
    title = f"{STARTS} starts for each case, with optimistix {optimistix.__version__}"
    print_header(title, "case", "solver", *errors, "steps", "seconds", "time over optimistix's")
    for name in sys.argv[1:] or CASES:
        compare(name, CASES[name]())


if __name__ == "__main__":
    main()
