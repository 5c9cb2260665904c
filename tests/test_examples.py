import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg

from tlmor_jax import examples


def response(system, time):
    return system.C @ scipy.sparse.linalg.expm_multiply(system.A * time, system.B)


def test_heat_is_the_slicot_model(data):
    stored, system = scipy.io.loadmat(data / "models" / "heat-cont.mat", spmatrix=False), examples.heat()
    for name in "ABC":
        np.testing.assert_allclose(getattr(system, name), stored[name].toarray(), rtol=1e-14)


def test_heat_has_its_closed_form_norm():
    system = examples.heat()
    nodes, weights = np.polynomial.legendre.leggauss(60)
    poles, modes = np.linalg.eigh(system.A)
    samples = np.exp(np.outer((nodes + 1) / 2, poles)) @ (system.C @ modes * (system.B.T @ modes)).ravel()
    assert np.sqrt(weights @ samples**2 / 2) == pytest.approx(3.78667400558099e-4, rel=1e-9)


def test_penzl_has_the_stated_response():
    time = 0.013
    waves = 200 * np.exp(-time) * np.cos(np.array([100, 200, 400]) * time).sum()
    expected = waves + np.exp(-np.arange(1, 1001) * time).sum()
    assert response(examples.penzl(), time).item() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("masses", "pushed", "seen"), [(1, [0], [0]), (7, [0, 2, 4], [1, 3, 6])])
def test_mass_spring_deflects_like_a_string(masses, pushed, seen):
    system = examples.mass_spring(masses, len(pushed))
    i, j = np.meshgrid(np.add(seen, 1), np.add(pushed, 1), indexing="ij")
    deflection = np.minimum(i, j) * (masses + 1 - np.maximum(i, j)) / (masses + 1)
    np.testing.assert_allclose(-system.C @ np.linalg.solve(system.A, system.B), deflection)
    assert np.linalg.eigvals(system.A).real.max() < 0


@pytest.mark.parametrize("points", [23, 50])
def test_heat_2d_tends_to_the_fourier_series(points):
    time, waves = 0.2, np.pi * np.arange(1, 40)

    def overlap(heater, sensor):
        into, out = (np.diff(np.cos(np.outer(ends, waves)), axis=0)[0] / waves for ends in (heater, sensor))
        return 2 * np.sum(into * out * np.exp(-0.1 * waves**2 * time)) / (sensor[1] - sensor[0])

    expected = overlap((0.1, 0.3), (0.2, 0.5)) * overlap((0.1, 0.4), (0.3, 0.6))
    assert response(examples.heat_2d(points), time)[0, 0] == pytest.approx(expected, rel=5 / points**2)


def test_heat_2d_of_one_cell_loses_heat_through_four_walls():
    assert examples.heat_2d(1).A.toarray().item() == pytest.approx(-0.8)


@pytest.mark.parametrize("sections", [1, 7])
def test_the_circuit_has_the_admittance_of_its_ladder(sections):
    system, s = examples.circuit(sections), 0.3 + 0.8j
    voltage, current = 1.0, 1.0
    for _ in range(sections):
        current += s * voltage
        voltage += current * (0.02 + 1 / (1 / s + 1 / 20))
    found = system.C @ np.linalg.solve((s * system.E - system.A).toarray(), system.B)
    np.testing.assert_allclose(found[:, 0], [s + current / voltage, 1 / voltage])


def test_the_flow_tends_to_the_slowest_stokes_mode_of_the_square():
    system = examples.flow(40)
    inverse = scipy.sparse.linalg.splu(scipy.sparse.csc_array(system.A))
    operator = scipy.sparse.linalg.LinearOperator(system.A.shape, lambda x: inverse.solve(system.E @ x))
    slowest = 1 / scipy.sparse.linalg.eigs(operator, 1, v0=system.B[:, 0])[0].item()
    assert slowest == pytest.approx(-0.1 * 52.3447, rel=5e-3)


def test_the_flow_converges_as_the_grid_is_refined():
    coarse, fine = (
        system.C @ scipy.sparse.linalg.spsolve(scipy.sparse.csc_array(system.A), system.B)
        for system in map(examples.flow, (20, 40))
    )
    assert abs(fine - coarse).max() < 0.05 * abs(fine).max()


@pytest.mark.filterwarnings("error")
def test_the_heating_curve_is_the_stated_network_with_the_same_noise_each_time():
    curve = examples.heating_curve()
    network = (0.05, 0.001), (0.15, 0.01), (0.3, 0.1), (0.5, 1)
    noise = curve.values.ravel() - sum(R * (1 - np.exp(-curve.times / tau)) for R, tau in network)
    assert np.sqrt(np.mean(noise**2)) == pytest.approx(0.002, rel=0.1)
    np.testing.assert_allclose(curve.weights[1:-1], np.log(10) / 20)
    np.testing.assert_array_equal(curve.values, examples.heating_curve().values)


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (examples.heat_2d, (0,), "points must be at least 1"),
        (examples.heat_2d, (2.5,), "points must be an integer"),
        (examples.flow, (1,), "Choose at least 2"),
        (examples.circuit, (0,), "sections must be at least 1"),
        (examples.mass_spring, (3, 4), "inputs is 4"),
        (examples.mass_spring, (3, 0), "inputs must be at least 1"),
        (examples.mass_spring, (10**6,), "masses is 1000000"),
    ],
)
def test_bad_arguments_are_named(build, arguments, message):
    with pytest.raises(ValueError, match=message):
        build(*arguments)
