"""The linear problem of a least-squares step, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tlmor_jax.kernel import linalg
from tlmor_jax.optimize.least_squares.damped import DampedProblem, TracedDampedProblem


def on_the_host(J, curvature):
    return DampedProblem(J, curvature).solve


def traced(J, curvature):
    return jax.enable_x64(True)(lambda b, damping: jax.device_get(_traced_solve(J, curvature, b, damping)))


@jax.jit
def _traced_solve(J, curvature, b, damping):
    return TracedDampedProblem(J, curvature).solve(b, damping)


@pytest.mark.parametrize("solver", [on_the_host, traced])
@given(st.integers(0, 1000))
def test_a_step_has_three_digits_at_any_damping(solver, seed):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.normal(size=(rows, 4)))[0] for rows in (7, 4))
    J, b = U * [1, 1e-3, 1e-6, 1e-10] @ V, U @ rng.normal(size=4)
    curvature = np.r_[10 ** rng.uniform(-20, 0), 0, 0, 0]
    solve = solver(J, curvature)
    for damping in 10.0 ** rng.permutation(np.arange(-24, 3, 2)):
        with mpmath.workdps(60):
            rows, right = (
                mpmath.matrix(np.vstack([J, np.diag(curvature**0.5)])),
                mpmath.matrix([*b, *[0] * 4]),
            )
            exact = mpmath.lu_solve(rows.T * rows + mpmath.eye(4) * damping, -rows.T * right)
            gain = mpmath.norm(right) ** 2 - mpmath.norm(rows * exact + right) ** 2
        v, promised = solve(b, damping)
        assert mpmath.norm(mpmath.matrix(v) - exact) < 1e-3 * mpmath.norm(exact)
        assert promised == pytest.approx(float(gain), rel=1e-3)


def test_a_singular_value_decomposition_that_fails_is_tried_again(monkeypatch):
    M, svd = np.random.default_rng(0).normal(size=(5, 3)), np.linalg.svd

    def failing(X, **options):
        if X is M:
            raise np.linalg.LinAlgError
        return svd(X, **options)

    monkeypatch.setattr(np.linalg, "svd", failing)
    U, sigma, Vt = linalg.svd(M)
    np.testing.assert_allclose(U * sigma @ Vt, M, atol=1e-14)
