"""`reduce` on sampled responses, beside the ERA of python-control and of pyMOR, and SciPy's `curve_fit`.

    TLMOR_DATA=... python benchmarks/samples.py [curves] [lengths]

With no argument it runs both. Keep the machine idle. Every method gets the same number of states, and a free
constant for a step. `relative_error` judges them all on the samples as given, and uses none of the library.

- `reduce` runs with `stable=True`. The peers' models count whether they are stable or not.
- ERA needs an even grid. Uneven samples are interpolated to one by PCHIP, with as many points as give a
  square Hankel matrix of `HANKEL_SIZE`. The grid starts at the first sample, and a step is differenced. The
  model is read between its steps through the powers of its poles. ERA takes no weights, and no even grid
  resolves many decades. pyMOR pads the record with zeros by default, so it runs both with and without that.
- `curve_fit` gets the weights, and runs Levenberg-Marquardt on differences, which is its default. It fits a
  sum of decaying exponentials to a step, and of damped waves to an impulse, with a residue of rank one for
  each. It has one start, from `first_poles` and linear least squares. After `PATIENCE` it is stopped, and
  its best point counts.

The times are warm: `reduce` and ERA are timed on their second call, which leaves out compiling and imports.
"""

import contextlib
import functools
import json
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.optimize
from common import print_header, print_machine, print_row
from worker import peak_bytes

import tlmor_jax as tl

HANKEL_SIZE = 1000
"""The rows of ERA's matrix for interpolated samples. Its SVD then takes about a second."""

PATIENCE = 60.0
"""The seconds that `curve_fit` is given for each curve."""

LENGTHS = 10**4, 10**5, 10**6


class Curve(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # time × output × input
    kind: str
    rule: str = "linear"
    dt: float | None = None

    @property
    def weights(self) -> np.ndarray:
        """The trapezoidal rule in t or in ln t. A discrete impulse response has 1 for each sample after D."""
        if self.dt:
            return np.sign(self.times)
        axis = np.log(self.times) if self.rule == "log" else self.times
        return np.convolve(np.diff(axis), [0.5, 0.5])


Fit = Callable[[], np.ndarray]
"""A fitted model, as a function that gives its values at the curve's times. That call is not timed."""


def relative_error(curve: Curve, values: np.ndarray) -> float:
    root = np.sqrt(curve.weights)[:, None, None]
    return np.linalg.norm(root * (curve.values - values)) / np.linalg.norm(root * curve.values)


# The public curves


def file(name: str) -> Path:
    if not (path := Path(os.environ.get("TLMOR_DATA", ""), "samples", name)).is_file():
        sys.exit(f"Set TLMOR_DATA to a folder with {name} in samples/.")
    return path


def one_step(times: np.ndarray, values: np.ndarray, rule: str) -> Curve:
    return Curve(np.array(times), np.reshape(values, (-1, 1, 1)), "step", rule)


def in_like_units(times: np.ndarray, values: np.ndarray) -> Curve:
    """An impulse response of forces and moments, with each diagonal channel scaled to the norm 1."""
    norms = np.linalg.norm(values, axis=0).diagonal()
    return Curve(times, values / np.sqrt(np.outer(norms, norms)), "impulse")


def data_sheet(part: str) -> Curve:
    entry = json.loads(file("zth.json").read_text())[f"{part}.switch"]
    return one_step(entry["t"], entry["zth"], "log")


def mosfet() -> Curve:
    """The change in voltage from 0.5 ms on, when the switching spike is over."""
    table = np.loadtxt(file("MOSFET_tim.txt"), skiprows=2)
    table = table[table[:, 0] >= 5e-4]
    return one_step(table[:, 0], table[:, 1] - table[0, 1], "log")


def polymer() -> Curve:
    table = np.genfromtxt(file("time_user_master.csv"), delimiter=",", skip_header=2)
    return one_step(table[:, 0], table[:, 1], "log")


def climate() -> Curve:
    table = np.genfromtxt(file("delta_tas_abrupt-4xCO2_cmip6.csv"), delimiter=",", names=True)
    return one_step(table["Year"], table["CESM2"], "linear")


def phone() -> Curve:
    """The warming of 7 points by 6 heat sources."""
    times, kelvin = np.hsplit(np.genfromtxt(file("LTIROM.csv"), delimiter=",", skip_header=1), [1])
    return Curve(times.ravel(), (kelvin - kelvin[0]).reshape(len(times), 7, 6), "step")


def buoy() -> Curve:
    """A zone for each motion, whose rows have the time, then an added mass and a response for each force."""
    zones = [np.loadtxt(zone.splitlines()[1:]) for zone in file("IRF.tec").read_text().split("Zone")[1:]]
    values, kept = np.stack([zone[:, 2::2] for zone in zones], axis=2), [0, 2, 4]  # surge, heave and pitch
    return in_like_units(zones[0][:, 0], values[:, kept][:, :, kept])


def platform() -> Curve:
    with np.load(file("umaine.npz")) as arrays:
        return in_like_units(arrays["times"], arrays["values"])


def ears() -> Curve:
    """Both ears, for a sound from 30°."""
    with np.load(file("kemar.npz")) as arrays:
        values, dt = arrays["values"][:, :, arrays["azimuths"] == 30], 1 / 44_100
    return Curve(dt * np.arange(len(values)), values, "impulse", dt=dt)


CASES = (
    ("Zth of an IGBT", functools.partial(data_sheet, "Infineon_FF200R12KE3"), 4),
    ("Zth of a SiC switch", functools.partial(data_sheet, "CREE_C3M0065100J"), 5),
    ("MOSFET", mosfet, 6),
    ("polymer", polymer, 16),
    ("climate", climate, 2),
    ("phone", phone, 12),
    ("buoy", buoy, 10),
    ("platform", platform, 24),
    ("ears", ears, 20),
    ("ears", ears, 40),
)
"""Each curve, with a reduced order."""


# The methods


def summed(A: np.ndarray, B: np.ndarray, C: np.ndarray, terms: Callable) -> np.ndarray:
    """Σ residue · term over the poles of a model. `terms` maps the poles to an array of time × pole."""
    poles, X = np.linalg.eig(A)
    return np.einsum("kr,pr,rm->kpm", terms(poles + 0j), C @ X, np.linalg.solve(X, B)).real


def ours(curve: Curve, order: int) -> Fit:
    t = curve.times[:, None]
    samples = tl.Samples(curve.times, curve.values, curve.kind, weights=curve.rule, baseline=0, dt=curve.dt)
    rom = tl.reduce(samples, order, stable=True).rom
    response = functools.partial(summed, rom.A, rom.B, rom.C)
    if curve.dt:
        return lambda: response(lambda z: z ** np.maximum(np.round(t / curve.dt) - 1, 0))
    if curve.kind == "step":
        return lambda: rom.D + response(lambda s: np.expm1(s * t) / s)
    return lambda: response(lambda s: np.exp(s * t))


def era(realise: Callable, curve: Curve, order: int) -> Fit:
    """`realise` maps the Markov parameters C B, C A B, … and the order to A, B and C."""
    times, values = curve.times[bool(curve.dt) :], curve.values[bool(curve.dt) :]
    if not np.allclose(np.diff(times), times[1] - times[0], rtol=1e-3, atol=0):
        even = np.linspace(times[0], times[-1], 2 * HANKEL_SIZE // max(values.shape[1:]) + 1)
        values = scipy.interpolate.PchipInterpolator(times, values)(even)
    k = np.maximum(curve.times[:, None] - times[0], 0) / (times[-1] - times[0]) * (len(values) - 1)
    if curve.kind == "impulse":
        model = realise(values, order)
        return lambda: summed(*model, lambda z: z**k)
    model = realise(np.diff(values, axis=0), order)
    return lambda: values[0] + summed(*model, lambda z: (1 - z**k) / (1 - z))


def by_control(markov: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
    import control

    with_feedthrough, blocks = np.insert(markov, 0, 0, axis=0).transpose(1, 2, 0), len(markov) // 2
    model, _ = control.eigensys_realization(with_feedthrough, order, m=blocks, n=blocks)
    return model.A, model.B, model.C


def by_pymor(markov: np.ndarray, order: int, padded: bool = True) -> tuple[np.ndarray, ...]:
    from pymor.core.logger import set_log_levels
    from pymor.reductors.era import ERAReductor

    set_log_levels({"pymor": "ERROR"})
    odd = markov if padded or len(markov) % 2 else markov[:-1]  # a square Hankel matrix takes 2s − 1
    return ERAReductor(odd, sampling_time=1, force_stability=padded).reduce(order).to_matrices()[:3]


def first_poles(curve: Curve, order: int) -> np.ndarray:
    """Each pole as ln(rate of decay) + i · angular frequency, with one of each complex pair.

    For a step, the time constants are spread geometrically over the record. For an impulse, each wave stands
    for an equal share of the energy's spectrum, and decays with the mean time of the energy.
    """
    t = curve.times
    if curve.kind == "step":
        return -np.log(np.geomspace(t[t > 0][0], t[-1], 2 * order + 1)[1::2])
    padded = 8 * len(t)  # so that no two waves get the same frequency
    spectrum = np.cumsum((abs(np.fft.rfft(curve.values, padded, axis=0)) ** 2).sum(axis=(1, 2)))
    shares = np.arange(1, order, 2) / order
    frequencies = np.interp(shares, spectrum / spectrum[-1], np.fft.rfftfreq(padded, t[1] - t[0]))
    return -np.log(np.average(t, weights=(curve.values**2).sum(axis=(1, 2)))) + 2j * np.pi * frequencies


class Waves:
    """Re Σ cᵢ bᵢᵀ exp(λᵢ t), plus a constant for a step, as a function of a flat vector of real numbers."""

    def __init__(self, curve: Curve, order: int) -> None:
        self.curve, poles = curve, first_poles(curve, order)
        _, outputs, inputs = curve.values.shape
        terms = self.terms(poles)
        residues, _ = self.linear_fit(terms[:, :, None], curve.values.reshape(len(terms), -1, 1))
        b = np.linalg.svd(residues.reshape(-1, outputs, inputs))[2][:, 0] if inputs > 1 else np.ones((1, 1))
        c, constant = self.linear_fit(terms[:, :, None] * b, curve.values)
        parts = poles, b.ravel() if inputs > 1 else [], c.ravel(), constant.ravel()
        self.cuts, self.dtype = np.cumsum([len(part) for part in parts[:-1]]), poles.dtype
        self.start = np.concatenate(parts).view(float)

    def terms(self, poles: np.ndarray) -> np.ndarray:
        rates = -np.exp(poles.real) + (1j * poles.imag if np.iscomplexobj(poles) else 0)
        return np.exp(np.outer(self.curve.times, rates))

    def linear_fit(self, terms: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best c, and a step's constant, for terms of time × pole × input and values like the curve's."""
        times, count, inputs = terms.shape
        step, root = self.curve.kind == "step", np.sqrt(self.curve.weights)[:, None, None]
        rest = np.broadcast_to(np.eye(inputs), (times, inputs, inputs)) if step else -terms.imag
        columns = np.concatenate([terms.real, rest], axis=1)
        x = np.linalg.lstsq(*(np.vstack((root * M).swapaxes(1, 2)) for M in (columns, values)))[0]
        return (x[:count], x[count:].T) if step else (x[:count] + 1j * x[count:], np.empty(0))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        poles, b, c, constant = np.split(x.view(self.dtype), self.cuts)
        residues = c.reshape(len(poles), -1, 1) * (b.reshape(len(poles), 1, -1) if len(b) else 1)
        values = (self.terms(poles) @ residues.reshape(len(poles), -1)).real
        return (values + (constant if len(constant) else 0)).reshape(self.curve.values.shape)


def by_curve_fit(curve: Curve, order: int) -> Fit:
    waves, deadline = Waves(curve, order), time.perf_counter() + PATIENCE
    root = np.sqrt(curve.weights)[:, None, None]
    wanted, best, least = (root * curve.values).ravel(), waves.start, np.inf

    def weighted(_: None, *x: float) -> np.ndarray:
        nonlocal best, least
        if time.perf_counter() > deadline:
            raise TimeoutError
        values = (root * waves(np.array(x))).ravel()
        if (distance := np.linalg.norm(values - wanted)) < least:
            best, least = np.array(x), distance
        return values

    with contextlib.suppress(TimeoutError):
        scipy.optimize.curve_fit(weighted, None, wanted, waves.start, maxfev=10**9)
    return lambda: waves(best)


METHODS = {
    "`reduce`": ours,
    "control's ERA": functools.partial(era, by_control),
    "pyMOR's ERA": functools.partial(era, by_pymor),
    "pyMOR's, unpadded": functools.partial(era, functools.partial(by_pymor, padded=False)),
    "`curve_fit`": by_curve_fit,
}


# The tables


class Run(NamedTuple):
    error: str
    seconds: float  # NaN if it failed


def run(method: Callable[[Curve, int], Fit], curve: Curve, order: int) -> Run:
    try:
        with warnings.catch_warnings(action="ignore"):
            for _ in range(1 if method is by_curve_fit else 2):
                start = time.perf_counter()
                fit = method(curve, order)
                seconds = time.perf_counter() - start
            error = relative_error(curve, fit())
    except (ValueError, RuntimeError, AssertionError) as failure:
        print(repr(failure), file=sys.stderr)
        return Run("fails", np.nan)
    stopped = method is by_curve_fit and seconds > PATIENCE
    return Run(f"{error:.3e}" + "*" * stopped, seconds) if np.isfinite(error) else Run("fails", np.nan)


def ratio(value: float, unit: float) -> str:
    return f"{value / unit:.3g}" if np.isfinite(value / unit) else "-"


def curves() -> None:
    title = f"Relative errors, and warm times over that of control's ERA. * was stopped after {PATIENCE:g} s"
    print_header(title, "curve", "order", *METHODS, *(f"time of {name}" for name in METHODS))
    for name, read, order in CASES:
        runs = {label: run(method, read(), order) for label, method in METHODS.items()}
        times = [ratio(found.seconds, runs["control's ERA"].seconds) for found in runs.values()]
        print_row([name, order, *(found.error for found in runs.values()), *times])


def long_run(method: Callable[[Curve, int], Fit], length: int) -> tuple[Run, int]:
    """A run on noisy samples of four time constants, and the peak memory of this new process."""
    times = np.geomspace(1e-4, 10, length)
    values = sum(-R * np.expm1(-times / tau) for R, tau in [(0.1, 0.002), (0.2, 0.03), (0.3, 0.2), (0.4, 2)])
    curve = one_step(times, values + np.random.default_rng(0).normal(0, 0.01, length), "log")
    with tempfile.TemporaryDirectory() as os.environ["TLMOR_CACHE"]:  # so that every length compiles alike
        return run(method, curve, 4), peak_bytes()


def lengths() -> None:
    columns = "error", "time over the first row's", "peak memory over the first row's"
    title = "A made-up curve at order 4, each run in its own process. The times of `reduce` are warm"
    beside = "error of `curve_fit`", "time over `curve_fit`'s", "peak memory over `curve_fit`'s"
    print_header(title, "samples", *columns, *beside)
    first = None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for length in LENGTHS:
            (mine, peak), (peer, peer_peak) = pool.map(long_run, [ours, by_curve_fit], [length] * 2)
            first = first or (mine.seconds, peak)
            growth = ratio(mine.seconds, first[0]), ratio(peak, first[1])
            against = ratio(mine.seconds, peer.seconds), ratio(peak, peer_peak)
            print_row([length, mine.error, *growth, peer.error, *against])


def main() -> None:
    tables = {"curves": curves, "lengths": lengths}
    if unknown := set(sys.argv[1:]) - set(tables):
        sys.exit(f"There is no table {unknown.pop()}. Choose from {', '.join(tables)}.")
    print_machine()
    for name in sys.argv[1:] or tables:
        tables[name]()


if __name__ == "__main__":
    main()
