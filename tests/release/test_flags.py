"""Every flag, abbreviation, JSON key and exit status of each release's command still works.

The lists have what was new in each release, and in the current interface. Add to the current ones, but never
change those of a release.
"""

import itertools
import json

import pytest

import tlmor_jax as tl
from tlmor_jax.cli import main
from tlmor_jax.cli.arguments import EXAMPLES, parser
from tlmor_jax.cli.exits import Exit

SAMPLE_FLAGS = "--samples --columns --inputs --start --baseline --amplitude --weights"

FLAGS = {
    "d18c7cd": {
        "reduce": "--help --names --json --order --horizon --tol --method --stable --margin --effort --seed"
        " --output --plot",
        "check": "--help --names --json --horizon",
    },
    "cdfbade": {"reduce": "--dt --match --dc-gain", "check": "--dt --match"},
    "19e8def": {"reduce": f"{SAMPLE_FLAGS} --structure --ports", "check": SAMPLE_FLAGS},
    "current": {"reduce": "--time --input-weights --output-weights", "check": "--time"},
}

OTHER_FLAGS = {
    "reduce": "-h -o --st --sta --ma --p --t --i --in --inp --inpu --input --ou --out --outp --outpu",
    "check": "-h",
    "demo": "-h --help",
}
"""The short flags, and the abbreviations that had to be declared to stay unambiguous."""

CHOICES = {
    "--method": "reduce minimize tl_irka tl_bt irka",
    "--match": "impulse step",
    "--samples": "impulse step",
    "--weights": "linear log",
    "--structure": "passive second_order rc",
    "--ports": "signal impedance admittance cauer",
}

JSON_KEYS = {
    "cdfbade": {
        "both": "relative_error error compression_error stable e_c e_b e_lambda lower_bound order full_order"
        " match horizon dt trusted",
        "reduce": "least_order method status message converged steps output",
    },
    "19e8def": {"both": "samples noise", "reduce": "structure free_error"},
    "current": {
        "reduce": "output_errors extended_error input_weights output_weights",
        "check": "kind slope curvature gradient_mismatch",
    },
}
"""Those of cdfbade include those of d18c7cd."""

START = {"reduce": ["reduce", "M"], "check": ["check", "M", "R"]}


def commands():
    return next(action.choices for action in parser()._actions if action.choices)


def flags_up_to(release, command):
    releases = list(FLAGS)[: list(FLAGS).index(release) + 1]
    return [flag for each in releases for flag in FLAGS[each][command].split()]


def abbreviations(flag, flags):
    """The beginnings of `flag` with which no other of `flags` begins."""
    beginnings = (flag[:end] for end in range(3, len(flag)))
    return [short for short in beginnings if sum(other.startswith(short) for other in flags) == 1]


def outcome(top, command, flag, spelling):
    """What a flag parses to in this spelling, or else the exit status."""
    is_switch = flag in ("--help", "--json", "--stable", "--dc-gain")
    value = CHOICES.get(flag, "A=B" if flag == "--names" else "3").split()[-1]
    try:
        return vars(top.parse_args([*START[command], spelling, *([] if is_switch else [value])]))
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize(
    ("line", "meaning"),
    [
        # d18c7cd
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
        # cdfbade
        (
            "reduce M --horizon 2 --dt 0.1 --match step --dc-gain",
            {"dt": 0.1, "match": "step", "dc_gain": True},
        ),
        ("reduce M --horizon 2", {"dt": None, "dc_gain": False, "stable": False, "json": False}),
        ("check M R --horizon 2 --dt 0 --names C=B.T", {"dt": 0, "names": {"C": "B.T"}}),
        # 19e8def
        (
            "reduce M N O --samples step",
            {"model": "M", "more": ["N", "O"], "samples": "step", "horizon": None},
        ),
        ("reduce M --structure rc --ports impedance", {"structure": "rc", "ports": "impedance"}),
        ("reduce M --names A=-Af", {"names": {"A": "-Af"}}),
        *(
            (f"{start} {flags}", meaning)
            for start in ("reduce M", "check M R")
            for flags, meaning in [
                ("--columns T1,3 --inputs 2 --start 0.5", {"columns": ["T1", 3], "inputs": 2, "start": 0.5}),
                ("--baseline first --amplitude 50", {"baseline": "first", "amplitude": [50]}),
                ("--baseline=-1e-3,2 --amplitude 1,2", {"baseline": [-1e-3, 2], "amplitude": [1, 2]}),
                ("--weights log --match step", {"weights": "log", "match": "step"}),
            ]
        ),
        # current
        ("reduce M --time 3 --t 1e-3", {"time": 3, "tol": 1e-3}),
        ("check M R --time seconds", {"time": "seconds"}),
        (
            "reduce M --input-weights 1,2.5 --output-weights equal --out R --input 2",
            {"input_weights": [1, 2.5], "output_weights": "equal", "output": "R", "inputs": 2},
        ),
    ],
)
def test_flags_keep_their_meaning(line, meaning):
    parsed = vars(parser().parse_args(line.split()))
    assert {name: parsed[name] for name in meaning} == meaning


@pytest.mark.parametrize(("release", "command"), list(itertools.product(FLAGS, START)))
def test_an_abbreviation_that_was_unambiguous_still_is(release, command):
    top, flags, broken = parser(), flags_up_to(release, command), []
    for flag in flags:
        meaning = outcome(top, command, flag, flag)
        assert meaning != Exit.BAD_INPUT, flag
        broken += [s for s in abbreviations(flag, flags) if outcome(top, command, flag, s) != meaning]
    assert broken == []


@pytest.mark.parametrize("flag", ["--version", "--v"])
def test_the_version(flag, capsys):
    with pytest.raises(SystemExit) as stop:
        main([flag])
    assert (stop.value.code, capsys.readouterr().out) == (0, f"tlmor {tl.__version__}\n")


def test_every_command_flag_and_choice_is_listed():
    assert {flag for action in parser()._actions for flag in action.option_strings} == {
        "-h",
        "--help",
        "--version",
    }
    assert commands().keys() == OTHER_FLAGS.keys()
    for name, command in commands().items():
        listed = OTHER_FLAGS[name].split() + (flags_up_to("current", name) if name in START else [])
        found = {flag: action for action in command._actions for flag in action.option_strings}
        assert set(found) == set(listed)
        for flag, action in found.items():
            assert set(action.choices or ()) == set(CHOICES.get(flag, "").split()), flag


def test_the_examples_keep_their_names():
    assert set(EXAMPLES) == {"heat", "penzl", "mass_spring", "heat_2d", "circuit", "flow"}


def test_json_keeps_its_keys_and_all_are_listed(tmp_path, capsys):
    rom, model = str(tmp_path / "rom.npz"), "heat"
    for command, *rest in ("reduce", model, "--order=5", "--method=tl_bt", "-o", rom), ("check", model, rom):
        assert main([command, *rest, "--horizon=1", "--json"]) == 0
        printed = json.loads(capsys.readouterr().out)
        listed = " ".join(keys.get(where, "") for keys in JSON_KEYS.values() for where in ("both", command))
        assert set(printed) == set(listed.split())
        assert (printed["match"], printed["order"], printed["full_order"]) == ("impulse", 5, 200)


def test_exit_statuses_keep_their_numbers_and_all_are_listed():
    numbers = {"SUCCESS": 0, "TOL_NOT_MET": 1, "BAD_INPUT": 2, "COMPRESSION_FAILED": 3, "INTERRUPTED": 130}
    assert {status.name: status.value for status in Exit} == numbers
