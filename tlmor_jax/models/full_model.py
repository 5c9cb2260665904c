"""What the user gives for the full model: matrices or samples, with the horizon and the match that suit it."""

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.criterion import IMPULSE, Criterion, as_criterion
from tlmor_jax.models.exchange import as_lti
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.samples import Samples, weights_until
from tlmor_jax.runtime.arguments import as_traceable_horizon
from tlmor_jax.runtime.settings import is_traced

FullModel = LTI | Samples

PRINTED = 1e-6
"""A horizon this little past the last time is that time, as a file or a printout rounds it."""


def as_full_model(fom: object, name: str = "fom") -> FullModel:
    """`fom` as it is if it holds samples, or else as a validated `LTI`."""
    return fom if isinstance(fom, Samples) else as_lti(fom, name)


def horizon_for(fom: FullModel, horizon: Matrix | None) -> Matrix:
    """The user's horizon, checked. For samples it is by default their last time, and cannot be later."""
    if not isinstance(fom, Samples):
        if horizon is None:
            raise TypeError("The argument horizon is missing. Only Samples have one of their own.")
        return as_traceable_horizon(horizon)
    horizon = as_traceable_horizon(fom.times[-1] if horizon is None else horizon)
    if is_traced(fom, horizon):
        return horizon
    if horizon > fom.times[-1] * (1 + PRINTED):
        raise ValueError(
            f"horizon is {horizon:g}, past the last sample at {fom.times[-1]:g}. Samples say nothing of later "
            "times. Leave horizon out, or choose a shorter one."
        )
    if not weights_until(fom, horizon).any():
        raise ValueError(f"There are too few samples within the horizon {horizon:g}. Choose a longer one.")
    return horizon


def criterion_for(fom: FullModel, match: str | None) -> Criterion:
    """The criterion that the user's `match` names. By default it is the samples' kind, or else the impulse."""
    if not isinstance(fom, Samples):
        return IMPULSE if match is None else as_criterion(match)
    if match is not None and as_criterion(match).name != fom.kind:
        raise ValueError(f"match is {match!r}, but the samples are of the {fom.kind} response. Leave it out.")
    return as_criterion(fom.kind)
