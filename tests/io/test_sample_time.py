import numpy as np
import pytest
import scipy.sparse

import tlmor_jax as tl
from tests.io.models import ABC, PLAIN, A, B, C, D, E, bits, transfer, write_mat, write_set

pytestmark = pytest.mark.filterwarnings("error")

AD = np.array([[0.9, 0.1, 0], [0, -0.5, 1], [0, 0, 0]])
PENDULUM = np.array([[0, 1, 0], [25, 0, 1], [0, 0, -1]])
STEPS = {"A": AD, "B": B, "C": C}


@pytest.mark.parametrize(
    ("more", "given", "dt"),
    [
        ({"Ts": 0.1}, None, 0.1),
        ({"dt": 0.1}, 0.1, 0.1),
        ({"Ts": np.float32(0.1)}, 0.1, 0.1),
        ({"Ts": -1}, None, 1),
        ({"Ts": -1}, 0.2, 0.2),
        ({"Ts": []}, 0.2, 0.2),
        ({}, 0.2, 0.2),
        ({}, 0, None),
        ({"Ts": 0}, None, None),
    ],
)
def test_the_sample_time_of_the_file_or_the_user(tmp_path, more, given, dt):
    assert bits(tl.load(write_mat(tmp_path, STEPS | more), dt=given)) == bits(tl.LTI(**STEPS, dt=dt))


@pytest.mark.parametrize(("stored", "given"), [(0.1, 0.2), (0.1, 0), (0, 0.1), (-1, 0)])
def test_a_dt_that_contradicts_the_file(tmp_path, stored, given):
    path = write_mat(tmp_path, STEPS | {"Ts": stored})
    with pytest.raises(ValueError, match=f"dt is {given}, but the file has Ts = {stored}"):
        tl.load(path, dt=given)
    assert tl.load(path, dt=given, names={"Ts": None}).dt == (given or None)


def test_a_sample_time_beside_a_struct_or_a_set(tmp_path):
    write_set(tmp_path, "{}r.mtx", STEPS)
    (tmp_path / "Ts.txt").write_text("0.1")
    for path in (tmp_path, tmp_path / "Ar.mtx", write_mat(tmp_path, {"sys": STEPS, "Ts": 0.1})):
        with pytest.warns(UserWarning, match="Ts is used, though"):
            assert bits(tl.load(path)) == bits(tl.LTI(**STEPS, dt=0.1))
        assert tl.load(path, names={"Ts": "Ts"}).dt == 0.1


def test_the_names_of_a_discrete_model_need_a_sample_time(tmp_path):
    path = write_mat(tmp_path, {"Ad": AD, "Bd": B, "Cd": C})
    with pytest.raises(ValueError, match="Ad is the usual name.* dt"):
        tl.load(path)
    assert (tl.load(path, dt=0.5).dt, tl.load(path, dt=0).dt) == (0.5, None)
    path = write_mat(tmp_path, {"Ad": AD, "Bd": B, "C": C, "Ts": 0.5})
    assert bits(tl.load(path)) == bits(tl.LTI(**STEPS, dt=0.5))


def test_a_workspace_with_a_model_and_its_discretisation(tmp_path):
    path = write_mat(tmp_path, ABC | {"Ad": AD, "Bd": 2 * B, "Ts": 0.1})
    with pytest.raises(ValueError, match="Ts could be this model's sample time, or belong to Ad"):
        tl.load(path)
    assert bits(tl.load(path, names={"Ts": None})) == bits(PLAIN)
    assert bits(tl.load(path, names={"A": "Ad"})) == bits(tl.LTI(AD, 2 * B, C, dt=0.1))


def test_a_time_step_beside_a_second_order_model(tmp_path):
    path = write_mat(tmp_path, {"M": E, "D": AD, "K": -A, "B": B, "C": C, "Du": D, "dt": 0.1})
    with pytest.raises(ValueError, match="or belong to a simulation"):
        tl.load(path)
    system = tl.load(path, names={"Ts": "dt", "Du": "Du"})
    assert system.dt == 0.1
    np.testing.assert_allclose(transfer(system, 2), C @ np.linalg.solve(4 * E + 2 * AD - A, B) + D)


def rod(n, step):
    """Heat conduction with a mass matrix: continuous, or sampled by the implicit Euler method."""
    A, E = (
        scipy.sparse.diags_array(row, offsets=[-1, 0, 1], shape=(n, n)) for row in ([1.0, -2, 1], [1.0, 4, 1])
    )
    return {"B": np.ones(n), "C": np.ones(n)} | (
        {"A": E, "E": E - step * A} if step else {"A": 9 * A, "E": E}
    )


def held(variables):
    """The same model with its first state held at 0, which makes E singular and the index 2."""
    n = len(variables["B"])
    G = scipy.sparse.eye_array(1, n)
    A = scipy.sparse.block_array([[variables["A"], G.T], [G, None]])
    E = scipy.sparse.block_diag([variables["E"], np.zeros((1, 1))])
    return {"A": A, "E": E, "B": np.ones(n + 1), "C": np.ones(n + 1)}


@pytest.mark.parametrize(
    "variables",
    [STEPS, STEPS | {"A": np.eye(3)}, rod(20, 5), rod(6000, 5), held(rod(20, 5)), held(rod(600, 5))],
)
def test_an_unstable_model_inside_the_unit_disc_may_be_discrete(tmp_path, variables):
    with pytest.warns(UserWarning, match="every pole in the unit disc.* dt"):
        assert tl.load(write_mat(tmp_path, variables)).dt is None
    assert tl.load(write_mat(tmp_path, variables | {"Ts": 0.1})).dt == 0.1


@pytest.mark.parametrize(
    "variables",
    [ABC, ABC | {"A": A / 2000}, ABC | {"A": PENDULUM}, rod(20, 0), rod(6000, 0), held(rod(20, 0))],
)
def test_a_continuous_model_beside_the_step_of_a_simulation(tmp_path, variables):
    with pytest.warns(UserWarning, match="dt is read as the sample time, but"):
        assert tl.load(write_mat(tmp_path, variables | {"dt": 0.1})).dt == 0.1
    assert tl.load(write_mat(tmp_path, variables)).dt is None


@pytest.mark.parametrize("state", [A / 2000, 2 * AD, np.eye(3, k=1)])
def test_slow_unstable_and_integrating_models_raise_no_doubt(tmp_path, state):
    assert tl.load(write_mat(tmp_path, ABC | {"A": state})).dt is None


@pytest.mark.parametrize("state", [np.eye(3) + PENDULUM / 100, np.eye(3, k=1)])
def test_a_sampled_pendulum_and_a_dead_time_raise_no_doubt(tmp_path, state):
    assert tl.load(write_mat(tmp_path, ABC | {"A": state, "dt": 0.01})).dt == 0.01


@pytest.mark.parametrize("name", ["rom.mat", "rom.npz", "rom.mtx"])
def test_a_saved_model_raises_no_doubt(tmp_path, name):
    tl.save(tmp_path / name, (AD, B, C))
    assert (tl.load(tmp_path / name).dt, tl.load(tmp_path / name, dt=2).dt) == (None, 2)
