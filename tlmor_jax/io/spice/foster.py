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


class NotRC(ValueError):
    """No chain of positive resistors and capacitors has this impedance. The message says why."""


def foster_chain(model: Dense, D: float, tol: float = MAX_CHAIN_ERROR) -> list[Branch]:
    """The branches in series whose impedance is C (sI − A)⁻¹B + D to the relative `tol`, from the pin on.

    Raises:
        NotRC: If there are no such branches.
    """
    if D < 0:
        raise NotRC(f"its D, the resistance in series, is {D:.3g}")
    if not model.order:
        if not D:
            raise NotRC("it is zero")
        return [Branch(D, 0.0)]
    if has_zero_eigenvalue(model.A):
        raise NotRC("it has a pole at 0, so that no steady current can flow through it")
    try:
        poles, residues = _partial_fractions(model)
    except np.linalg.LinAlgError:
        raise NotRC("it has a double pole") from None
    if not (poles.real < 0).all():
        raise NotRC("it has a pole that does not decay")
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
    if not (abs(poles.imag) <= REPEATED_POLE_TOLERANCE * rates)[kept].all():
        raise NotRC("it has complex poles")
    if not (chain and all(branch.R > 0 for branch in chain)):
        raise NotRC("one of its terms R / (1 + sτ) has a negative R" if chain else "it is zero")
    if not _reproduces(chain, model, D, np.append(sweep_frequencies(slowest, fastest), 0), tol):
        raise NotRC("it has a double pole, or rounding in its basis hides its terms R / (1 + sτ)")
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


def _reproduces(chain: list[Branch], model: Dense, D: float, frequencies: np.ndarray, tol: float) -> bool:
    """Whether the chain's impedance is the model's transfer function at each of these complex frequencies."""
    R, tau = np.transpose(chain)
    for s in frequencies:
        expected = (model.C @ resolvent(model.A, s) @ model.B).item() + D
        if not abs((R / (1 + s * tau)).sum() - expected) <= tol * abs(expected):
            return False
    return True


def draw_chain(netlist: Netlist, chain: list[Branch], pin: str) -> None:
    """Add the branches to `netlist`, in series from `pin` to the reference."""
    netlist.comment("A Foster chain. Its inner nodes have no physical meaning.")
    netlist.comment("As a thermal model it is right only with ref at a fixed temperature.")
    netlist.comment("Do not put a heat sink at ref: a Cauer ladder is needed for that.")
    nodes = [pin, *numbered("n", len(chain) - 1), REFERENCE]
    for branch, *ends in zip(chain, nodes, nodes[1:], strict=False):
        netlist.add("R", *ends, value=branch.R)
        if branch.tau:
            netlist.add("C", *ends, value=branch.tau / branch.R)
