"""Models and measures for the tests. The measures use NumPy and SciPy alone, and no matrix equation."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

import tlmor_jax as tl

NODES = 14
"""Gauss nodes on a panel: exact to rounding while no live pole turns by more than TURN across it."""

TURN = 4.0
DEAD = 45.0
"""A mode that has decayed by exp(−DEAD) no longer limits the width of a panel."""


def random_model(rng, order, inputs=1, outputs=1):
    """A stable, non-normal model with rates near 1 to 10, and complex poles but for one at an odd order."""
    pairs = [[[-a, b], [-b, -a]] for a, b in rng.uniform([1, 1], [5, 9], (order // 2, 2))]
    modal = scipy.linalg.block_diag(*pairs, *-rng.uniform(1, 10, order % 2))
    left, right = np.linalg.qr(rng.standard_normal((2, order, order)))[0]
    basis = left * rng.uniform(0.5, 2, order) @ right
    A = basis @ modal @ np.linalg.inv(basis)
    return tl.LTI(A, rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order)))


def explicit(model):
    """(E⁻¹A, E⁻¹B, C) as dense arrays."""
    A, B, C, E = (
        M.toarray() if scipy.sparse.issparse(M) else M for M in (model.A, model.B, model.C, model.E)
    )
    return (A, B, C) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B), C)


def _panels(poles, horizon):
    """The widths of panels that cover [0, horizon], each as wide as the modes still alive allow."""
    if horizon == math.inf:
        horizon = DEAD / -poles.real.max()
    shares, covered = [], 0.0
    while covered < 1:
        fastest = abs(poles[poles.real * covered * horizon > -DEAD]).max(initial=0)
        share = 2.0 ** -math.ceil(math.log2(max(fastest * horizon / TURN, 8)))
        while covered % share:
            share /= 2
        shares.append(share)
        covered += share
    return horizon * np.array(shares)


def _samples(matrices, widths):
    """The impulse response at the Gauss nodes, times the roots of their weights."""
    A, (scale, _) = scipy.linalg.matrix_balance(matrices[0], permute=False, separate=True)
    x, C = matrices[1] / scale[:, None], matrices[2] * scale
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    flows, samples = {}, []
    for width in widths:
        if width not in flows:
            if width / 2 in flows:
                flows[width] = flows[width / 2] @ flows[width / 2]
            else:
                flows[width] = np.array([scipy.linalg.expm(A * (width * t)) for t in [*(nodes + 1) / 2, 1]])
            observed = np.sqrt(weights * width / 2)[:, None, None] * (C @ flows[width][:-1])
        samples.append(observed @ x)
        x = flows[width][-1] @ x
    return np.array(samples)


def error_and_norm(fom, rom, horizon):
    """‖h − ĥ‖ and ‖h‖ on [0, horizon], by Gauss quadrature of the impulse responses."""
    models = explicit(fom), explicit(rom)
    widths = _panels(np.concatenate([np.linalg.eigvals(A) for A, _, _ in models]), horizon)
    full, reduced = (_samples(model, widths) for model in models)
    return scipy.linalg.norm((full - reduced).ravel()), scipy.linalg.norm(full.ravel())


def relative_error(fom, rom, horizon):
    """‖h − ĥ‖ / ‖h‖ on [0, horizon]. On mildly stiff models it is right to 1e-11."""
    error, norm = error_and_norm(fom, rom, horizon)
    return error / norm


def sampled(model, dt):
    """The discrete model whose Markov parameters are samples of the impulse response."""
    return tl.LTI(scipy.linalg.expm(model.A * dt), model.B, model.C, dt=dt)


def markov(model, steps):
    """C Aᵏ B for k < steps."""
    A, x, C = explicit(model)
    return np.array([C @ (x := A @ x if k else x) for k in range(steps)])


def summed_error(fom, rom, steps):
    """‖h − ĥ‖ in discrete time."""
    return scipy.linalg.norm((markov(fom, steps) - markov(rom, steps)).ravel())


def integrated(model):
    """The model whose impulse response is the step response of `model`, with D."""
    (A, B, C), m = explicit(model), model.inputs
    held = np.eye(m) if model.dt else np.zeros((m, m))
    joined = np.block([[A, B], [np.zeros((m, len(A))), held]])
    return tl.LTI(joined, np.eye(len(A) + m)[:, -m:], np.c_[C, model.D], dt=model.dt)


def step_error(fom, rom, horizon):
    """The relative error in the step response, with D."""
    return relative_error(integrated(fom), integrated(rom), horizon)


def output_errors_and_norms(fom, rom, horizon, match="impulse"):
    """The norms of each row of h − ĥ and of h, by quadrature or, in discrete time, by their sums."""
    models = [explicit(integrated(model) if match == "step" else model) for model in (fom, rom)]
    if fom.dt:
        steps = int(horizon / fom.dt + 1e-9) + (match == "step")
        full, reduced = (markov(tl.LTI(*model), steps) for model in models)
    else:
        widths = _panels(np.concatenate([np.linalg.eigvals(A) for A, _, _ in models]), horizon)
        full, reduced = (_samples(model, widths).reshape(-1, fom.outputs, fom.inputs) for model in models)
    return np.linalg.norm(full - reduced, axis=(0, 2)), np.linalg.norm(full, axis=(0, 2))
