"""`load`: from a path to a model."""

import errno
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from tlmor_jax.io import family, formats, matlab, sample_time, unused
from tlmor_jax.io.assembly import assemble
from tlmor_jax.io.matlab_values import MODEL_FIELDS
from tlmor_jax.io.naming import NamePattern, Names, checked_names, missing_roles
from tlmor_jax.io.notes import with_notes
from tlmor_jax.io.roles import Choice, find_patterns
from tlmor_jax.io.sets import FileSet, label, named_file, read_matrix
from tlmor_jax.io.variables import NOTES, UNNAMED, Variables, readings, stored_name
from tlmor_jax.models.affine import AffineLTI
from tlmor_jax.models.lti import LTI
from tlmor_jax.runtime.arguments import as_sample_time

_UNOPENED_MODELS = [f"{class_name} object" for class_name in MODEL_FIELDS]
"""The descriptions of MATLAB's model objects, which SciPy finds but only mat-io can open."""


def load(
    path: str | os.PathLike[str], *, names: Mapping[str, str | None] | None = None, dt: float | None = None
) -> LTI | AffineLTI:
    """Read a first- or second-order model from a file, or from one file for each matrix.

    The formats are MATLAB v4 to v7.3, NumPy, Matrix Market, Harwell–Boeing, CSV and plain text. Nothing is
    unpickled. Whatever could change the model is used, or named in a warning.

    The file of a reduced family gives that family, which is called with p for an `LTI`. It takes no `names`.

    Args:
        path: A .mat or .npz file. For a set of files: their folder, their common stem, or any one of them.
        names: The variable or file for a role, where its name does not tell, as in
            `{"A": "Af", "B": "sys.Bf", "C": "outputs.csv", "E": None}`. None leaves a role out. The roles
            are A, B, C, D, E; M, K, Cv, with D as the damping and Du as the feedthrough; ABCD, nx; G, a
            block of constraints, whose redundant rows are dropped; and Ts, the sample time. "B.T" is the
            transpose of B, which may have another role too, and "-A" is the negative of A.
        dt: The sample time, for a file that does not say. 0 confirms continuous time.

    Raises:
        FileNotFoundError: `path` is no file, folder or stem.
        ValueError: The file is damaged or ambiguous, or it contradicts `dt`.
        ImportError: The model is in a v7.3 file or a MATLAB object, and the extra `matlab` is missing.

    Example:
        >>> import scipy.io, tempfile, tlmor_jax as tl
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     scipy.io.savemat(f"{folder}/plant.mat", {"A": [[0, 1], [-4, -1]], "F": [0, 1], "c": [1, 0]})
        ...     tl.load(f"{folder}/plant.mat", names={"B": "F"})
        LTI(order=2, inputs=1, outputs=1)
    """
    source = as_path(path)
    chosen = checked_names(names)
    stated = None  # the user's sample time, which is 0 for continuous time
    if dt is not None:
        stated = as_sample_time(dt) or 0.0
    try:
        model, cautions = _read(source, chosen, stated)
    except ValueError as error:
        raise ValueError(f"{source}: {error}{_samples_hint(source, chosen)}") from None
    except FileNotFoundError:
        raise
    except OSError as error:
        raise ValueError(f"{source}: Cannot read {error.filename or 'it'}: {error.strerror}.") from None
    for caution in cautions:
        warnings.warn(f"{source}: {caution}", stacklevel=2)
    return model


def _samples_hint(path: Path, names: Names) -> str:
    """A sentence to append to an error, if `path` may be a table of samples and is in no whole set."""
    if names or not formats.may_be_table(path):
        return ""
    files = FileSet(path, names)
    if any(not missing_roles(pattern.members(files)) for pattern in files.patterns):
        return ""
    return " If it is a response over time, read it with load_samples (--samples step or --samples impulse)."


def as_path(path: object) -> Path:
    """`path` as a `Path`, with ~ expanded."""
    if not isinstance(path, str | os.PathLike) or path == "":
        raise ValueError(f"path must be the name of a file, but it is {path!r}.")
    return Path(path).expanduser()


class _Source(NamedTuple):
    """What has been found in a file or a set of files, before the model is built."""

    choice: Choice
    notes: str | None
    """The notes that `save` left, or None if `save` did not write the file."""
    passed_over: dict[str, str]
    """By role, each D, E or Ts in the file of another matrix. Entries are added as the files are read."""


def _interpret(source: _Source, dt: float | None) -> tuple[LTI, list[str]]:
    """The model, and the warnings that go with it."""
    choice, notes, passed_over = source
    if dt is None:
        choice.check_time_base()
    roles, names = choice.roles, choice.names
    model, cautions = assemble(choice.variables, roles, dt)
    cautions += choice.cautions
    cautions += unused.cautions(choice, model, dt)
    cautions += unused.in_other_files(choice, passed_over)

    is_marked_continuous = "Ts" in roles and not model.dt
    is_time_base_known = notes is not None or dt is not None or "Ts" in names or is_marked_continuous
    if not is_time_base_known and "M" not in roles:
        caution = sample_time.caution(model, roles.get("Ts", ""))
        if caution:
            cautions.append(caution)

    # The notes describe the model as it was saved, so they do not hold if the user has replaced a part.
    replaced = [role for role, name in names.items() if role != "Ts" and name != choice.own.get(role)]
    if bool(model.dt) != ("Ts" in choice.own):
        replaced.append("time base")
    if notes and replaced:
        cautions.append(
            f"With another {replaced[0]}, the saved signal names and horizon, if any, are dropped."
        )
    elif notes:
        model = with_notes(model, notes)
    return model, cautions


def _read(path: Path, names: Names, dt: float | None) -> tuple[LTI | AffineLTI, list[str]]:
    """The model or the family at `path`, and the warnings that go with it."""
    files = FileSet(path, names)
    if not path.exists() and not files.patterns:
        raise FileNotFoundError(errno.ENOENT, "No such file, folder or set of files", str(path))
    if path.exists() and not path.is_dir():
        in_a_set = files.is_a_set_with(path)
        # A text file is read with its set, since the other files tell what its commas mean.
        if not (in_a_set and formats.is_text(path)):
            variables = formats.read_file(path)
            if family.is_family(variables, names):
                return family.family_in(variables, names, dt), []
            if not in_a_set or is_self_contained(variables, names):
                return _interpret(_choose_in_file(path, variables, names), dt)
    choice = Choice(files, files.patterns, files.names)
    files.check_saved(choice.roles)
    return _interpret(_Source(choice, files.notes, files.passed_over), dt)


def is_self_contained(variables: Variables, names: Names) -> bool:
    """Whether a file with these variables holds a model, or most of one, and is not one matrix of a set."""
    if _has_unopened_models(variables):
        return True
    if any(stored_name(name, variables) in variables for name in names.values() if name):
        return True
    return any(
        len(pattern.members(variables).keys() - {"Ts"}) > 1 for pattern in find_patterns(variables, {})
    )


def _has_unopened_models(variables: Variables) -> bool:
    """Whether any variable is a MATLAB model object that only mat-io can open."""
    return any(isinstance(value, str) and value in _UNOPENED_MODELS for value in variables.values())


def _choose_in_file(path: Path, variables: Variables, names: Names) -> _Source:
    """Choose the model among the variables of one file, and read any other files that `names` refers to."""
    if _has_unopened_models(variables) and not _is_plain_model(variables, names):
        variables = matlab.decode(path)
    variables = {label(path) if name == UNNAMED else name: value for name, value in variables.items()}
    notes = variables.pop(NOTES, None)
    passed_over: dict[str, str] = {}
    for role, given in names.items():
        if given and stored_name(given, variables) not in variables:
            for _, name, _ in readings(given):
                if file := named_file(path.parent, name):
                    variables[name] = read_matrix(file, role, passed_over)
                    break
    choice = Choice(variables, find_patterns(variables, names), names)
    return _Source(choice, notes if isinstance(notes, str) else None, passed_over)


def _is_plain_model(variables: Variables, names: Names) -> bool:
    """Whether plain variables give the model. Opening the file's objects is slow and needs an extra."""
    named = {role: stored_name(name, variables) for role, name in names.items() if name}
    if any(name not in variables for name in named.values()):
        return False
    capitals = {role for role, name in NamePattern().members(variables).items() if name == role}
    return bool(named.keys() & {"A", "M", "ABCD"}) or not missing_roles(capitals | named.keys())
