"""What passive models and RC networks share: a port for each input, and limits on the phase.

The energy that a model takes in on [0, T] from the input exp(−iωt) u is proportional to Re uᴴ Φ u, with

    Φ = D + ∫₀ᵀ (1 − t/T) exp(iωt) h(t) dt.

So for a passive model the Hermitian part of Φ is positive semi-definite. For an RC network, whose h is
positive and falls, so is the Hermitian part of −iΦ. Both still hold with exp(−σt) as a further factor.
"""

import numpy as np

from tlmor_jax.kernel.criterion import Criterion
from tlmor_jax.models.full_model import FullModel
from tlmor_jax.responses.interface import ModelResponse
from tlmor_jax.structures.interface import Free, Structure

PHASE_VIOLATION_ERROR = 0.01
"""A response clearly lacks a structure if every model with the structure has about this relative error."""

PHASE_TEST_FREQUENCIES = 24
"""The number of frequencies at which Φ is tested over the range of the poles, beside the poles' own."""


def require_ports(structure: type[Structure], fom: FullModel) -> None:
    """Refuse a full model whose inputs and outputs do not pair up."""
    if fom.inputs != fom.outputs:
        raise ValueError(
            f'structure="{structure.name}" needs as many outputs as inputs, such as a voltage for each '
            f"current, but fom has {fom.inputs} inputs and {fom.outputs} outputs."
        )


def hermitian_part(M: np.ndarray) -> np.ndarray:
    """(M + Mᴴ) / 2, of a matrix or of a stack of them."""
    return (M + M.conj().mT) / 2


def semidefinite_root(M: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """The symmetric root of the symmetric matrix nearest to M that has no eigenvalue below `floor`."""
    values, vectors = np.linalg.eigh(hermitian_part(M))
    return vectors * np.maximum(values, floor) ** 0.5 @ vectors.T


def strongest_direction(residue: np.ndarray) -> np.ndarray:
    """The vector g for which g gᴴ is closest to `residue`.

    If the Hermitian part of `residue` has no clearly positive eigenvalue, g is short but not zero.
    """
    values, vectors = np.linalg.eigh(hermitian_part(residue))
    return vectors[:, -1] * max(values[-1], 1e-3 * abs(residue).max()) ** 0.5


def is_out_of_phase(response: ModelResponse, criterion: Criterion, free: Free, rotation: complex) -> bool:
    """Whether the Hermitian part of `rotation` · Φ has a clearly negative eigenvalue at some frequency.

    The frequencies cover the range of the poles of `free`. The response has a horizon of 1.
    """
    poles = np.linalg.eigvals(free.model.A)
    spread = np.geomspace(1, 4 * max(abs(poles).max(), 1), PHASE_TEST_FREQUENCIES)
    s = np.r_[0, 1j * abs(poles.imag), 1j * spread, (1j - 0.25) * spread]
    moment, slope = response.moments(s, slopes=True)
    Phi = moment - slope  # ∫ (1 − t) exp(st) times the response
    window_norm = (1 - 2 * s.real) ** -0.5  # about the most that Φ changes for an error of norm 1
    if criterion.is_integral:  # integrate by parts, as the response is a step response
        Phi = moment - s[:, None, None] * Phi
        window_norm = window_norm * (1 + abs(s))
    else:
        Phi = Phi + free.D
    shortfall = -np.linalg.eigvalsh(hermitian_part(rotation * Phi))[:, 0] / window_norm
    return bool(shortfall.max() > (PHASE_VIOLATION_ERROR + 2 * response.uncertainty.size) * response.norm)
