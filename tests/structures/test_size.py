"""The limit on the size of a search with a structure."""

import numpy as np
import pytest

import tlmor_jax as tl
from tests.structures.checks import chain, rod
from tlmor_jax.structures import multistart, size
from tlmor_jax.structures.by_name import STRUCTURES


class SearchBegins(Exception):
    pass


def begin(*arguments):
    raise SearchBegins(*arguments)


def many_ports(ports, states=100):
    B = np.random.default_rng(0).normal(size=(states, ports))
    return tl.LTI(-np.diag(np.geomspace(1, 100, states)), B, B.T)


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr("tlmor_jax.driver.host._HostRun", begin)


@pytest.mark.parametrize("options", [{"order": 2}, {"order": 20, "match": "step"}, {"order": 50}])
@pytest.mark.parametrize("name", ["passive", "second_order", "rc"])
def test_300_ports_are_refused_before_any_work(no_work, name, options):
    with pytest.raises(ValueError, match=r"300 inputs, 300 outputs.*limit is 1e\+08.*Keep fewer inputs"):
        tl.reduce(many_ports(300), horizon=1, structure=name, **options)


@pytest.mark.parametrize("name", ["passive", "second_order", "rc"])
def test_the_limit_for_a_step_response_counts_its_integrators_and_its_d(no_work, name):
    with pytest.raises(ValueError, match="60 inputs, 60 outputs and order 2 is too large"):
        tl.reduce(many_ports(60), 2, horizon=1, structure=name, match="step")
    for ports, match in (60, "impulse"), (30, "step"):
        with pytest.raises(SearchBegins):
            tl.reduce(many_ports(ports), 4, horizon=1, structure=name, match=match)


def test_so_are_samples_and_a_tol(no_work):
    samples = tl.Samples(np.arange(3.0), np.ones((3, 300, 300)), "impulse")
    for fom in samples, many_ports(300):
        with pytest.raises(ValueError, match="tol = 0.01, which needs order 1 or more"):
            tl.reduce(fom, tol=0.01, horizon=1, structure="passive")


@pytest.mark.parametrize(
    ("name", "ports", "highest"),
    [("passive", 24, 36), ("passive", 100, 4), ("second_order", 100, 4), ("rc", 30, 42), ("rc", 100, 7)],
)
def test_the_highest_order_that_the_error_names_is_taken(no_work, name, ports, highest):
    with pytest.raises(ValueError, match=f"highest order for these ports is {highest}\\."):
        tl.reduce(many_ports(ports), highest + 2, horizon=1, structure=name)
    for options in {"order": highest}, {"tol": 0.5}, {"tol": 0.5, "order": 100}:
        with pytest.raises(SearchBegins):
            tl.reduce(many_ports(ports), horizon=1, structure=name, **options)


def test_a_tol_that_needs_too_high_an_order_is_refused_before_any_search(monkeypatch):
    monkeypatch.setattr("tlmor_jax.optimize.on_models.least_order", begin)
    with pytest.raises(ValueError, match="tol = 0.01, which needs order 5 or more"):
        tl.reduce(many_ports(100), tol=0.01, horizon=1, structure="passive")
    with pytest.raises(SearchBegins):
        tl.reduce(many_ports(100, states=4), tol=0.01, horizon=1, structure="passive")


@pytest.mark.slow
def test_so_is_an_order_that_only_the_search_shows_to_be_needed(monkeypatch):
    monkeypatch.setattr(size, "MAX_JACOBIAN_ENTRIES", 20)  # order 2 for one port
    monkeypatch.setattr(size, "quick_bound", lambda *_: 0.0)
    with pytest.raises(ValueError, match="highest order for these ports is 2"):
        tl.reduce(rod(), tol=1e-4, horizon=1, structure="rc")


@pytest.mark.slow
@pytest.mark.parametrize("kind", STRUCTURES)
def test_the_limit_counts_the_parameters_of_the_search(monkeypatch, kind):
    monkeypatch.setattr(multistart, "descent", begin)
    fom = chain() if kind.name == "second_order" else rod(ports=(2, 7))
    with pytest.raises(SearchBegins) as begun:
        tl.reduce(fom, 4, horizon=1, structure=kind.name)
    assert len(begun.value.args[1].x) == kind.parameter_count(4, fom.inputs, fom.outputs)
