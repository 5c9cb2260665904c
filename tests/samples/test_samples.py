"""What `Samples` takes, what it refuses, and what it warns of."""

import pickle

import numpy as np
import pytest

import tlmor_jax as tl

T, Y = np.array([0.0, 1, 2, 4]), np.array([0.0, 3, 4, 5])


def test_values_get_three_axes_and_are_a_copy_that_cannot_change():
    values = Y.copy()
    samples = tl.Samples(T, values, "step")
    values[1] = 9
    for copy in samples, pickle.loads(pickle.dumps(samples)):
        assert copy.values.tolist() == Y[:, None, None].tolist()
        with pytest.raises(ValueError, match="read-only"):
            copy.values[0] = 1
    with pytest.raises(AttributeError, match="immutable"):
        samples.kind = "impulse"
    assert tl.Samples(T, np.c_[Y, Y], "step").values.shape == (4, 2, 1)


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        ("step", {}, [0.5, 1, 1.5, 1]),
        ("step", {"weights": "log"}, np.log(2) * np.array([0, 0.5, 1, 0.5])),
        ("impulse", {"weights": [1, 0, 2, 3]}, [1, 0, 2, 3]),
    ],
)
def test_weights(kind, options, expected):
    assert tl.Samples(T, Y, kind, **options).weights == pytest.approx(expected)


def test_discrete_weights_leave_out_only_the_d_of_an_impulse():
    times = np.round(np.arange(4) / 3, 3)  # as a file prints them
    assert tl.Samples(times, Y, "impulse", dt=1 / 3).weights.tolist() == [0, 1, 1, 1]
    assert tl.Samples(times, Y, "step", dt=1 / 3).weights.tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize("form", [lambda b: "first", lambda b: b, np.ravel])
def test_the_baseline_goes_before_the_amplitude(form):
    unit, baseline = Y[:, None, None] * np.arange(1, 7).reshape(2, 3), 300 + np.arange(6.0).reshape(2, 3)
    samples = tl.Samples(
        T, baseline + unit * [2, 4, -8], "step", baseline=form(baseline), amplitude=[2, 4, -8]
    )
    assert np.array_equal(samples.values, unit)


def test_a_repeated_time_counts_once():
    samples = tl.Samples([0, 0, 1, 2, 2, 4], [0, 0, 3, 4, 4, 5], "step")
    assert np.array_equal(samples.times, T) and np.array_equal(samples.values[:, 0, 0], Y)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0, 2, 1, 4]}, "Row 2.*1 comes after 2"),
        ({"times": [-1, 1, 2, 4]}, "Row 0.*before the input"),
        ({"times": [0, 1, 1, 4]}, "Row 2.*repeated"),
        ({"values": [0, 1, np.nan, 2]}, "Row 2.*gap"),
        ({"values": np.ones((2, 4))}, "Time must be its first axis"),
        ({"values": Y + 1j}, "complex"),
        ({"times": [1], "values": [1]}, "too few"),
        ({"kind": "ramp"}, "kind must be"),
        ({"weights": "even"}, "weights must be"),
        ({"weights": [1, -1, 1, 1]}, "Row 1.*negative"),
        ({"weights": [1, 1]}, "one number for each"),
        ({"weights": [0, 0, 0, 0]}, "No sample has any weight"),
        ({"baseline": "last"}, "baseline must be"),
        ({"baseline": [1, 2]}, "baseline must be"),
        ({"amplitude": 0}, "amplitude must be"),
        ({"dt": 1}, "Row 3.*gap from 2"),
        ({"dt": 0.7}, "Row 1.*no multiple"),
        ({"output_names": ["a", "b"]}, "output_names"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        tl.Samples(**{"times": T, "values": Y, "kind": "step"} | changes)


@pytest.mark.parametrize(
    ("trap", "message", "remedies"),
    [
        ({"values": 293.15 + Y}, "baseline", [{"baseline": "first"}, {"baseline": 0}, {"kind": "impulse"}]),
        ({"times": [1e-3, 1e-2, 1e-1, 10]}, '"log"', [{"weights": "log"}, {"weights": "linear"}]),
        ({"times": 1850 + T}, "subtract", [{"times": T}]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_trap_draws_a_warning_that_its_remedy_ends(trap, message, remedies):
    arguments = {"times": T, "values": Y, "kind": "step"} | trap
    with pytest.warns(UserWarning, match=message):
        tl.Samples(**arguments)
    for remedy in remedies:
        tl.Samples(**arguments | remedy)


@pytest.mark.parametrize(
    "call",
    [
        lambda s, rom: tl.tl_bt(s, 1, 1),
        lambda s, rom: tl.tl_irka(s, 1, 1),
        lambda s, rom: tl.lower_bound(s, 1, 1),
        lambda s, rom: tl.optimality(s, rom, 1),
        lambda s, rom: tl.gramians(s, rom, 1),
        lambda s, rom: tl.h2_error(rom, s, 1),
        lambda s, rom: tl.batch(tl.tl_bt, fom=s, order=[1], horizon=1),
        lambda s, rom: tl.reduce(s, 1, dc_gain=True),
        lambda s, rom: tl.reduce(s, 1, x0=[1]),
    ],
)
def test_what_needs_matrices_refuses_samples(call):
    with pytest.raises(ValueError, match="matrices"):
        call(tl.Samples(T, Y, "step"), tl.LTI(-1, 1, 1))


@pytest.mark.parametrize("fom", [tl.Samples(T, np.ones(4), "step"), tl.LTI(-1, 0, 0, 1)])
def test_a_constant_step_response_is_not_said_to_give_a_model_that_is_zero(fom):
    with pytest.warns(tl.ConvergenceWarning, match="the model returned is only its constant D"):
        result = tl.reduce(fom, 1, horizon=4, match="step")
    assert tl.step(result.rom, [0, 4]).ravel().tolist() == [1, 1] and "returned is zero" not in str(result)
