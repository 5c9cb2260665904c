"""Families from formulas."""

import numpy as np
import scipy.sparse

import tlmor_jax as tl


def unit(size, index):
    return np.eye(1, size, index)[0]


def laplacian(size):
    """The second derivative on [0, 1], with both ends held at zero."""
    return scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size)) * (size + 1) ** 2


def rod(p, size=12, **more):
    """A rod with the conductivity p[0], which loses heat at the rate p[1]."""
    A = 0.1 * p[0] * laplacian(size) - (p[1] if len(p) > 1 else 0) * scipy.sparse.eye_array(size)
    return tl.LTI(A.toarray() if size < 100 else A, unit(size, size // 4), unit(size, size // 2), **more)


def stream(p, size=600, ports=(1, 1)):
    """Diffusion p[0] and convection p[1], with a mass matrix, between smooth sources and sensors."""
    x, (outputs, inputs) = np.linspace(0, 1, size), ports
    slope = scipy.sparse.diags_array([1.0, -1], offsets=[-1, 1], shape=(size, size)) * (size + 1) / 2
    B, C = (
        np.exp(-((x - at[:, None]) ** 2) / 0.004)
        for at in (np.linspace(0.2, 0.3, inputs), np.linspace(0.6, 0.7, outputs))
    )
    E = scipy.sparse.diags_array(1 + x)
    return tl.LTI(p[0] * laplacian(size) + p[1] * slope, B.T, C / size, E=E)
