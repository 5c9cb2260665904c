"""The Foster chain of a one-port RC model: Z(s) = D + Σ Rₖ / (1 + s τₖ), with each Rₖ and τₖ positive."""

from typing import NamedTuple

import numpy as np

from tlmor_jax.io.spice.netlist import REFERENCE, Netlist, numbered
from tlmor_jax.io.spice.sweep import resolvent, sweep_frequencies
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.linalg.scaling import has_zero_eigenvalue

REPEATED_POLE_TOLERANCE = 1e-8
"""The relative distance below which computed poles count as one repeated pole, which needs one branch."""

MIN_BRANCH_FRACTION = 1e-10
"""A branch that never makes up this fraction of the impedance is left out. As a near short circuit it would
cost SPICE's nodal equations more digits than it adds."""

MAX_SIGNAL_RATE = 1e12
"""The highest frequency of a circuit's signals, in rad/s. A series resistor that dominates there is kept, as
a slow pole, such as a capacitor's leakage, says nothing of the frequencies at which the model is used."""

MAX_CHAIN_ERROR = 1e-7
"""The relative error that a chain may have against direct solves, well inside SPICE's own 1e-3."""

FREQUENCY_MARGIN = 1e3
"""The factor by which the checked frequencies reach beyond the slowest and the fastest pole."""


class Branch(NamedTuple):
    """A resistor R with a capacitor τ / R across it, or with none if τ is 0."""

    R: float
    tau: float


def foster_chain(model: Dense, D: float) -> list[Branch] | None:
    """The branches in series whose impedance is C (sI − A)⁻¹B + D, from the pin on.

    Returns None if no chain of positive resistors and capacitors has that impedance.
    """
    if not model.order:
        return [Branch(D, 0.0)] if D > 0 else None
    if D < 0 or has_zero_eigenvalue(model.A):
        return None
    try:
        poles, residues = _partial_fractions(model)
    except np.linalg.LinAlgError:  # a defective pole
        return None
    if not (poles.real < 0).all():
        return None
    rates = abs(poles)
    slowest, fastest = rates.min() / FREQUENCY_MARGIN, rates.max() * FREQUENCY_MARGIN

    def impedance(s: np.ndarray) -> np.ndarray:
        return abs(D + (residues / (s[:, None] - poles)).sum(axis=1))

    # A branch has its largest fraction of an RC impedance near its own rate, and D at the highest frequency.
    R = residues / -poles.real
    kept = abs(R) > MIN_BRANCH_FRACTION * impedance(rates)
    chain = [Branch(*branch) for branch in zip(R.real[kept], -1 / poles.real[kept], strict=True)]
    past_poles, at_signals = impedance(np.array([fastest, MAX_SIGNAL_RATE]))
    if MIN_BRANCH_FRACTION * past_poles < D or at_signals < 2 * D:
        chain.append(Branch(D, 0.0))
    has_real_poles = (abs(poles.imag) <= REPEATED_POLE_TOLERANCE * rates)[kept].all()
    if not (chain and has_real_poles and all(branch.R > 0 for branch in chain)):
        return None
    if not _reproduces(chain, model, D, np.append(sweep_frequencies(slowest, fastest), 0)):
        return None
    # Nodal equations lose the digits of a high impedance that lies between a low one and the reference.
    return sorted(chain, key=lambda branch: -branch.R / np.sqrt(branch.tau or 1 / fastest))


def _partial_fractions(model: Dense) -> tuple[np.ndarray, np.ndarray]:
    """The distinct poles of a model with one input and one output, and their residues."""
    order = np.argsort(-abs(model.A.diagonal()))  # with fast states first, QR keeps the slow poles' digits
    poles, V = np.linalg.eig(model.A[np.ix_(order, order)])
    residues = (model.C[0, order] @ V) * np.linalg.solve(V, model.B[order, 0])
    rising = np.argsort(poles)
    poles, residues = poles[rising], residues[rising]
    # Each run of nearly equal poles becomes one pole, with the sum of their residues.
    starts = np.flatnonzero(np.append(True, abs(np.diff(poles)) > REPEATED_POLE_TOLERANCE * abs(poles[1:])))
    return poles[starts], np.add.reduceat(residues, starts)


def _reproduces(chain: list[Branch], model: Dense, D: float, frequencies: np.ndarray) -> bool:
    """Whether the chain's impedance is the model's transfer function at each of these complex frequencies."""
    R, tau = np.transpose(chain)
    for s in frequencies:
        expected = (model.C @ resolvent(model.A, s) @ model.B).item() + D
        if not abs((R / (1 + s * tau)).sum() - expected) <= MAX_CHAIN_ERROR * abs(expected):
            return False
    return True


def draw_chain(netlist: Netlist, chain: list[Branch], pin: str) -> None:
    """Add the branches to `netlist`, in series from `pin` to the reference."""
    netlist.comment("A Foster chain. Its inner nodes have no physical meaning.")
    nodes = [pin, *numbered("n", len(chain) - 1), REFERENCE]
    for branch, *ends in zip(chain, nodes, nodes[1:], strict=False):
        netlist.add("R", *ends, value=branch.R)
        if branch.tau:
            netlist.add("C", *ends, value=branch.tau / branch.R)
