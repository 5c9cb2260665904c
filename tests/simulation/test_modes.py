"""Models with too many modes to compress are simulated and plotted on all of them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import tlmor_jax as tl
from tests.simulation.test_responses import assert_close

pytestmark = pytest.mark.usefixtures("no_stepping")

RATES = np.linspace(1, 40, 520)
HORIZON = 300.0


@pytest.fixture(scope="module", params=[None, 0.05], ids=["continuous", "discrete"])
def comb(request):
    """Undamped oscillators and an integrator. The response is 1 + Σ cos ωt, from the first sample on."""
    dt = request.param
    blocks = [np.array([[0, w], [-w, 0]]) for w in RATES] + [np.zeros((1, 1))]
    A = scipy.sparse.block_diag([scipy.linalg.expm(dt * M) for M in blocks] if dt else blocks)
    port = np.r_[np.tile([1.0, 0], len(RATES)), 1]
    return tl.LTI(A, port, port, D=2, dt=dt)


def responses(system, t):
    """To an impulse, to a step and to the ramp u = t, in closed form."""
    if system.dt is None:
        phases = np.outer(t, RATES)
        ramp = 2 * t + t**2 / 2 + (1 - np.cos(phases)) @ RATES**-2
        return 1 + np.cos(phases).sum(1), 2 + t + np.sin(phases) @ (1 / RATES), ramp
    k = np.round(t / system.dt).astype(int)
    h = np.r_[2, 1 + np.cos(np.outer(np.arange(k[-1]) * system.dt, RATES)).sum(1)]
    return h[k], h.cumsum()[k], system.dt * (h.cumsum().cumsum() - h.cumsum())[k]


def test_the_responses_are_those_of_all_modes(comb):
    t = np.array([0, 0.05, 1.5, 40, 41.25, HORIZON])
    impulse, step, ramp = responses(comb, t)
    assert_close(tl.impulse(comb, t).ravel(), impulse, 1e-9)
    assert_close(tl.step(comb, t).ravel(), step, 1e-9)
    assert_close(tl.simulate(comb, t, t).ravel(), ramp, 1e-9)
    even = np.linspace(0, HORIZON, 7)
    assert_close(tl.simulate(comb, even, 1 + 0 * even).ravel(), responses(comb, even)[1], 1e-9)


def test_lift_refuses_them_past_a_size(comb, monkeypatch):
    monkeypatch.setattr("tlmor_jax.analysis.simulation.lift.DIRECT_ORDER", 1000)
    with pytest.raises(ValueError, match="too many lightly damped modes.* outputs of fom"):
        tl.lift(comb, tl.LTI(0.0, 1, 1, dt=comb.dt), HORIZON)


@pytest.mark.parametrize("kind", ["impulse", "step"])
def test_the_plots_show_them_past_the_horizon(comb, kind):
    rom = tl.LTI(0.0, 1, 1, 2, dt=comb.dt)
    ax = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    getattr(tl.plot, kind)(comb, rom, HORIZON, error=None, ax=ax)
    t, values = ax.lines[0].get_xydata()[::-50][::-1].T
    assert t[-1] == pytest.approx(1.25 * HORIZON)
    assert_close(values, responses(comb, t)[kind == "step"], 1e-9)
