"""Powers of two and binary digits, against Python's integers."""

import math

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tlmor_jax.kernel.binary import bit_length, two_to_the


def test_every_power_of_two_is_exact(x64):
    exponents = np.arange(-1022, 1024)
    expected = [math.ldexp(1, k) for k in exponents.tolist()]
    assert jax.jit(two_to_the)(exponents).tolist() == two_to_the(exponents).tolist() == expected
    assert jax.jit(two_to_the)(np.array([-4096, 4096])).tolist() == [0, math.inf]


@given(st.integers(0, 53), st.sampled_from([-1, 0]))
def test_the_digits_are_counted_on_both_sides_of_a_power_of_two(exponent, offset):
    count = 2**exponent + offset
    with jax.enable_x64(True):
        assert bit_length(float(count)) == jax.jit(bit_length)(float(count)) == count.bit_length()
