"""A small model and the comparisons that the tests of files share."""

import numpy as np
import scipy.io
import scipy.sparse

import tlmor_jax as tl
from tlmor_jax.models.compressed import Validity, as_compressed

A = np.array([[-1.5, 2.25, 0], [0.125, -3, 1e-7], [4, 0, -1234.5]])
B = np.array([[1.5, 0], [0, -2], [0.25, 1]])
C = np.array([[1, -2.5, 0.75]])
D = np.array([[0.5, -1]])
E = np.array([[2, 0.5, 0], [0.5, 3, 0], [0, 0, 0.1]])
ABC = {"A": A, "B": B, "C": C}

PLAIN = tl.LTI(A, B, C)
FULL = tl.LTI(A, B, C, D, E)
SPARSE = tl.LTI(scipy.sparse.csc_array(A), B, C, D, scipy.sparse.csc_array(E))
SAMPLED = tl.LTI(
    SPARSE.A / 1000, B, C, D, SPARSE.E, dt=0.1, input_names=["Kraft ", 'Δp\n"\\'], output_names=[""]
)
COMPRESSED = as_compressed(
    tl.LTI(A, B, C, output_names=["y"]), Validity(horizon=2.5, error=1e-9 / 3, norm=0.7)
)


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def bits(system):
    """Everything that two models must share to be the same one."""
    matrices = (getattr(system, role) for role in "ABCDE")
    stored = [
        None if M is None else (scipy.sparse.issparse(M), M.shape, dense(M).tobytes()) for M in matrices
    ]
    return [*stored, system.dt, system.input_names, system.output_names, getattr(system, "_validity", None)]


def transfer(system, s=0.3 + 2j):
    mass = np.eye(system.order) if system.E is None else dense(system.E)
    return system.C @ np.linalg.solve(s * mass - dense(system.A), system.B) + system.D


def write_mat(folder, variables, name="model.mat", **options):
    scipy.io.savemat(folder / name, variables, **options)
    return folder / name


def write_set(folder, pattern, matrices):
    for role, matrix in matrices.items():
        with (folder / pattern.format(role)).open("wb") as file:
            scipy.io.mmwrite(file, matrix)
