"""What release d18c7cd pickled still loads, prints and computes. Never rewrite `d18c7cd.pickle`."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import tlmor_jax as tl
from tests.oracles import relative_error


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(Path(__file__).with_name("d18c7cd.pickle").read_bytes())


@pytest.mark.parametrize("name", ["dense", "sparse", "fom", "compressed"])
def test_a_model(stored, name, tmp_path):
    model = stored[name]
    assert isinstance(model, tl.LTI) and f"order={model.order}" in repr(model)
    assert (model.dt, model.D.shape) == (None, (model.outputs, model.inputs))
    norm = tl.h2_norm(tl.LTI(model.A, model.B, model.C, model.D, model.E), 1.0)
    tl.save(tmp_path / "model.npz", model)
    for copy in model, tl.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert tl.h2_norm(copy, 1.0) == pytest.approx(norm, rel=1e-12)


def test_a_compressed_model_remembers_its_horizon(stored):
    small = stored["compressed"]
    assert 0 <= small.error < 1e-8
    with pytest.raises(ValueError, match="horizon"):
        tl.h2_norm(small, 2 * small.horizon)


@pytest.mark.parametrize(
    ("method", "status", "error"),
    [("tl_bt", "TRUNCATED", "3.1641e-01"), ("reduce", "CONVERGED", "5.4902e-02")],
)
def test_a_result(stored, method, status, error):
    loaded = stored[method]
    for result in loaded, pickle.loads(pickle.dumps(loaded)), jax.tree.map(lambda leaf: leaf, loaded):
        assert (result.method, result.status, result.horizon) == (method, tl.Status[status], 2)
        assert result.converged and not result.stable
        assert error in str(result) and f"{result.optimality.e_c:.1e}" in str(result)
    assert loaded.relative_error == pytest.approx(relative_error(stored["fom"], loaded.rom, 2), rel=1e-8)
    assert tl.h2_error(stored["fom"], loaded.rom, 2) == pytest.approx(loaded.error, rel=1e-8)


def test_gramians_and_deviations(stored):
    gramians, deviations = stored["gramians"], stored["deviations"]
    fom = stored["fom"]
    assert repr(gramians).startswith("Gramians(P=") and repr(deviations).startswith("Deviations(E_c=")
    assert np.trace(fom.C @ gramians.P @ fom.C.T) == pytest.approx(tl.h2_norm(fom, 1) ** 2)
    assert deviations.E_c.shape == (fom.outputs, len(deviations.poles))
