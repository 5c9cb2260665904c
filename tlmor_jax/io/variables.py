"""What the formats share: named variables, and the mark of the stored layout's version."""

import re
from collections.abc import Mapping

import numpy as np
import scipy.sparse

from tlmor_jax.checks import Matrix

Variables = Mapping[str, Matrix | str]
"""A file's contents by name. Whatever is not a matrix stands as a few words that say what it is."""

UNNAMED = "matrix"
"""The name of the one variable in a format that has no names."""

FORMAT_VERSION = 1
STAMP = f"tlmor_jax format {FORMAT_VERSION}"


def check_version(comment: bytes) -> None:
    """Refuse a file whose comment marks it as written in a later layout."""
    found = re.search(rb"tlmor_jax format (\d{1,9})", comment)
    if found and int(found[1]) > FORMAT_VERSION:
        raise ValueError(
            f"The file is in format version {int(found[1])}, and this tlmor_jax reads up to version "
            f"{FORMAT_VERSION}. Upgrade tlmor_jax."
        )


def damaged(cause: object) -> ValueError:
    """The error for a file that is of a known format but does not follow it."""
    return ValueError(f"The file is truncated or damaged: {str(cause).rstrip('.') or repr(cause)}.")


def check_indices(matrix: Matrix) -> None:
    """Refuse a sparse matrix whose indices point outside it. SciPy's compiled code trusts them."""
    if scipy.sparse.issparse(matrix) and hasattr(matrix, "indptr"):
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # SciPy skips this when the last pointer is 0
            raise ValueError("the index pointers of a sparse matrix decrease")


def fetch(variables: Variables, name: str) -> Matrix | str:
    """The variable `name`. If there is none, "B.T" stands for the transpose of B."""
    if name in variables:
        return variables[name]
    value = variables[name.removesuffix(".T")]
    return value if isinstance(value, str) else value.T


def describe(value: Matrix | str) -> str:
    """A variable's size or kind, for messages."""
    if isinstance(value, str):
        return value
    size = " × ".join(map(str, value.shape)) or "scalar"
    return size + " sparse" * scipy.sparse.issparse(value) + " complex" * bool(np.iscomplexobj(value))
