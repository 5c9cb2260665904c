"""A family of models as the variables of a file, and back.

Each matrix's terms lie along the last axis. MATLAB drops trailing axes of length 1, but this axis is
always longer, since it holds the constant term and one term for each parameter.
"""

import numpy as np

from tlmor_jax.io import sample_time
from tlmor_jax.io.naming import Names, how_to
from tlmor_jax.io.notes import notes_of, with_notes
from tlmor_jax.io.variables import NOTES, Variables, describe, shape_of
from tlmor_jax.models.affine import MATRICES, AffineLTI
from tlmor_jax.models.box import Box
from tlmor_jax.models.lti import LTI, labels
from tlmor_jax.runtime.arguments import as_matrix

TERMS = tuple(f"{role}_terms" for role in MATRICES)
"""The names of the variables that hold the terms. Other programs would take A, B, ... for a single model,
and A0, A1, ... already occur in other people's files."""

BOUNDS = "p_bounds"
"""The name of the variable that holds the parameter ranges. Plain `bounds` is a function in MATLAB."""


def variables_of(family: AffineLTI) -> dict[str, np.ndarray]:
    """The arrays that a file holds for `family`, checked so that `load` will take them."""
    terms = [as_matrix(f"system.{role}", getattr(family, role)) for role in MATRICES]
    if any(M.ndim > 3 for M in terms):
        raise ValueError(
            "system is a batch of families, and a file holds one. Save each by itself, as "
            "jax.tree.map(lambda M: M[k], system)."
        )
    variables = {name: np.moveaxis(np.atleast_1d(M), 0, -1) for name, M in zip(TERMS, terms, strict=True)}
    # Ts is there in continuous time too, so that a copy which has lost it is noticed.
    variables |= {BOUNDS: family.bounds, "Ts": np.array([[family.dt or 0.0]])}
    try:
        family_in(variables | {NOTES: notes_of(family)}, {}, None)
    except ValueError as error:
        raise ValueError(f"system would not load again. {error}") from None
    return variables


def is_family(variables: Variables, names: Names) -> bool:
    """Whether a file is to be read as a family. The variables decide, since a copy has no format version."""
    if not {"A", "B", "C"} <= variables.keys():
        has_stacked_terms = TERMS[0] in variables and len(shape_of(variables[TERMS[0]])) == 3
        has_bounds_and_terms = BOUNDS in variables and any(name in variables for name in TERMS)
        return has_stacked_terms or has_bounds_and_terms
    if not names and {*TERMS, BOUNDS} <= variables.keys():
        raise ValueError(
            f"The file holds both a family of models and the one model A, B, C. Pass {how_to(A='A')} for "
            "that model, or save the family without it."
        )
    return False


def family_in(variables: Variables, names: Names, dt: float | None) -> AffineLTI:
    """The family in a file's variables. `names` and `dt` are the user's, and `dt` is 0 in continuous time."""
    if names:
        raise ValueError(
            "The file holds a family of models, which has no variables to choose from. Leave out names "
            "(--names), and call the family with p for one model."
        )
    box = Box.of(_array(variables, BOUNDS))
    A, B, C, D, E = _terms(variables, len(box))
    if dt is None or "Ts" in variables:
        dt = sample_time.resolve("Ts", _array(variables, "Ts"), dt, is_optional=False)
    constant = LTI(A[0], B[0], C[0], dt=dt)  # which checks the signals' names
    notes = variables.get(NOTES)
    if isinstance(notes, str) and notes:
        constant = with_notes(constant, notes)
    return AffineLTI(A, B, C, D, E, box, **labels(constant))


def _array(variables: Variables, name: str) -> np.ndarray:
    """The family's variable `name`, which must be a dense array that is not empty."""
    if name not in variables:
        remedy = " Pass the sample time as dt (--dt), or dt=0 for continuous time." if name == "Ts" else ""
        raise ValueError(
            f"The file holds a family of models, but its {name} is missing. It is truncated, or was saved "
            f"again without it.{remedy}"
        )
    value = variables[name]
    if not isinstance(value, np.ndarray) or not value.size:
        raise ValueError(
            f"The family's {name} must be a dense array of numbers, but it is {describe(value)}."
        )
    return as_matrix(name, value)


def _terms(variables: Variables, parameters: int) -> list[np.ndarray]:
    """The terms of A, B, C, D and E along a first axis. Their shapes must fit each other and `parameters`."""
    arrays = {name: _array(variables, name) for name in TERMS}
    for name, M in arrays.items():
        if M.shape[2:] != (parameters + 1,):
            raise ValueError(
                f"The family's {name} is {describe(M)}, but it must be rows × columns × {parameters + 1}: a "
                f"constant term, and one for each row of {BOUNDS}."
            )
    A, B, C, *_ = arrays.values()
    n, m, p = len(A), B.shape[1], len(C)
    shapes = [(n, n), (n, m), (p, n), (p, m), (n, n)]
    for (name, M), (rows, columns) in zip(arrays.items(), shapes, strict=True):
        if M.shape[:2] != (rows, columns):
            raise ValueError(
                f"The family's {name} is {describe(M)}, but for {n} states, {m} inputs and {p} outputs it "
                f"must be {rows} × {columns} × {parameters + 1}."
            )
    return [as_matrix(name, np.moveaxis(M, -1, 0)) for name, M in arrays.items()]
