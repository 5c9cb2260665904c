"""From the user's argument `structure` to a `Structure`, and the requests that no structure can meet."""

from tlmor_jax.models.descriptor import finite_order, polynomial_part
from tlmor_jax.models.descriptor.storage import why_not_storage
from tlmor_jax.models.lti import LTI
from tlmor_jax.models.weighting import Weights
from tlmor_jax.problem.request import Request
from tlmor_jax.runtime.settings import is_traced
from tlmor_jax.structures.interface import Structure
from tlmor_jax.structures.passive import Passive
from tlmor_jax.structures.rc import RC
from tlmor_jax.structures.second_order import SecondOrder
from tlmor_jax.structures.size import require_size

STRUCTURES: tuple[type[Structure], ...] = Passive, SecondOrder, RC


def structure_named(name: object) -> type[Structure]:
    """The structure that the user's argument `structure` names."""
    for kind in STRUCTURES:
        if isinstance(name, str) and kind.name == name:
            return kind
    names = ", ".join(f'"{kind.name}"' for kind in STRUCTURES)
    raise ValueError(f"structure must be None or one of {names}, but it is {name!r}.")


def structure_for(request: Request, weights: Weights, *, dc_gain: bool, x0: bool) -> type[Structure]:
    """The structure that `request` names. Raises a ValueError if the request cannot be met with it.

    `dc_gain` and `x0` say whether the user has set those options of `reduce`, which no structure supports.
    """
    kind = structure_named(request.structure)
    fom = request.fom
    asked = f'structure="{request.structure}"'
    if dc_gain or x0:
        option = "dc_gain" if dc_gain else "x0"
        raise ValueError(f"{option} does not go with {asked}. Leave one of them out.")
    if request.traced_arguments() or is_traced(weights):
        raise ValueError(f"reduce with {asked} cannot be traced by jit, grad or vmap. fit can, on Samples.")
    if kind.pairs_ports and not weights.keep_symmetry:
        raise ValueError(
            f"These weights would break {asked}, which pairs each input with an output. Give the same "
            "numbers for input_weights and output_weights, or leave out the weights or the structure."
        )
    if fom.dt:
        raise ValueError(
            f"{asked} is for continuous time, but fom is in discrete time, with dt = {fom.dt:g}."
        )
    if request.order < kind.states_per_mode or (request.tol is None and request.order % kind.states_per_mode):
        raise ValueError(
            f"{asked} needs an even order, as each mass has two states, but order is {request.order}."
        )
    require_size(kind, request, request.order if request.tol is None else kind.states_per_mode)
    kind.check(fom, request.criterion)
    if isinstance(fom, LTI) and len(polynomial_part(fom)) > 1:
        _check_improper(kind, fom)
    return kind


def _check_improper(kind: type[Structure], fom: LTI) -> None:
    """Refuse an improper model if the structure has no term in s, or if the model is nothing else."""
    if not finite_order(fom):
        raise ValueError(
            "fom is improper and has no finite pole, so there are no dynamics to give a structure to. "
            "Use it as it is."
        )
    if kind is not Passive:
        remedy = "Leave" if why_not_storage(polynomial_part(fom)) else 'Pass structure="passive", or leave'
        raise ValueError(
            f'fom is improper: its transfer function grows with s, which structure="{kind.name}" does not '
            f"allow. {remedy} the structure out, to keep that part."
        )
