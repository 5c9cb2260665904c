"""What the releases pickled still loads, prints and computes. Never rewrite the pickles beside this file."""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import tlmor_jax as tl
from tests.oracles import relative_error, step_error

RELEASES = "d18c7cd", "cdfbade"


def pickled(release):
    return Path(__file__).with_name(f"{release}.pickle")


@pytest.fixture(scope="module", params=RELEASES)
def stored(request):
    return pickle.loads(pickled(request.param).read_bytes())


@pytest.fixture(scope="module")
def first():
    return pickle.loads(pickled("d18c7cd").read_bytes())


@pytest.fixture(scope="module")
def second():
    return pickle.loads(pickled("cdfbade").read_bytes())


@pytest.mark.parametrize("name", ["dense", "sparse", "fom", "compressed"])
def test_a_model(first, name, tmp_path):
    model = first[name]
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


def test_gramians_and_deviations(stored):
    gramians, deviations = stored["gramians"], stored["deviations"]
    fom = stored["fom"]
    assert repr(gramians).startswith("Gramians(P=") and repr(deviations).startswith("Deviations(E_c=")
    assert np.trace(fom.C @ gramians.P @ fom.C.T) == pytest.approx(tl.h2_norm(fom, 1) ** 2)
    assert deviations.E_c.shape == (fom.outputs, len(deviations.poles))


@pytest.mark.parametrize(
    ("method", "status", "error"),
    [("tl_bt", "TRUNCATED", "3.1641e-01"), ("reduce", "CONVERGED", "5.4902e-02")],
)
def test_a_result(first, method, status, error):
    loaded = first[method]
    for result in loaded, pickle.loads(pickle.dumps(loaded)), jax.tree.map(lambda leaf: leaf, loaded):
        assert (result.method, result.status, result.horizon) == (method, tl.Status[status], 2)
        assert result.converged and not result.stable
        assert error in str(result) and f"{result.optimality.e_c:.1e}" in str(result)
    assert loaded.relative_error == pytest.approx(relative_error(first["fom"], loaded.rom, 2), rel=1e-8)
    assert tl.h2_error(first["fom"], loaded.rom, 2) == pytest.approx(loaded.error, rel=1e-8)


def test_discrete_sparse_and_improper_models(second):
    assert tl.impulse(second["dense"], [0, 0.1, 0.2]).ravel() == pytest.approx([0, 3, 0.1])
    assert tl.h2_norm(second["sparse"], 2) == pytest.approx(tl.h2_norm(second["fom"], 1) / 2**0.5)
    assert tl.step(second["descriptor"], [0, 1]).ravel() == pytest.approx([0, 1 - np.exp(-1)])
    assert second["fom"].input_names == ("heat",)


def test_results_for_an_impulse_a_step_and_an_initial_state(second):
    fom = second["fom"]
    for name, error in ("tl_bt", relative_error), ("reduce", relative_error), ("step", step_error):
        result = pickle.loads(pickle.dumps(second[name]))
        assert result.converged and result.trusted and f"{result.relative_error:.4e}" in str(result)
        assert result.relative_error == pytest.approx(error(fom, result.rom, 2), rel=1e-8)
    assert (second["step"].match, second["x0"].x0.shape) == ("step", (3,))


def test_every_public_class_and_function(second):
    assert len(second["public"]) == 32 and isinstance(second["warning"], tl.ConvergenceWarning)
    assert all(value is getattr(tl, name) for name, value in second["public"].items())


@pytest.mark.parametrize("release", RELEASES)
def test_a_process_that_has_not_imported_the_library(release):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['reduce'].status.name)"
    done = subprocess.run([sys.executable, "-c", code, pickled(release)], capture_output=True, text=True)
    assert done.stdout.strip() == "CONVERGED", done.stderr
