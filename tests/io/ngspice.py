"""Subcircuits on a test bench in a real ngspice."""

import re
import shutil
import subprocess

import numpy as np
import pytest

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")


def run(folder, library, cards):
    """The vectors of the one analysis among `cards`, by name. Any complaint of ngspice is a failure."""
    (folder / "library.cir").write_text(library, encoding="ascii")
    (folder / "bench.cir").write_text("\n".join(["bench", ".include library.cir", *cards, ".end", ""]))
    command = ["ngspice", "-n", "-b", "-r", "bench.raw", "bench.cir"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=20)
    log = done.stdout + done.stderr
    assert not done.returncode and not re.search("(?i)error|warning|singular|gmin|too small", log), log
    head, _, data = (folder / "bench.raw").read_bytes().partition(b"Binary:\n")
    names = re.findall(r"^\t\d+\t(\S+)", head.decode(), re.MULTILINE)
    values = np.frombuffer(data, complex if b"Flags: complex" in head else float)
    return dict(zip(names, values.reshape(-1, len(names)).T, strict=True))


def measure(folder, library, shape, ports, source, analysis, floating=False):
    """The times or frequencies of an analysis, and the outputs for `source` at each input, as (N, p, m).

    Each input has an instance of the subcircuit `rom` to itself. A floating reference sits on a resistor, at
    2 V and with a signal of its own.
    """
    p, m = shape
    cards = [analysis]
    for j in range(m):
        ref = f"r{j}" if floating else "0"
        inputs, outputs = [f"i{j}_{k}" for k in range(m)], [f"o{j}_{k}" for k in range(p)]
        cards.append(f"X{j} {' '.join(inputs + outputs * (ports == 'signal'))} {ref} rom")
        if floating:
            cards += [f"Vlift{j} l{j} 0 dc 2 ac 0.5", f"Rlift{j} l{j} {ref} 50"]
        for k, pin in enumerate(inputs):
            element = f"I{pin} {ref} {pin}" if ports == "impedance" else f"V{pin} {pin} {ref}"
            cards.append(f"{element} dc 0 {source if k == j else ''}")
    vectors = run(folder, library, cards)

    def output(k, j):
        if ports == "admittance":
            return -vectors[f"i(vi{j}_{k})"]
        return vectors[f"v({'o' if ports == 'signal' else 'i'}{j}_{k})"] - vectors.get(f"v(r{j})", 0)

    outputs = [[output(k, j) for j in range(m)] for k in range(p)]
    return next(iter(vectors.values())).real, np.moveaxis(outputs, -1, 0)


def frequency_response(folder, library, shape, ports, rates, floating=False):
    """Points s = iω over this range of rates, and the circuit's transfer function there."""
    low, high = (float(rate) / (2 * np.pi) for rate in rates)
    hertz, values = measure(folder, library, shape, ports, "ac 1", f".ac dec 3 {low} {high}", floating)
    return 2j * np.pi * hertz, values


def step_response(folder, library, shape, ports, horizon, floating=False, uic=False):
    """Times up to `horizon` and the circuit's step response, from its operating point or with `uic`."""
    rise = 1e-6 * horizon
    analysis = f".tran {horizon / 1000} {horizon} {'uic' * uic}"
    times, values = measure(folder, library, shape, ports, f"pwl(0 0 {rise} 1)", analysis, floating)
    return times[times > 10 * rise] - rise / 2, values[times > 10 * rise]
