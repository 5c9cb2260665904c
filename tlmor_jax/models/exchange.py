"""Conversion from and to the models of python-control, SciPy and pyMOR.

Another library's model is recognised by the names of its classes, so converting it imports no library.
"""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from tlmor_jax.kernel.arrays import Matrix
from tlmor_jax.kernel.dense import Dense
from tlmor_jax.models.affine import AffineLTI
from tlmor_jax.models.dense_form import port_hamiltonian_matrices
from tlmor_jax.models.descriptor import finite_part, polynomial_part
from tlmor_jax.models.lti import LTI, checked, is_descriptor
from tlmor_jax.models.samples import Samples
from tlmor_jax.models.transfer_functions import (
    Realization,
    as_model,
    realize_cascade,
    realize_column,
    realize_matrix,
)
from tlmor_jax.models.tuples import from_tuple
from tlmor_jax.runtime.arguments import MAX_DENSE_ORDER
from tlmor_jax.runtime.extras import require


def as_lti(model: object, name: str = "model") -> LTI:
    """`model` as a validated `LTI`. Every function that takes a model calls this.

    Args:
        model: An `LTI`; a tuple or list (A, B, C), (A, B, C, D) or (A, B, C, D, dt); SciPy's tuples
            (num, den) and (zeros, poles, gain), with or without a dt at the end; a python-control
            `StateSpace` or `TransferFunction`; a `scipy.signal.lti` or `dlti`; or a pyMOR `LTIModel`,
            `PHLTIModel` or `SecondOrderModel`. A sample time that is not specified becomes 1.
        name: What to call the model in error messages.

    Raises:
        ValueError: The model is parametric, a constant gain, of none of these types, or a tuple that can be
            read in several ways, such as ([1], [1, -0.5], 0.1). The error gives the call for each way.

    Example:
        >>> import scipy.signal, tlmor_jax as tl
        >>> tl.as_lti(scipy.signal.lti([1], [1, 3, 2]))
        LTI(order=2, inputs=1, outputs=1)
    """
    if isinstance(model, Samples):
        raise ValueError(
            f"{name} holds samples of a response, and this needs a model's matrices. Get a model from the "
            "samples with reduce. Only reduce, minimize, fit, batch, h2_norm, h2_error, cost and the plots "
            "of responses take samples, and only for the full model."
        )
    if isinstance(model, AffineLTI):
        raise ValueError(
            f"{name} is a family of models, and this needs one model. Call it with p, a value for each "
            "parameter, as in family(p)."
        )
    try:
        system = _convert(model)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if system is None:
        length = f" of length {len(model)}" if isinstance(model, tuple | list) else ""
        raise ValueError(
            f"{name} must be an LTI, a tuple (A, B, C[, D[, dt]]), (num, den[, dt]) or "
            "(zeros, poles, gain[, dt]), or a linear model of python-control, scipy.signal or pyMOR, but it "
            f"is a {type(model).__name__}{length}.{_hint_for(model)}"
        )
    return system


def _hint_for(given: object) -> str:
    """Advice to end an error with, if the user gave a path or a result in place of a model."""
    hint = ""
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        hint += " Read a file with load(path)."
    if hasattr(given, "rom"):
        hint += " Pass its .rom."
        if isinstance(given.rom, AffineLTI):
            hint += " That is a family of models: call it with p where one model is needed."
    return hint


def _convert(model: Any) -> LTI | None:
    """`model` as an `LTI`, or None if it is of no known type."""
    if isinstance(model, LTI):
        return checked(model)
    if isinstance(model, tuple | list):
        return from_tuple(model)
    classes = {f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(model).__mro__}
    if classes & {"pymor.LTIModel", "pymor.SecondOrderModel"}:
        return _from_pymor(model)
    if classes & {"control.StateSpace", "scipy.StateSpace"}:
        return _from_realization(model, (model.A, model.B, model.C, model.D[None]))
    if "control.TransferFunction" in classes:
        return _from_realization(model, realize_matrix(model.num, model.den))
    if "scipy.TransferFunction" in classes:
        return _from_realization(model, realize_column(list(np.atleast_2d(model.num)), model.den))
    if "scipy.ZerosPolesGain" in classes:
        return _from_realization(model, realize_cascade(model.zeros, model.poles, model.gain))
    return None


def _from_realization(model: Any, realization: Realization) -> LTI:
    """The `LTI` of `realization`, with the sample time and names of a python-control or SciPy `model`."""
    labels: dict[str, Any] = {"dt": model.dt or None}
    for kind, letter in (("input", "u"), ("output", "y")):
        names = getattr(model, f"{kind}_labels", [])
        default_names = [f"{letter}[{k}]" for k in range(len(names))]  # python-control makes these up
        if names != default_names:
            labels[f"{kind}_names"] = names
    return as_model(realization, **labels)


def _from_pymor(model: Any) -> LTI:
    """A pyMOR model as an `LTI`, in first-order form and without its initial state."""
    has_to_lti = hasattr(model, "to_lti")
    if model.parametric:
        source = "model.to_lti()" if has_to_lti else "model"
        sample_time = ", dt=model.sampling_time" if model.sampling_time else ""
        raise ValueError(
            f"The model is parametric, in {', '.join(model.parameters)}. Fix the values first, as in "
            f"LTI(*{source}.to_abcde_matrices(mu=model.parameters.parse(values)){sample_time})."
        )
    first_order = model.to_lti() if has_to_lti else model
    try:
        matrices = first_order.to_abcde_matrices()
    except NotImplementedError as error:
        raise ValueError(f"pyMOR cannot give this model's operators as matrices: {error}") from None
    if first_order.initial_data is not None and first_order.initial_data.as_range_array().norm().any():
        message = "The model's initial_data is left out. Pass it as x0 to reduce or simulate."
        warnings.warn(message, stacklevel=4)
    return LTI(*matrices, dt=model.sampling_time)


def to_tuple(system: object) -> tuple[Any, ...]:
    """Writable copies (A, B, C, D) of the matrices of x' = A x + B u, y = C x + D u.

    A discrete-time model gives (A, B, C, D, dt). That suits `control.ss(*items)` and SciPy's `dlsim`, `dstep`
    and `dimpulse`. SciPy's classes `dlti` and `StateSpace` take no fifth item: `to_scipy` makes one of those.

    A model with E gives the dense E⁻¹A and E⁻¹B, and one with a singular E its finite part. Without E, a
    sparse A stays sparse, and must be made dense for SciPy or python-control.

    Raises:
        ValueError: The model is improper, or has E and is too large to be made dense.

    Example:
        >>> import tlmor_jax as tl
        >>> A, B, C, D = tl.to_tuple(tl.LTI(-1, 1, 1, E=2))
        >>> A
        array([[-0.5]])
    """
    model = as_lti(system, "system")
    matrices = _explicit_matrices(model)
    return (*matrices, model.dt) if model.dt else matrices


def _explicit_matrices(model: LTI) -> tuple[Matrix, ...]:
    """Writable matrices (A, B, C, D) of a model with no E that has the transfer function of `model`."""
    if is_descriptor(model):
        degree = len(polynomial_part(model)) - 1
        if degree > 0:
            raise ValueError(
                f"system is improper: its transfer function has a polynomial part of degree {degree}, which "
                "A, B, C and D alone cannot hold. Use to_pymor or save, which keep E."
            )
        model = finite_part(model)
    A, B = model.A.copy(), model.B.copy()
    if model.E is not None:
        factors = scipy.linalg.lu_factor(_dense(model.E))
        A, B = (scipy.linalg.lu_solve(factors, _dense(M)) for M in (A, B))
    return A, B, model.C.copy(), model.D.copy()


def _dense(matrix: Matrix) -> np.ndarray:
    """`matrix` as a dense array. A sparse matrix that is too large for that raises an error."""
    if not scipy.sparse.issparse(matrix):
        return matrix
    if matrix.shape[0] > MAX_DENSE_ORDER:
        raise ValueError(
            f"system has order {matrix.shape[0]}, past the limit of {MAX_DENSE_ORDER} for the dense matrices "
            "that this conversion makes. Reduce it first, or use to_pymor, which keeps it sparse."
        )
    return matrix.toarray()


def to_control(system: object) -> Any:
    """The model as a `control.StateSpace` with its sample time and names: dense, and as in `to_tuple`.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.to_control(tl.LTI(-2, 1, 1)).poles()
        array([-2.+0.j])
    """
    control = require("control", "control")
    model = as_lti(system, "system")
    signals = {"inputs": model.input_names, "outputs": model.output_names}
    options = {}
    for kind, given in signals.items():
        if not given:
            continue
        names = list(given)
        if len(set(names)) < len(names) or any("." in name for name in names):
            message = f"python-control takes no repeated names and none with a dot, so {names} are left out."
            warnings.warn(message, stacklevel=2)
        else:
            options[kind] = names
    matrices = map(_dense, _explicit_matrices(model))
    return control.StateSpace(*matrices, dt=model.dt or 0, remove_useless_states=False, **options)


def to_scipy(system: object) -> Any:
    """The model as a `scipy.signal.StateSpace` with its sample time: dense, and as in `to_tuple`.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.to_scipy(tl.LTI(-2, 1, 1)).A
        array([[-2.]])
    """
    from scipy.signal import StateSpace

    model = as_lti(system, "system")
    matrices = map(_dense, _explicit_matrices(model))
    return StateSpace(*matrices, dt=model.dt) if model.dt else StateSpace(*matrices)


def to_pymor(system: Any) -> Any:
    """The model as a pyMOR `LTIModel`. E and the sample time are kept, and sparse stays sparse.

    `system` may also be a `Result`. A passive result gives a `PHLTIModel`, and a second-order result a
    `SecondOrderModel`.

    Example:
        >>> import tlmor_jax as tl
        >>> tl.to_pymor(tl.LTI(-2, 1, 1)).order
        1
    """
    iosys = require("pymor.models.iosys", "pymor")
    structure = getattr(system, "structure", None)
    model = as_lti(getattr(system, "rom", system), "system")

    def copied(*matrices: Matrix) -> list[Matrix]:
        return [None if M is None else M.copy() for M in matrices]

    def unless_zero(M: Matrix) -> Matrix:  # pyMOR tells that a term is missing by its operator's type
        return M if M.any() else None

    if structure == "passive":
        form = port_hamiltonian_matrices(Dense(model.A, model.B, model.C), model.D)
        return iosys.PHLTIModel.from_matrices(*copied(*(form[name] for name in "JRGPSN"), model.E))
    if structure == "second_order":
        *others, Cv = (system.params[name] for name in ("M", "D", "K", "B", "Cp", "Cv"))
        return iosys.SecondOrderModel.from_matrices(*copied(*others, unless_zero(Cv), unless_zero(model.D)))
    matrices = copied(model.A, model.B, model.C, unless_zero(model.D), model.E)
    return iosys.LTIModel.from_matrices(*matrices, sampling_time=model.dt or 0)
