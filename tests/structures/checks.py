"""Models that have each structure, and checks of it that share nothing with the package."""

import numpy as np

import tlmor_jax as tl
from tests.samples import curves

ROUNDING = 1e-12


def in_any_basis(model, seed=0):
    """The same response, with the states mixed and in uneven units."""
    rng = np.random.default_rng(seed)
    T = (np.eye(model.order) + 0.1 * rng.normal(size=model.A.shape)) * 10 ** rng.uniform(-2, 2, model.order)
    return tl.LTI(np.linalg.solve(T, model.A @ T), np.linalg.solve(T, model.B), model.C @ T, model.D)


def chain(masses=8, velocity=True):
    """Unit masses with a damper at every third. A force acts on the first, whose velocity is the output.

    Or else the position of the second is.
    """
    K, I = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1), np.eye(masses)
    A = np.block([[0 * I, I], [-4 * K, -np.diag(1.0 * (np.arange(masses) % 3 == 1))]])
    B = np.eye(2 * masses)[masses]
    return tl.LTI(A, B, B if velocity else np.eye(2 * masses)[1])


def rod(nodes=20, ports=(2,)):
    A, B = nodes * (np.eye(nodes, k=1) - 2 * np.eye(nodes) + np.eye(nodes, k=-1)), np.eye(nodes)[:, ports]
    return tl.LTI(A, B, B.T)


def battery(times, noise=0.0, series=0.025, **options):
    """Samples of a step in current into two RC pairs behind a resistor."""
    values = series - 0.012 * np.expm1(-times / 9) - 0.02 * np.expm1(-times / 140)
    return tl.Samples(times, curves.noisy(values, noise), "step", baseline=0, **options)


def oscillation(times, kind, h0, noise=0.0, seed=0):
    """Samples of the impulse response exp(−0.2 t) (sin 3t + h0 cos 3t), or of its integral."""
    values = curves.curve(times, kind, np.array([-0.2 + 3j]), np.array([h0 - 1j]))
    return tl.Samples(times, curves.noisy(values, noise, seed), kind, baseline=0)


def is_semidefinite(M, size=None):
    size = size or abs(M).max()
    return abs(M - M.T).max() <= ROUNDING * size and np.linalg.eigvalsh(M)[0] >= -ROUNDING * size


def is_passive(A, B, C, D):
    supply = np.block([[-A - A.T, C.T - B], [C - B.T, D + D.T]])
    return is_semidefinite(supply, max(abs(supply).max(), abs(A).max()))


def transfer(A, B, C, s):
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B)


def assert_structure(name, model, D, params, s=0.3 + 1.1j):
    """`params` have the structure, and are the model itself."""
    A, B, C = model
    if name == "passive":
        J, R, G, P, S, N = (params[key] for key in "JRGPSN")
        assert is_passive(A, B, C, D) and not (J + J.T).any() and not (N + N.T).any()
        np.testing.assert_allclose(S - N, D, atol=ROUNDING * abs(D).max())
        found = transfer(J - R, G - P, (G + P).T, s)
    elif name == "second_order":
        M, damping, K, forces, Cp, Cv = (params[key] for key in ("M", "D", "K", "B", "Cp", "Cv"))
        assert all(map(is_semidefinite, (M, damping, K)))
        found = (Cp + s * Cv) @ np.linalg.solve(M * s**2 + damping * s + K, forces)
    else:
        assert (A == A.T).all() and (C == B.T).all() and np.linalg.eigvalsh(A)[-1] < 0
        assert params.keys() == {"tau", "R"}
        found = np.tensordot(1 / (1 + s * params["tau"]), params["R"], 1)
    expected = transfer(A, B, C, s)
    np.testing.assert_allclose(np.reshape(found, expected.shape), expected, atol=1e-9 * abs(expected).max())


def assert_has(result, name):
    assert result.structure == name and result.rom.E is None
    assert_structure(name, (result.rom.A, result.rom.B, result.rom.C), result.rom.D, result.params)
