"""The benchmarks' models, as keywords for `LTI` or `second_order`. Neither JAX nor pyMOR is imported here."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse

Matrices = dict[str, Any]


def model_file(name: str) -> Path:
    """The public model of this name."""
    for folder in "models", "practice", "families":
        if (path := Path(os.environ.get("TLMOR_DATA", ""), folder, f"{name}.mat")).is_file():
            return path
    sys.exit(
        f"Set TLMOR_DATA to a folder with {name}.mat in models/, practice/ or families/. See docs/models.md."
    )


def stored(name: str) -> Matrices:
    """A, B, C and any E. A matrix that is stored sparse but is not is made dense, as pyMOR needs."""
    found = scipy.io.loadmat(model_file(name), variable_names=list("ABCE"), spmatrix=True)
    matrices = {key: found[key].astype(float) for key in "ABCE" if key in found}
    for key, M in matrices.items():
        if scipy.sparse.issparse(M) and (key in "BC" or M.nnz > 0.1 * M.shape[0] ** 2):
            matrices[key] = M.toarray()
    return matrices


def _diffusion(points: int) -> Any:
    """A tenth of the second derivative on [0, 1], with both ends held at zero."""
    gradient = scipy.sparse.eye_array(points + 1, points) - scipy.sparse.eye_array(points + 1, points, k=-1)
    return -0.1 * (points + 1) ** 2 * gradient.T @ gradient


def ports() -> Matrices:
    """A rod of 200 cells, with a heater and a sensor on every eleventh."""
    B = np.identity(200)[:, np.arange(5, 200, 11)]
    return {"A": _diffusion(200).toarray(), "B": B, "C": B.T}


def rod(states: int, ports: int) -> Matrices:
    """A dense rod with up to two heaters, and as many sensors further along."""
    B, C = (np.identity(states)[tenths * states // 10 :: states // 5][:ports] for tenths in (3, 6))
    return {"A": _diffusion(states).toarray(), "B": B.T, "C": C}


def resonators() -> Matrices:
    """300 weakly coupled resonators, with the sensor twelve places from the actuator."""
    K = scipy.sparse.diags_array([-100.0, 2700, -100], offsets=[-1, 0, 1], shape=(300, 300))
    unit = scipy.sparse.eye_array(300)
    A = scipy.sparse.block_array([[None, unit], [-K, -0.1 * unit]], format="csc")
    return {"A": A, "B": np.eye(600, 1, -305), "C": np.eye(1, 600, 17)}


def cube(points: int) -> Matrices:
    """Heat in a cube of points³ cells, with two boxes that heat and two that measure."""
    line, grid = _diffusion(points), (np.indices((points,) * 3).reshape(3, -1).T + 1) / (points + 1)
    heaters, sensors = (
        np.array([abs(grid - centre).max(axis=1) < 0.1 for centre in pair], float)
        for pair in (([0.2, 0.2, 0.2], [0.7, 0.3, 0.5]), ([0.5, 0.5, 0.5], [0.8, 0.8, 0.3]))
    )
    A = scipy.sparse.kronsum(line, scipy.sparse.kronsum(line, line), format="csc")
    return {"A": A, "B": heaters.T, "C": sensors}


def in_discrete_time(name: str, dt: float) -> Matrices:
    """A stored model, sampled exactly, or with an E by implicit Euler steps."""
    model = stored(name)
    if "E" in model:
        return model | {"A": model["E"], "E": model["E"] - dt * model["A"], "dt": dt}
    return model | {"A": scipy.linalg.expm(dt * scipy.sparse.csr_array(model["A"]).toarray()), "dt": dt}


def stored_structure(name: str) -> Matrices:
    """M, D, K, B and C of a public model that is stored in second-order form."""
    found = scipy.io.loadmat(model_file(name), variable_names=list("MDKBC"), spmatrix=False)
    return {key: found[key] for key in "MDKBC"}


def _bump(points: int, x: float, y: float) -> np.ndarray:
    """A smooth patch around (x, y) on a square grid."""
    line = (np.arange(points) + 1) / (points + 1)
    return np.outer(*(np.exp(-(((line - centre) / 0.1) ** 2)) for centre in (y, x))).ravel()


def _tension(stretch: Any) -> Any:
    """The stiffness of a unit square that is 1.3 times as taut one way, from the `stretch` of one line."""
    line = stretch.T @ stretch * (stretch.shape[1] + 1) ** 2
    return scipy.sparse.kronsum(line, 1.3 * line, format="csc")


def membrane(points: int) -> Matrices:
    """A clamped membrane of points² masses with Rayleigh damping, one smooth load and one smooth sensor."""
    K = _tension(
        scipy.sparse.eye_array(points + 1, points) - scipy.sparse.eye_array(points + 1, points, k=-1)
    )
    M = scipy.sparse.eye_array(points**2, format="csc")
    return {
        "M": M,
        "D": 0.05 * M + 1e-3 * K,
        "K": K,
        "B": _bump(points, 0.3, 0.4),
        "C": _bump(points, 0.7, 0.55),
    }


def free_membrane(points: int) -> Matrices:
    """A free membrane with two loads, two sensors, and three dampers to the ground beside the damping βK."""
    K = _tension(scipy.sparse.eye_array(points - 1, points) - scipy.sparse.eye_array(points - 1, points, k=1))
    dampers = np.zeros((points, points))
    for x, y in (0.2, 0.8), (0.6, 0.1), (0.85, 0.7):
        dampers[int(y * points), int(x * points)] = 0.03 * points**2
    B = np.transpose([_bump(points, 0.3, 0.4), _bump(points, 0.6, 0.7)])
    C = np.array([_bump(points, 0.7, 0.55), _bump(points, 0.2, 0.2)])
    M, D = (
        scipy.sparse.eye_array(points**2, format="csc"),
        1e-3 * K + scipy.sparse.diags_array(dampers.ravel()),
    )
    return {"M": M, "D": D, "K": K, "B": B, "C": C}


def _linear_elements(count: int, length: float) -> dict[tuple[bool, bool], Any]:
    """∫ φᵢ φⱼ on a line of `count` elements, by whether each of the two factors is differentiated."""
    difference, mean = (
        scipy.sparse.diags_array(weights, offsets=[0, 1], shape=(count, count + 1))
        for weights in ([-1.0, 1], [0.5, 0.5])
    )
    return {
        (False, False): length * (mean.T @ mean + difference.T @ difference / 12),
        (True, False): difference.T @ mean,
        (False, True): mean.T @ difference,
        (True, True): difference.T @ difference / length,
    }


def solid(elements: tuple[int, int, int], length: float) -> Matrices:
    """An aluminium cantilever of cubic, trilinear elements of this `length`, with the damping 1e-4 K.

    An edge of its free end is pushed sideways. The outputs are the motions of a corner and of a node halfway.
    """
    young, poisson, density = 7e10, 0.3, 2700
    lame, shear = young * poisson / (1 + poisson) / (1 - 2 * poisson), young / 2 / (1 + poisson)
    lines = [_linear_elements(count, length) for count in elements]
    lines[0] = {key: scipy.sparse.csr_array(X)[1:, 1:] for key, X in lines[0].items()}  # the clamped end

    def integral(i: int | None, j: int | None) -> Any:
        """∫ ∂ᵢφ ∂ⱼφ over the solid, where None stands for no derivative."""
        x, y, z = (line[axis == i, axis == j] for axis, line in enumerate(lines))
        return scipy.sparse.kron(scipy.sparse.kron(x, y), z, format="csr")

    laplacian = sum(integral(i, i) for i in range(3))
    blocks = [[lame * integral(i, j) + shear * integral(j, i) for j in range(3)] for i in range(3)]
    K = scipy.sparse.block_array(blocks, format="csc") + shear * scipy.sparse.block_diag([laplacian] * 3)
    M = density * scipy.sparse.block_diag([integral(None, None)] * 3, format="csc")
    B, corner, halfway = np.zeros((3, 3, elements[0], elements[1] + 1, elements[2] + 1))
    B[2, -1, 0] = corner[2, -1, -1, -1] = halfway[1, elements[0] // 2, 0, 0] = 1
    return {"M": M, "D": 1e-4 * K, "K": K, "B": B.ravel(), "C": np.array([corner.ravel(), halfway.ravel()])}
