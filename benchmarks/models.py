"""The benchmarks' models by name, as keywords for `LTI`. Neither JAX nor pyMOR is imported here."""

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
