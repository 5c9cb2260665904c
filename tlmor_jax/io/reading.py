"""`load`: from a path to a model."""

import errno
import os
from collections.abc import Mapping
from pathlib import Path

from tlmor_jax.checks import as_sample_time
from tlmor_jax.io import formats, matlab, matrix_market
from tlmor_jax.io.assembly import assemble
from tlmor_jax.io.choice import Choice, find_families
from tlmor_jax.io.matlab_values import CLOSED_SS
from tlmor_jax.io.naming import Family, Names, checked_names, missing_roles
from tlmor_jax.io.sets import FileSet, label, named_file, read_matrix
from tlmor_jax.io.variables import UNNAMED, Variables
from tlmor_jax.system import LTI


def load(
    path: str | os.PathLike[str], *, names: Mapping[str, str | None] | None = None, dt: float | None = None
) -> LTI:
    """Read a first- or second-order model from a file, or from one file for each matrix.

    The formats are MATLAB v4 to v7.3, NumPy, Matrix Market, CSV and plain text. Nothing is unpickled.

    Args:
        path: A .mat or .npz file. For a set of files: their folder, their common stem, or any one of them.
        names: The variable or file for a role, where its name does not tell, as in
            `{"A": "Af", "B": "sys.Bf", "C": "outputs.csv", "E": None}`. None leaves a role out. The roles
            are A, B, C, D, E; M, K, Cv, with D as the damping; ABCD, nx; and Ts, the sample time.
            "B.T" is the transpose of B, which may have another role too.
        dt: The sample time, for a file that does not say. 0 confirms continuous time.

    Raises:
        FileNotFoundError: `path` is no file, folder or stem.
        ValueError: The file is damaged or ambiguous, or it contradicts `dt`.
        ImportError: The model is in a v7.3 file or an `ss` object, and the extra `matlab` is missing.

    Example:
        >>> import scipy.io, tempfile, tlmor_jax as tl
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     scipy.io.savemat(f"{folder}/plant.mat", {"A": [[0, 1], [-4, -1]], "F": [0, 1], "c": [1, 0]})
        ...     tl.load(f"{folder}/plant.mat", names={"B": "F"})
        LTI(order=2, inputs=1, outputs=1)
    """
    source, chosen = as_path(path), checked_names(names)
    stated = None if dt is None else as_sample_time(dt) or 0.0
    try:
        return _load(source, chosen, stated)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    except FileNotFoundError:
        raise
    except OSError as error:
        raise ValueError(f"{source}: Cannot read {error.filename or 'it'}: {error.strerror}.") from None


def as_path(path: object) -> Path:
    """`path` as a `Path`, with ~ expanded."""
    if not isinstance(path, str | os.PathLike) or path == "":
        raise ValueError(f"path must be the name of a file, but it is {path!r}.")
    return Path(path).expanduser()


def _load(path: Path, names: Names, dt: float | None) -> LTI:
    files = FileSet(path, names)
    if not path.exists() and not files.families:
        raise FileNotFoundError(errno.ENOENT, "No such file, folder or set of files", str(path))
    if path.exists() and not path.is_dir():
        in_a_set = files.is_a_set_with(path)
        if not (in_a_set and formats.is_text(path)):  # text is read with its set, which settles its commas
            variables = formats.read_file(path)
            if not in_a_set or is_self_contained(variables, names):
                return _load_file(path, variables, names, dt)
    roles = Choice(files, files.families, files.names, str(path)).roles
    found = [files.files[name][0] for role, name in roles.items() if role not in names]
    matrix_market.check_set(found, {*roles, *names})
    return assemble(files, roles, dt)


def is_self_contained(variables: Variables, names: Names) -> bool:
    """Whether a file with these variables holds a model, or most of one, and is not one matrix of a set."""
    if _has_closed_objects(variables) or any(name in variables for name in names.values() if name):
        return True
    return any(len(family.members(variables).keys() - {"Ts"}) > 1 for family in find_families(variables, {}))


def _has_closed_objects(variables: Variables) -> bool:
    return any(isinstance(value, str) and value == CLOSED_SS for value in variables.values())


def _load_file(path: Path, variables: Variables, names: Names, dt: float | None) -> LTI:
    if _has_closed_objects(variables) and not _is_plain_model(variables, names):
        variables = matlab.decode(path)
    variables = {label(path) if name == UNNAMED else name: value for name, value in variables.items()}
    for role, name in names.items():
        if name and name not in variables and (file := named_file(path.parent, name)):
            variables[name] = read_matrix(file, role)
    return assemble(variables, Choice(variables, find_families(variables, names), names, str(path)).roles, dt)


def _is_plain_model(variables: Variables, names: Names) -> bool:
    """Whether the model is settled without opening the file's objects, which is slow and needs an extra."""
    named = {role: name for role, name in names.items() if name}
    if any(name not in variables for name in named.values()):
        return False
    capitals = {role for role, name in Family().members(variables).items() if name == role}
    return bool(named.keys() & {"A", "M", "ABCD"}) or not missing_roles(capitals | named.keys())
