"""A digital Butterworth low-pass filter in three forms, and its output by SciPy."""

import pytest
import scipy.signal


def zeros_and_poles(order, cutoff):
    return scipy.signal.dlti(*scipy.signal.butter(order, cutoff, output="zpk"), dt=1)


def polynomials(order, cutoff):
    return scipy.signal.dlti(*scipy.signal.butter(order, cutoff), dt=1)


def biquads(order, cutoff):
    control = pytest.importorskip("control")
    sections = scipy.signal.butter(order, cutoff, output="sos")
    # All of the gain is in the first section, whose tiny numerator the conversion would take for zeros.
    return control.series(
        *(row[0] * control.ss(control.tf(row[:3] / row[0], row[3:], 1)) for row in sections)
    )


def filtered(order, cutoff, u):
    return scipy.signal.sosfilt(scipy.signal.butter(order, cutoff, output="sos"), u)
