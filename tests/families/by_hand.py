"""Reduced families and their results, built by hand, for the tests of files and plots."""

import numpy as np

from tlmor_jax.families.result import FamilyResult
from tlmor_jax.kernel.status import Status
from tlmor_jax.models.affine import AffineLTI
from tlmor_jax.models.box import Box

BOUNDS = [(1, 1e4), (-0.1, 3), (2, 5), (1e-9, 1e-6), (0, 2e5)] * 2


def shapes(order, inputs, outputs):
    """Those of A, B, C, D and E."""
    return (order, order), (order, inputs), (outputs, order), (outputs, inputs), (order, order)


def affine(order=3, inputs=2, outputs=1, parameters=2, **labels):
    """A family whose entries all differ. The files in io/format_3 hold some, so the numbers must stay."""
    terms = [
        (np.arange((parameters + 1) * rows * columns).reshape(-1, rows, columns) - 100 * k - 0.5) / 7
        for k, (rows, columns) in enumerate(shapes(order, inputs, outputs))
    ]
    return AffineLTI(*terms, Box.of(BOUNDS[:parameters]), **labels)


def family_result(parameters=2, count=120, **changes):
    """A result whose errors grow with the first parameter. A third of its points are fitted."""
    rom, rng = affine(parameters=parameters), np.random.default_rng(0)
    shares = np.vstack([np.zeros(parameters), np.ones(parameters), rng.random((count - 2, parameters))])
    points, errors = rom.box.at(shares), 10 ** (-4 + 1.5 * shares[:, 0] ** 2 + 0.15 * rng.normal(size=count))
    is_fitted = np.arange(count) % 3 == 0
    fields = {
        "relative_error": np.sqrt(np.mean(errors[~is_fitted] ** 2)),
        "worst_error": errors.max(),
        "worst_point": points[errors.argmax()],
        "points": points,
        "errors": errors,
        "is_fitted": is_fitted,
        "horizon": 10.0,
        "match": "step",
        "stable": True,
        "steps": 100,
        "solves": 5,
        "compression_error": 0.0,
        "remark": None,
    }
    return FamilyResult(rom=rom, status=Status.CONVERGED, **fields | changes)
