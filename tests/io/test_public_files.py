"""Public files, as their authors saved them."""

import numpy as np
import pytest
import scipy.io

import tlmor_jax as tl
from tests.io.models import dense
from tlmor_jax.io import formats

pytestmark = pytest.mark.filterwarnings("error")

SIZES = {
    "models/heat-cont.mat": (200, 1, 1),
    "models/beam.mat": (348, 1, 1),
    "models/iss.mat": (270, 3, 3),
    "models/iss12a.mat": (1412, 3, 3),
    "models/build.mat": (48, 1, 1),
    "models/CDplayer.mat": (120, 2, 2),
    "models/pde.mat": (84, 1, 1),
    "models/random.mat": (200, 1, 1),
    "models/tline.mat": (256, 2, 2),
    "models/rail_371.mat": (371, 7, 6),
    "models/rail_5177.mat": (5177, 7, 6),
    "models/rail_20209.mat": (20209, 7, 6),
    "models/rail_79841.mat": (79841, 7, 6),
    "models/hf2d_cd1_m256.mat": (256, 2, 2),
    "models/ac10.mat": (55, 2, 2),
    "models/je1.mat": (30, 3, 5),
    "models/cm3.mat": (120, 1, 2),
    "forms/20x20.mat": (400, 1, 1),
    "forms/rail_1357": (1357, 7, 6),
    "forms/rail_1357/rail_1357_c60": (1357, 7, 6),
    "forms/rail_1357/rail_1357_c60.C": (1357, 7, 6),
    "forms/FDM-CD": (625, 1, 1),
    "forms/LF10.mat": (36, 1, 1),
    "forms/mcs.mat": (8, 2, 2),
    "forms/tubularReactor_FOM.mat": (600, 3, 3),
    "forms/abcd_mimo.mat": (3, 2, 2),
    "forms/inlet.mat": (11730, 2, 1),
    "forms/peec.mat": (480, 1, 1),
    "practice/bips98_606.mat": (7135, 4, 4),
    "practice/g600.mat": (1201, 1, 3),
    "practice/ieee34.mat": (310, 3, 49),
    "practice/oseen.mat": (3595, 2, 7),
}


@pytest.mark.parametrize("name", SIZES)
def test_sizes(data, name):
    system = tl.load(data / name)
    assert (system.order, system.inputs, system.outputs) == SIZES[name]
    with_mass = ("rail", "tline", "LF10", "inlet", "peec", "bips", "g600", "oseen")
    assert (system.E is not None) == any(word in name for word in with_mass)
    assert system.dt is None


@pytest.mark.parametrize("name", ["one_matrix_per_file", "build_mtx"])
def test_other_forms_of_the_building(data, name):
    system, reference = (
        tl.load(data / "forms" / name),
        scipy.io.loadmat(data / "models/build.mat", spmatrix=False),
    )
    for role in "ABC":
        np.testing.assert_allclose(dense(getattr(system, role)), dense(reference[role]), rtol=1e-14)


def test_the_second_order_beam_has_its_transfer_function(data):
    system, file = tl.load(data / "forms/LF10.mat"), scipy.io.loadmat(data / "forms/LF10.mat", spmatrix=False)
    M, D, K, B, C = (dense(file[role]) for role in "MDKBC")
    response = system.C @ np.linalg.solve(dense(50j * system.E - system.A), system.B) + system.D
    np.testing.assert_allclose(response, C @ np.linalg.solve(-2500 * M + 50j * D + K, B), rtol=1e-8)


def test_an_ss_object_with_an_unspecified_sample_time(data):
    pytest.importorskip("matio")
    assert tl.load(data / "forms/testSys.mat").dt == 1


@pytest.mark.parametrize("name", ["heat-disc.mat", "distillation.mat"])
def test_discrete_models_that_do_not_say_so(data, name):
    with pytest.warns(UserWarning, match="unit disc.* dt"):
        tl.load(data / "practice" / name)
    assert tl.load(data / "practice" / name, dt=0.1).dt == 0.1


def test_the_mass_matrix_that_ansys_exports(data):
    (M,) = formats.read_file(data / "forms/harwell_boeing/MMatrix.matrix").values()
    reference = scipy.io.loadmat(data / "practice/bridge.mat", spmatrix=False)["M"]
    assert (abs(M - reference) > 1e-6 * abs(reference)).nnz == 0


def test_an_e_that_is_no_mass_matrix(data):
    with pytest.warns(UserWarning, match="E is 40 × 2"):
        assert tl.load(data / "forms/dlr2_3.mat").order == 40


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("TripleChain", "B and C are missing"),
        ("v73_M.mat", r"holds M \(552 × 552 sparse\)"),
        ("MNA_1.mat", r"C is missing.*C=B\.T"),
        ("Orr-Som.mat", "B and C are missing"),
    ],
)
def test_refusals(data, name, message):
    if name.startswith("v73"):
        pytest.importorskip("matio")
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        tl.load(data / "forms" / name)
