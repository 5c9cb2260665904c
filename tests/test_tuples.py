"""Every tuple that SciPy takes or returns is read as SciPy means it, or refused with the call that does."""

import re

import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, cont2discrete

import tlmor_jax as tl
from tests.io.models import A, B, C, D, bits, transfer

pytestmark = pytest.mark.filterwarnings("error")

S = 0.3 + 2j
POLYNOMIALS, ROOTS = "num den dt", "zeros poles gain dt"


def meaning(form, items):
    """The transfer function at S and the sample time, from the formula."""
    named = dict(zip(form.split(), items, strict=False))
    if form == ROOTS:
        zeros, poles = (np.prod(S - np.asarray(roots)) for roots in items[:2])
        return [[items[2] * zeros / poles]], named.get("dt")
    rows = [[np.polyval(row, S) / np.polyval(np.ravel(items[1]), S)] for row in np.atleast_2d(items[0])]
    return rows, named.get("dt")


def assert_means(system, form, items):
    expected, dt = meaning(form, items)
    np.testing.assert_allclose(transfer(system, S), expected, rtol=1e-9)
    assert system.dt == dt


def follow(refusal, form, items):
    """The model that the error's call for this form makes."""
    named = dict(zip(form.split(), items, strict=False))
    call = rf"scipy\.signal\.{'d' * ('dt' in named)}lti\({form.split()[0]}[^)]*\)"
    return tl.as_lti(eval(re.search(call, str(refusal))[0], {"scipy": scipy} | named))


@pytest.mark.parametrize(
    ("form", "items"),
    [
        (POLYNOMIALS, ([1], [1, 3, 2])),
        (POLYNOMIALS, [1, [1, 0.5]]),
        (POLYNOMIALS, ([1], [1, 0, 1])),
        (POLYNOMIALS, ([1], [1, -0.5], True)),
        (POLYNOMIALS, butter(3, 10, "high", analog=True)),
        (POLYNOMIALS, scipy.signal.ss2tf(A, B, np.eye(3), 0 * B)),
        (POLYNOMIALS, cont2discrete(([1], [1, 3, 2]), 0.1)),
        (POLYNOMIALS, cont2discrete(([[1], [2]], [1, 3]), 0.1)),
        (ROOTS, ([], [-2, -3], 5)),
        (ROOTS, ([], -2, 5)),
        (ROOTS, ([-1], [-2 + 1j, -2 - 1j], 5)),
        (ROOTS, ([-1, -4], [-2, -3], -5)),
        (ROOTS, ([0.1], [0.2, 0.3], 5, 0.1)),
        (ROOTS, ([0.1], [0.2], 5, True)),
        (ROOTS, butter(4, 1, analog=True, output="zpk")),
        (ROOTS, scipy.signal.tf2zpk([1, 2, 5], [1, 3, 3, 2])),
        (ROOTS, ([], [0.5], 5, 0.1)),
        (ROOTS, cont2discrete(([-1], [-2, -3], 5), 0.1, "bilinear")),
    ],
)
def test_a_transfer_function_with_one_reading(form, items):
    assert_means(tl.as_lti(items), form, items)


@pytest.mark.parametrize(
    ("form", "items"),
    [
        (POLYNOMIALS, ([1], [1, -0.5], 0.1)),
        (POLYNOMIALS, (1, [1, -0.5], 0.1)),
        (POLYNOMIALS, ([[1]], [1, -0.5], 0.1)),
        (POLYNOMIALS, ([1, 2], [1, -0.5, 0.1], 0.1)),
        (ROOTS, ([-1], [-2, -3], 5)),
        (ROOTS, ([-1], [-2, -3], -5)),
        (ROOTS, scipy.signal.tf2zpk([1, 1], [1, 2])),
        (ROOTS, cont2discrete(([-1], [-2], 5), 0.1)),
    ],
)
def test_a_tuple_with_several_readings_is_refused_with_the_call(form, items):
    with pytest.raises(ValueError, match="^fom: .*different models") as refusal:
        tl.as_lti(items, "fom")
    assert_means(follow(refusal.value, form, items), form, items)


@pytest.mark.parametrize(("form", "output"), [(POLYNOMIALS, "ba"), (ROOTS, "zpk")])
@pytest.mark.parametrize(("order", "edge"), [(1, 0.2), (4, 0.2), (3, 0.9)])
def test_a_digital_filter_is_not_taken_for_a_continuous_one(form, output, order, edge):
    items = butter(order, edge, output=output)
    with pytest.raises(ValueError, match="different models") as refusal:
        tl.as_lti(items)
    assert_means(follow(refusal.value, form, (*items, 0.5)), form, (*items, 0.5))


VECTORS = st.lists(st.sampled_from([-3, -0.5, 0.25, 1, 2]), min_size=1, max_size=3)


@settings(max_examples=100)
@given(st.sampled_from([POLYNOMIALS, ROOTS]), VECTORS, VECTORS, st.sampled_from([(), (0.1,)]), st.booleans())
def test_no_transfer_function_is_misread(form, first, second, dt, as_arrays):
    items = (first, second, 2.5) if form == ROOTS else (first, [1, *second])
    items = (*(map(np.array, items) if as_arrays else items), *dt)
    try:
        system = tl.as_lti(items)
    except ValueError as refusal:
        system = follow(refusal, form, items)
    assert_means(system, form, items)


@pytest.mark.parametrize(
    "items",
    [
        (-1, 1, 1),
        (-1, 1, 1, 2),
        ([-1], [1], [1]),
        ([[-1]], [1], 1),
        ([[-1]], [[1, 2]], [[3]]),
        (-1, [[1, 2]], 3),
        (-1, [1, 2], [3]),
        (-1, [1, 2], 3, 0),
        ([[0, 1], [-4, -1]], [0, 1], [1, 0], 0.1),
    ],
)
def test_matrices_stay_matrices(items):
    assert bits(tl.as_lti(items)) == bits(tl.LTI(*items))


def test_sampled_matrices():
    *matrices, dt = items = cont2discrete((A, B, C, D), 0.1)
    assert bits(tl.as_lti(items)) == bits(tl.LTI(*matrices, dt=dt))


def test_a_traced_gain_is_not_taken_for_c(x64):
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.grad(lambda gain: tl.as_lti(([-1], [-2, -3], gain)).C.sum())(2.0)
    assert jax.grad(lambda a: tl.as_lti(([[3 * a]], [1], 1)).A.sum())(2.0) == 3


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ((A, B), "tuple of length 2"),
        ([[0, 1], [-4, -1]], "list of length 2"),
        (("A", "B"), "tuple of length 2"),
        (([1], [2]), "constant gain"),
        (([], [-1 + 1j, -2], 1), "conjugate pairs"),
        ((A, [1, 0, 0], None), "C is missing"),
    ],
)
def test_faulty_tuples(items, message):
    with pytest.raises(ValueError, match=message):
        tl.as_lti(items)


def test_five_items_go_where_the_docstring_of_to_tuple_says():
    items = tl.to_tuple(tl.LTI(0.5, 1, 1, dt=0.1))
    np.testing.assert_allclose(scipy.signal.dstep(items, n=3)[1][0].ravel(), [0, 1, 1.5])
    np.testing.assert_allclose(scipy.signal.dlsim(items, [1, 0, 0])[1].ravel(), [0, 1, 0.5])
    assert pytest.importorskip("control").ss(*items).dt == 0.1
