"""The answers that are checked. Each check computes on JAX's default device, and says what it should find.

What it should find comes from a closed form, or from an ordinary call, which runs on the CPU.
"""

import math
import os
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from jax.experimental.sparse import BCOO

import tlmor_jax as tl
from on_gpu import closed_forms
from on_gpu.workers import workers

SAMPLE_TIME = 0.01

HORIZON = 0.64
"""64 samples. The binary digits of a power of two are the first to go wrong if `pow` is not exact."""

ORDER = 4

FEW_STATES = 12

MANY_STATES = 130
"""Past 128, where the doubling runs in blocks and a batch forms its Q by matrix products."""

SPARSE_STATES = 520
"""Past 512, where a traced sparse model stays sparse."""

LARGE_SVD = 1030
"""Past 1024, where CUDA changes to another algorithm for the singular values."""

SAME_FORMULA = 1e-8
"""The relative gap allowed between two ways to one number. A closed form may lose six digits."""

SAME_SOLUTION = 1e-5
"""The gap allowed where an iteration stops at a tolerance, or a derivative is compared with differences."""

SAME_DESCENT = 1e-3
"""The gap allowed in the derivative of a minimum from an optax optimizer, which stops at a slope of 1e-4."""


class Answer(NamedTuple):
    """What the device found, what it should have found, and how far apart they may be, relatively."""

    name: str
    found: Any
    expected: Any
    tolerance: float


def on_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under `jit`. A call raises an error unless its results lie on JAX's default device."""
    program = jax.jit(function)

    def call(*arguments: Any) -> Any:
        results = program(*arguments)
        if any(leaf.device != jax.devices()[0] for leaf in jax.tree.leaves(results)):
            raise RuntimeError("The program did not run on the default device.")
        return jax.device_get(results)

    return call


# The models


def model(states: int, dt: float | None, seed: int = 0) -> tl.LTI:
    """A dense model with two ports. Half of its modes oscillate, and the fast ones are weak."""
    rng, pairs = np.random.default_rng(seed), states // 4
    rates = np.geomspace(0.5, 200, states - pairs)
    blocks = [rate * np.array([[-1, 1.5], [-1.5, -1]]) for rate in rates[1 : 3 * pairs : 3]]
    A = scipy.linalg.block_diag(*blocks, *-np.delete(rates, slice(1, 3 * pairs, 3)))
    B = rng.standard_normal((states, 2)) / (1 - A.diagonal()[:, None] / 20)
    Q = np.linalg.qr(rng.standard_normal((states, states)))[0]
    A = A if dt is None else scipy.linalg.expm(A * dt)
    return tl.LTI(Q @ A @ Q.T, Q @ B, (Q @ B).T + 0.05 * rng.standard_normal((2, states)), dt=dt)


def damped(system: tl.LTI, p: Any) -> tl.LTI:
    """`system` with its decay rates raised by about p, which may be traced."""
    return tl.LTI(system.A - p * (system.dt or 1) * np.eye(system.order), system.B, system.C, dt=system.dt)


def stacked(systems: list[tl.LTI]) -> tl.LTI:
    return jax.tree.map(lambda *matrices: np.stack(matrices), *systems)


def case(batch: Any, k: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[k], batch)


def with_nan(system: tl.LTI) -> tl.LTI:
    return jax.tree.map(lambda M: M * np.nan if M is system.A else M, system)


# The cost


def cost(dt: float | None) -> list[Answer]:
    """`cost` and its gradients for several reduced models, on short, long and infinite horizons."""
    fom, roms = model(MANY_STATES, dt), [model(ORDER, dt, seed) for seed in (1, 2, 3)]
    gradients = jax.value_and_grad(lambda p, rom, horizon: tl.cost(damped(fom, p), rom, horizon), (0, 1))
    program, answers = on_device(jax.vmap(gradients, (None, 0, None))), []
    for horizon in 0.16, 20.48, math.inf:

        def exact(p: float, q: float, horizon: float = horizon) -> np.ndarray:
            return np.array([closed_forms.error(damped(fom, p), damped(r, q), horizon) ** 2 for r in roms])

        values, (in_fom, in_rom) = program(0.0, stacked(roms), horizon)
        wilson = stacked([tl.wilson_gradients(fom, rom, horizon) for rom in roms])
        along_damping = -(dt or 1) * np.trace(wilson.A, axis1=1, axis2=2)
        slopes = closed_forms.slope(lambda p: exact(p, 0), 0), closed_forms.slope(lambda q: exact(0, q), 0)
        answers += [
            Answer(f"value, T = {horizon}", values, exact(0, 0), SAME_FORMULA),
            Answer(f"gradient in fom, T = {horizon}", in_fom, slopes[0], SAME_SOLUTION),
            Answer(f"gradient in rom is Wilson's, T = {horizon}", in_rom, wilson, SAME_FORMULA),
            Answer(f"Wilson's gradient, T = {horizon}", along_damping, slopes[1], SAME_SOLUTION),
        ]
    return answers


# The methods that run whole


def _method_under_vmap(method: Callable[..., tl.Result], fom: tl.LTI, cases: list[tl.LTI]) -> list[Answer]:
    """The answers of `method(fom, x)` for each x of `cases`, and for a last one that holds NaN."""
    results = on_device(jax.vmap(method, (None, 0)))(fom, stacked([*cases, with_nan(cases[0])]))
    with warnings.catch_warnings(action="ignore", category=tl.ConvergenceWarning):
        ordinary = [method(fom, x) for x in cases]
    statuses = [*(result.status.code for result in ordinary), tl.Status.FAILED.code]
    exact = [closed_forms.error(fom, case(results, k).rom, HORIZON) for k in range(len(cases))]
    return [
        Answer("error of the model returned", results.error[:-1], exact, SAME_FORMULA),
        Answer("error of an ordinary call", results.error[:-1], [r.error for r in ordinary], SAME_SOLUTION),
        Answer("statuses, with a NaN", [status.code for status in results.status], statuses, 0),
    ]


def _starts(fom: tl.LTI) -> list[tl.LTI]:
    return [tl.tl_bt(fom, ORDER, share * HORIZON).rom for share in (1, 1.5, 2)]


def tl_bt(dt: float | None) -> list[Answer]:
    """TL-BT on one model in several bases of its states, so that each case has factorisations of its own."""
    fom = model(FEW_STATES, dt)
    rotations = np.linalg.qr(np.random.default_rng(1).standard_normal((3, FEW_STATES, FEW_STATES)))[0]
    rotated = [tl.LTI(Q @ fom.A @ Q.T, Q @ fom.B, fom.C @ Q.T, dt=dt) for Q in rotations]
    return _method_under_vmap(lambda _, system: tl.tl_bt(system, ORDER, HORIZON), fom, rotated)


def large_nan(dt: float | None) -> list[Answer]:
    """A NaN in a large model must fail the case, and not raise an error in the decomposition."""
    fom = with_nan(tl.LTI(-np.eye(LARGE_SVD), np.ones(LARGE_SVD), np.ones(LARGE_SVD), dt=dt))
    status = on_device(lambda fom: tl.tl_bt(fom, ORDER, HORIZON).status)(fom)
    return [Answer("status of tl_bt", status, tl.Status.FAILED.code, 0)]


def tl_irka(dt: float | None) -> list[Answer]:
    """TL-IRKA from several starts."""
    fom = model(MANY_STATES, dt)
    return _method_under_vmap(lambda fom, start: tl.tl_irka(fom, ORDER, HORIZON, start), fom, _starts(fom))


def optax_descent(dt: float | None) -> list[Answer]:
    """Thirty steps of Adam from several starts."""
    fom, adam = model(MANY_STATES, dt), optax.adam(1e-3)
    method = partial(tl.minimize, horizon=HORIZON, optimizer=adam, max_steps=30)
    return _method_under_vmap(method, fom, _starts(fom))


def preconditioned_descent(dt: float | None) -> list[Answer]:
    """Preconditioned L-BFGS from several starts, each to its minimum."""
    fom, lbfgs = model(MANY_STATES, dt), optax.lbfgs()
    method = partial(tl.minimize, horizon=HORIZON, optimizer=lbfgs, precondition=True)
    return _method_under_vmap(method, fom, _starts(fom))


# Derivatives through the methods


def tl_irka_gradient(dt: float | None) -> list[Answer]:
    """The derivative of a fixed point's error, against differences of ordinary calls."""
    fom, dampings = model(FEW_STATES, dt), np.array([0.0, 1.0])

    def error(p: Any) -> Any:
        return tl.tl_irka(damped(fom, p), ORDER, HORIZON, tol=1e-11).error

    found = on_device(jax.vmap(jax.grad(error)))(dampings)
    return [Answer("of the error", found, [closed_forms.slope(error, p) for p in dampings], SAME_SOLUTION)]


def _gradient_of_a_minimum(method: Callable[[tl.LTI], tl.Result], fom: tl.LTI, gap: float) -> list[Answer]:
    """At a minimum the reduced model's own motion changes no error, so the closed form can hold it fixed."""

    def error(p: Any) -> tuple[Any, tl.LTI]:
        result = method(damped(fom, p))
        return result.error, result.rom

    (value, rom), slope = on_device(jax.value_and_grad(error, has_aux=True))(0.0)
    exact_slope = closed_forms.slope(lambda p: closed_forms.error(damped(fom, p), rom, HORIZON), 0)
    return [
        Answer("error of the model returned", value, closed_forms.error(fom, rom, HORIZON), SAME_FORMULA),
        Answer("its derivative", slope, exact_slope, gap),
    ]


def optax_gradient(dt: float | None) -> list[Answer]:
    """The derivative of the minimum that L-BFGS finds."""
    fom, lbfgs = model(FEW_STATES, dt), optax.lbfgs()
    start = tl.tl_irka(fom, 2, HORIZON).rom
    return _gradient_of_a_minimum(lambda fom: tl.minimize(fom, start, HORIZON, lbfgs), fom, SAME_DESCENT)


def _reduced(fom: tl.LTI) -> tl.Result:
    """The optimum of order 2. The closed form of a smaller error would lose more digits."""
    return tl.reduce(fom, 2, horizon=HORIZON, effort=0.3)


def reduce_gradient(dt: float | None) -> list[Answer]:
    """The derivative of `reduce`, for which the device calls the host."""
    fom = model(FEW_STATES, dt)
    return _gradient_of_a_minimum(_reduced, fom, SAME_SOLUTION)


def sparse_gradient(dt: float | None) -> list[Answer]:
    """The derivative of the norm of a large sparse model, for which the device calls the host."""
    dense = model(FEW_STATES, dt)
    copies = math.ceil(SPARSE_STATES / FEW_STATES)
    A = scipy.linalg.block_diag(*(damped(dense, k / copies).A for k in range(copies)))
    fom = tl.LTI(A, np.tile(dense.B, (copies, 1)), np.tile(dense.C, copies), dt=dt)
    places, silent = np.argwhere(A), tl.LTI(dense.A, dense.B, 0 * dense.C, dt=dt)

    def norm(p: Any) -> Any:
        values = A[tuple(places.T)] - p * (dt or 1) * (places[:, 0] == places[:, 1])
        return tl.h2_norm(tl.LTI(BCOO((values, places), shape=A.shape), fom.B, fom.C, dt=dt), HORIZON)

    def exact(p: float) -> float:
        return closed_forms.error(damped(fom, p), silent, HORIZON)

    value, slope = on_device(jax.value_and_grad(norm))(0.0)
    return [
        Answer("norm", value, exact(0), SAME_FORMULA),
        Answer("its derivative", slope, closed_forms.slope(exact, 0), SAME_SOLUTION),
    ]


# Fits and simulations


def fit(dt: float | None) -> list[Answer]:
    """Fits to exact curves of 200 samples must find their parameters, and scale their gains with them."""
    times, truths = SAMPLE_TIME * np.arange(200), np.array([[1.0, 8, 2, 1], [2.0, 20, 1, 3]])

    def build(p: Any) -> tl.LTI:
        poles = -p[:2] if dt is None else 1 - dt * p[:2]
        return tl.LTI(jnp.diag(poles), jnp.ones(2), p[2:], dt=dt)

    def fitted(scale: Any, values: Any) -> tuple[Any, tl.Result]:
        result = tl.fit(build, np.array([1.5, 12, 1, 1]), tl.Samples(times, scale * values, "impulse", dt=dt))
        return result.params[2:].sum(), result

    curves = [closed_forms.responses(build(truth), times)[0].ravel() for truth in truths]
    program = on_device(jax.vmap(jax.grad(fitted, has_aux=True), (None, 0)))
    slopes, results = program(1.0, np.array([*curves, np.nan * times]))
    statuses = [status.code for status in (tl.Status.CONVERGED, tl.Status.CONVERGED, tl.Status.FAILED)]
    return [
        Answer("parameters", results.params[:-1], truths, SAME_FORMULA),
        Answer("their derivative", slopes[:-1], truths[:, 2:].sum(axis=1), SAME_FORMULA),
        Answer("statuses, with a NaN", [status.code for status in results.status], statuses, 0),
    ]


def simulations(dt: float | None) -> list[Answer]:
    """`impulse`, `step` and `simulate` at 2049 times, and the gradient of a sum of all their values."""
    system, times, dampings = model(FEW_STATES, dt), SAMPLE_TIME * np.arange(2049), np.array([-0.4, 1.0])

    def simulated(p: Any) -> tuple[Any, list[Any]]:
        moved = damped(system, p)
        ramp = tl.simulate(moved, times, np.c_[times, 0 * times])
        values = [tl.impulse(moved, times), tl.step(moved, times), ramp]
        return sum(y.sum() for y in values), values

    def exact(p: float) -> list[np.ndarray]:
        impulse, step, ramp = closed_forms.responses(damped(system, p), times)
        return [impulse, step, ramp[:, :, 0]]

    slopes, found = on_device(jax.vmap(jax.grad(simulated, has_aux=True)))(dampings)
    impulses, steps, ramps = map(np.array, zip(*map(exact, dampings), strict=True))
    exact_slopes = [closed_forms.slope(lambda p: sum(y.sum() for y in exact(p)), p) for p in dampings]
    return [
        Answer("impulse", found[0], impulses, SAME_FORMULA),
        Answer("step", found[1], steps, SAME_FORMULA),
        Answer("simulate", found[2], ramps, SAME_FORMULA),
        Answer("their gradient", slopes, exact_slopes, SAME_SOLUTION),
    ]


# Ordinary calls


def _ordinary_calls(fom: tl.LTI, call: Callable[[], list[tl.Result]]) -> list[Answer]:
    """The answers of `call` as it is, and with the default device chosen, so that its programs run there."""
    usual = call()
    with jax.default_device(jax.devices()[0]):
        chosen = call()
    errors = [result.error for result in usual + chosen]
    exact = [closed_forms.error(fom, result.rom, result.horizon) for result in usual + chosen]
    return [
        Answer("error of the model returned", errors, exact, SAME_FORMULA),
        Answer("the same on a chosen device", errors[len(usual) :], errors[: len(usual)], SAME_SOLUTION),
    ]


def reduce(dt: float | None) -> list[Answer]:
    """An ordinary `reduce`."""
    fom = model(FEW_STATES, dt)
    return _ordinary_calls(fom, lambda: [_reduced(fom)])


def batch(dt: float | None) -> list[Answer]:
    """A `batch` of TL-IRKA."""
    fom, horizons = model(FEW_STATES, dt), [HORIZON, 2 * HORIZON, 3 * HORIZON]
    return _ordinary_calls(fom, lambda: tl.batch(tl.tl_irka, fom=fom, order=2, horizon=horizons))


def _reduce_with_cache(folder: str, dt: float | None) -> tuple[float, set[tuple[str, int]]]:
    """The error of `reduce` on the default device, and the name and identity of each file in the cache."""
    os.environ["TLMOR_CACHE"] = folder
    with jax.default_device(jax.devices()[0]):
        error = _reduced(model(FEW_STATES, dt)).error
    return error, {(path.name, path.stat().st_ino) for path in Path(folder).iterdir()}


def disk_cache(dt: float | None) -> list[Answer]:
    """A second process must load the first one's programs. One that it compiled would be a new file."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            with workers(jax.config.values["jax_platforms"]) as process:
                runs.append(process.submit(_reduce_with_cache, folder, dt).result())
    (first_error, stored), (second_error, afterwards) = runs
    return [
        Answer("a second process compiles nothing", bool(stored) and afterwards == stored, True, 0),
        Answer("its error", second_error, first_error, SAME_FORMULA),
    ]


Check = Callable[[float | None], list[Answer]]

IN_BOTH_TIME_BASES = (
    preconditioned_descent,
    optax_gradient,
    tl_irka_gradient,
    tl_irka,
    optax_descent,
    fit,
    cost,
    tl_bt,
    simulations,
    reduce,
    reduce_gradient,
    sparse_gradient,
    batch,
)

CHECKS: list[tuple[Check, float | None]] = [
    (disk_cache, None),
    *((check, dt) for check in IN_BOTH_TIME_BASES for dt in (None, SAMPLE_TIME)),
    (large_nan, None),
]
"""Each check with its sample time. The slowest come first, so that the workers end together."""
