"""Every name, argument and flag of release d18c7cd still works. Add to these lists, but never change them."""

import inspect
import operator

import pytest

import tlmor_jax as tl
from tlmor_jax.cli.arguments import parser
from tlmor_jax.cli.exits import Exit

SIGNATURES = """
LTI(A, B, C, D=None, E=None)
Interrupted(result)
Result(rom, horizon, error, relative_error, optimality, compression_error, status,\
 steps, history, method, singular_values)
as_lti(model, name='model')
batch(method, **arguments)
compress(fom, horizon, tol=1e-08)
cost(fom, rom, horizon)
deviations(fom, rom, horizon)
gramians(fom, rom, horizon)
h2_error(fom, rom, horizon, relative=False)
h2_norm(system, horizon)
impulse(system, times)
irka(fom, order, init='tl_bt', *, tol=1e-08, max_steps=300, seed=0)
load(path, *, names=None)
minimize(fom, init, horizon, optimizer=None, max_steps=2000, *, stable=False, margin=0.0)
optimality(fom, rom, horizon)
reduce(fom, order=None, *, horizon, tol=None, stable=False, seed=0, margin=0.0, effort=1.0)
save(path, system)
second_order(M, D, K, B, C, Cv=None)
simulate(system, times, u)
step(system, times)
tl_bt(fom, order, horizon)
tl_irka(fom, order, horizon, init='tl_bt', *, tol=1e-08, max_steps=300, seed=0)
to_control(system)
to_pymor(system)
to_scipy(system)
to_tuple(system)
wilson_gradients(fom, rom, horizon)
plot.check_format(path)
plot.convergence(results, *, ax=None)
plot.impulse(fom, roms, horizon=None, *, error='absolute', channels=None, until=None, ax=None)
plot.orders(fom, roms, horizon=None, *, ax=None)
plot.poles(fom, roms, *, ax=None)
plot.report(fom, result, path)
examples.heat()
examples.heat_2d(points=100)
examples.mass_spring(masses=50, inputs=2)
examples.penzl()
""".strip().splitlines()

STATUSES = """
CONVERGED FIXED_POINT TRUNCATED EXACT ZERO_RESPONSE PRECISION_LIMIT POLE_RAN_OFF MAX_STEPS STALLED TOL_NOT_MET
INTERRUPTED
"""


@pytest.mark.parametrize("line", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_arguments_keep_their_names_places_and_defaults(line):
    name, _, parameters = line.partition("(")
    old = inspect.signature(eval(f"lambda {parameters[:-1]}: None")).parameters
    new = inspect.signature(operator.attrgetter(name)(tl)).parameters
    assert name.partition(".")[0] in tl.__all__
    for place, (key, was) in enumerate(old.items()):
        assert new[key].kind in (was.kind, was.POSITIONAL_OR_KEYWORD)
        assert was.kind != was.POSITIONAL_OR_KEYWORD or list(new).index(key) == place
        assert was.default is was.empty or new[key].default == was.default
    for added in (new[key] for key in new.keys() - old.keys()):
        assert added.default is not added.empty or added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)


def test_the_other_names():
    assert {"ConvergenceWarning", "Status"} <= set(tl.__all__)
    assert issubclass(tl.ConvergenceWarning, UserWarning) and issubclass(tl.Interrupted, KeyboardInterrupt)
    assert all(tl.Status[name].message for name in STATUSES.split())
    assert isinstance(tl.__version__, str)


def test_results_keep_their_fields():
    fom = tl.examples.mass_spring(2, 1)
    result = tl.tl_irka(fom, 2, 1.0)
    rom = result.rom
    for value, names in [
        (rom, "A B C D E order inputs outputs"),
        (tl.compress(fom, 1.0), "A horizon error"),
        (result, "rom error relative_error status converged stable optimality steps history"),
        (result, "compression_error singular_values method horizon"),
        (tl.wilson_gradients(fom, rom, 1.0), "A B C"),
    ]:
        assert [name for name in names.split() if not hasattr(value, name)] == []
    assert tl.optimality(fom, rom, 1.0)._fields == ("e_c", "e_b", "e_lambda")
    assert tl.gramians(fom, rom, 1.0)._fields == ("P", "P2", "P_hat", "Q", "Q2", "Q_hat")
    assert tl.deviations(fom, rom, 1.0)._fields == ("E_c", "E_b", "E_lambda", "poles", "B_tilde", "C_tilde")


@pytest.mark.parametrize(
    ("line", "meaning"),
    [
        ("demo", {"command": "demo"}),
        ("reduce M --horizon inf", {"model": "M", "method": "reduce", "horizon": float("inf")}),
        ("reduce M --horizon 2 --order 3 --tol 1e-3", {"horizon": 2, "order": 3, "tol": 1e-3}),
        ("reduce M --horizon 2 --stable --margin 0.5", {"stable": True, "margin": 0.5}),
        ("reduce M --horizon 2 --sta", {"stable": True}),
        ("reduce M --horizon 2 --effort 0.5 --seed 7 --json", {"effort": 0.5, "seed": 7, "json": True}),
        ("reduce M --horizon 2 -o R --plot P", {"output": "R", "plot": "P"}),
        ("reduce M --horizon 2 --output R --names A=Af,E=", {"output": "R", "names": {"A": "Af", "E": None}}),
        *(
            (f"reduce M --horizon 2 --method {name}", {"method": name.lower().replace("-", "_")})
            for name in ("reduce", "minimize", "tl_irka", "TL-BT", "irka")
        ),
        ("check M R --horizon 2 --json --names B=b", {"rom": "R", "json": True, "names": {"B": "b"}}),
    ],
)
def test_flags_keep_their_meaning(line, meaning):
    parsed = vars(parser().parse_args(line.split()))
    assert {name: parsed[name] for name in meaning} == meaning


def test_exit_statuses_keep_their_numbers():
    assert [Exit.SUCCESS, Exit.TOL_NOT_MET, Exit.BAD_INPUT, Exit.INTERRUPTED] == [0, 1, 2, 130]
