"""The `tlmor` command."""

import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import pytest

import tlmor_jax as tl
from tests.families.by_hand import affine
from tests.oracles import explicit, relative_error
from tlmor_jax.cli import main
from tlmor_jax.cli.wording import with_flags
from tlmor_jax.responses.uncertainty import Uncertainty

HEAT = "reduce heat --order 5 --horizon 1"
TABLE = "reduce table.csv --samples step --order 1"


@pytest.fixture
def tlmor(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TLMOR_PROGRESS", "off")

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_the_remedy_for_a_small_output_is_a_flag_that_works(tlmor, heat):
    tl.save("fom.mat", tl.LTI(heat.A, heat.B, np.eye(heat.order)[[70, 130]] * [[1], [1e-4]]))
    line = "reduce fom.mat --order 4 --horizon 1 --effort 0.1"
    assert "in output 1. Pass --output-weights equal" in tlmor(line)[1]
    plain = json.loads(tlmor(f"{line} --json")[1])
    equal = json.loads(tlmor(f"{line} --json --output-weights equal --input-weights 2")[1])
    assert equal["output_errors"][1] < plain["output_errors"][1] / 2
    assert (plain["output_weights"], equal["input_weights"]) == (None, [2])
    assert "max |output_weights * (y - y_rom)|" in tlmor(f"{line} --output-weights 1,1e4")[1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--output-weights 1,2", "--output-weights must have one number for each output"),
        ("--input-weights=-1", "--input-weights must be positive"),
        ("--input-weights same", "write it as equal"),
        ("--output-weights 2 --method tl_bt", "--output-weights does not go with --method tl_bt"),
        ("--output-weights 2 --structure rc", "same numbers for --input-weights and --output-weights"),
    ],
)
def test_bad_weights_are_named_as_flags(tlmor, flags, cause):
    status, _, err = tlmor(f"{HEAT} {flags}")
    assert status == 2 and cause in err


def test_the_further_errors_of_irka_are_on_the_horizon_too(tlmor, heat):
    found = json.loads(tlmor(f"{HEAT} --method irka --json -o rom.npz")[1])
    assert found["output_errors"] == [pytest.approx(found["relative_error"])]
    assert found["extended_error"] == pytest.approx(relative_error(heat, tl.load("rom.npz"), 2))


def test_reduce_saves_what_it_reports_and_check_agrees(tlmor, heat):
    tl.save("fom.mat", heat)
    status, out, err = tlmor("reduce fom.mat --order 5 --horizon 1 --effort 0.2 -o rom.mat")
    assert (status, err) == (0, "")
    assert f"{relative_error(heat, tl.load('rom.mat'), 1):.4e}" in out
    assert "valid on [0, 1] only" in out
    out = tlmor("check fom.mat rom.mat --horizon 1")[1]
    report = json.loads(tlmor("check heat rom.mat --horizon 1 --json")[1])
    assert "2.3061e-04" in out and report["e_lambda"] < 1e-7
    assert 2.3061e-4 / 5 < report["lower_bound"] < 2.3061e-4
    assert f"more than {2.3061e-4 / report['lower_bound']:.3g} times better" in out
    assert "minimum: no nearby model" in out and report["kind"] == "minimum"
    assert report["slope"] < 1e-6 and 0.9 < report["curvature"] < 1 and report["gradient_mismatch"] < 1e-10


@pytest.mark.parametrize(
    "line",
    [
        "reduce family.mat --order 1 -o rom.mat",
        "reduce family.mat --order 1 -o rom.cir",
        "reduce family.mat --order 1 --names A=A_terms",
        "check family.mat one.mat",
        "check heat family.mat",
    ],
)
def test_a_family_is_refused(tlmor, line):
    tl.save("family.mat", affine())
    tl.save("one.mat", affine()([1, 1]))
    status, out, err = tlmor(f"{line} --horizon 1")
    assert (status, out, err.count("\n")) == (2, "", 1) and not list(Path().glob("rom*"))
    assert err.startswith("tlmor: error: family.mat") and "a family of models" in err and "with p" in err


@pytest.mark.parametrize("rom", [tl.LTI(-1, 1, 1), tl.LTI([[-1, 0], [0, -2]], [1, 1], [1, 0])])
def test_check_takes_a_model_that_is_no_smaller(tlmor, rom):
    tl.save("fom.mat", tl.LTI(-1, 1, 1))
    tl.save("rom.mat", rom)
    status, out, _ = tlmor("check fom.mat rom.mat --horizon 1")
    assert status == 0 and "may be exact" in out


@pytest.mark.parametrize(
    "error",
    [MemoryError("No room for 9 GiB."), jax.errors.JaxRuntimeError("Out of memory allocating 9 GiB.")],
)
def test_running_out_of_memory_is_told_with_its_cause(tlmor, monkeypatch, error):
    monkeypatch.setattr(tl, "reduce", Mock(side_effect=error))
    assert tlmor(HEAT) == (2, "", f"tlmor: error: out of memory. {error}\n")


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ("--method irka", 1.903e-2),
        ("--method tl-bt --match impulse", 1.351e-3),
        ("--method tl_irka", 1.390e-3),
        ("--method minimize", 2.306e-4),
        ("--stable --effort 0.2 --seed 0", 7.182e-4),
    ],
)
def test_json_is_one_object_with_the_error_on_the_horizon(tlmor, options, error):
    status, out, _ = tlmor(f"{HEAT} {options} --json")
    report = json.loads(out)
    assert (status, report["order"], report["horizon"], report["converged"]) == (0, 5, 1, True)
    assert report["relative_error"] == pytest.approx(error, rel=1e-3)


@pytest.mark.filterwarnings("default::tlmor_jax.ConvergenceWarning")
def test_a_tol_that_is_not_met_is_a_warning_and_a_failure(tlmor):
    status, out, err = tlmor("reduce heat --order 5 --tol 1e-5 --horizon 1 --effort 0.1 --json")
    assert (status, json.loads(out)["status"]) == (1, "tol_not_met")
    assert err.startswith("tlmor: warning: reduce: found no order")


def test_json_says_when_the_order_is_the_least_possible(tlmor):
    status, out, _ = tlmor("reduce heat --tol 3e-4 --horizon 1 --effort 0.1 --json")
    report = json.loads(out)
    assert (status, report["order"], report["least_order"], report["trusted"]) == (0, 5, True, True)
    assert 0 < report["lower_bound"] < report["relative_error"] < 3e-4


@pytest.mark.parametrize("options", ["--effort 0.1", "--method minimize", "--dc-gain --effort 0.1"])
def test_the_step_response_is_matched_and_checked(tlmor, heat, options):
    status, out, _ = tlmor(f"{HEAT} --match step {options} -o rom.npz --json")
    report, rom = json.loads(out), tl.load("rom.npz")
    checked = json.loads(tlmor("check heat rom.npz --horizon 1 --match step --json")[1])
    assert (status, report["match"], checked["match"]) == (0, "step", "step")
    assert (
        checked["lower_bound"]
        < checked["relative_error"]
        == pytest.approx(report["relative_error"], rel=1e-4)
    )
    gains = [D - C @ np.linalg.solve(A, B) for D, (A, B, C) in ((m.D, explicit(m)) for m in (heat, rom))]
    assert np.allclose(*gains, rtol=1e-9, atol=0) == ("--dc-gain" in options)


def test_a_discrete_model_keeps_its_sample_time(tlmor):
    tl.save("fom.mat", tl.LTI(np.diag([0.9, -0.5, 0]), [1, 1, 1], [1, 1, 1]))
    report = json.loads(
        tlmor("reduce fom.mat --dt 0.5 --order 2 --horizon 9 --method tl_bt -o rom.mat --json")[1]
    )
    checked = json.loads(tlmor("check fom.mat rom.mat --dt 0.5 --horizon 9 --json")[1])
    assert (report["dt"], checked["dt"], report["lower_bound"], report["least_order"]) == (
        0.5,
        0.5,
        None,
        False,
    )
    assert 0 < checked["lower_bound"] < checked["relative_error"] == pytest.approx(report["relative_error"])


@pytest.mark.filterwarnings("default::tlmor_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "line",
    [
        f"{HEAT} --method tl_bt",
        f"{HEAT} --method irka",
        f"{HEAT} --tol 1e-5 --effort 0.1",
        "check heat rom.mat --horizon 1",
    ],
)
def test_an_error_that_cannot_be_trusted_is_a_failure(tlmor, monkeypatch, line):
    tl.save("rom.mat", tl.LTI(-1, 1, 1e-3))
    doubtful = Uncertainty(0.02, "was compressed badly")
    monkeypatch.setattr("tlmor_jax.responses.dense.mismatch_uncertainty", lambda *_: doubtful)
    status, out, err = tlmor(f"{line} --json")
    report = json.loads(out)
    assert (status, report["trusted"], report.get("converged", False)) == (3, False, False)
    assert "fom was compressed badly." in err


def test_an_example_of_any_size_an_infinite_horizon_and_a_plot(tlmor, tmp_path):
    pytest.importorskip("matplotlib")
    status, out, _ = tlmor("reduce heat_2d:8 --order 4 --horizon inf --method tl_bt --json --plot page.png")
    assert (status, json.loads(out)["full_order"], json.loads(out)["horizon"]) == (0, 64, None)
    assert (tmp_path / "page.png").read_bytes().startswith(b"\x89PNG")


def test_a_table_is_reduced_and_checked(tlmor):
    times = np.linspace(0, 4, 41)
    rise = 3 * (1 - np.exp(-2 * times)) + 1e-3 * np.random.default_rng(0).standard_normal(41)
    np.savetxt("table.csv", np.c_[times, times, 20 + 5 * rise], delimiter=",", header="time,other,chip")
    flags = "--columns chip --baseline 20 --amplitude 5 --json"
    status, out, err = tlmor(f"{TABLE} {flags} --effort 0.1 -o table.mat")
    report, rom = json.loads(out), tl.load("table.mat")
    assert (status, err, rom.output_names) == (0, "", ("chip",))
    assert [rom.A.item(), (rom.C @ rom.B).item()] == pytest.approx([-2, 6], rel=1e-2)
    checked = json.loads(tlmor(f"check table.csv table.mat --samples step {flags}")[1])
    expected = {"samples": 41, "full_order": None, "lower_bound": None, "horizon": 4, "match": "step"}
    for found in report, checked:
        assert {key: found[key] for key in expected} == expected
        assert [found["noise"], found["relative_error"]] == pytest.approx([1e-3 / 2.7] * 2, rel=0.4)


@pytest.mark.filterwarnings("default::UserWarning")
def test_each_table_is_an_input_and_warnings_name_the_flags(tlmor, monkeypatch):
    monkeypatch.setattr(tl, "reduce", reduce := Mock(side_effect=ValueError))
    for name, end in ("u", 302), ("v", 303):
        Path(f"{name}.csv").write_text(f"0.001,300\n0.01,301\n1,{end}\n")
    err = tlmor("reduce u.csv v.csv --samples step --order 1 --amplitude 1,2")[2]
    assert "Pass --weights log to" in err and "Pass --baseline first or" in err and "=" not in err
    assert reduce.call_args.args[0].values[-1].tolist() == [[302, 151.5]]


@pytest.mark.filterwarnings("default::UserWarning")
def test_time_picks_the_column_that_a_warning_offers(tlmor, monkeypatch):
    monkeypatch.setattr(tl, "reduce", reduce := Mock(side_effect=ValueError))
    Path("table.csv").write_text(",seconds,y\n0,0,0\n1,0.5,2\n2,2,3\n")
    assert "Pass --time 1 for that column" in tlmor(TABLE)[2]
    for flags in "--time 1 --columns 2", "--time seconds":
        assert "warning" not in tlmor(f"{TABLE} {flags}")[2]
        assert reduce.call_args.args[0].times.tolist() == [0, 0.5, 2]


@pytest.mark.parametrize(
    ("library", "command"),
    [
        ('Use match="step" without dc_gain.', "Use --match step without --dc-gain."),
        ("compare the steps with match='step'.", "compare the steps with --match step."),
        ('structure="rc" needs', "--structure rc needs"),
        ("Pass baseline=-1e-3.", "Pass --baseline=-1e-3."),
        ("Pass it as dt (--dt), or dt=0 if", "Pass it as --dt, or --dt 0 if"),
        ('Pass names={"A": "r(2).A"} (--names A=r(2).A) (or not).', "Pass --names A=r(2).A (or not)."),
        ("no order meets tol; No tol below it", "no order meets --tol; No --tol below it"),
        (
            "horizon is 5. Leave horizon out, or use tl_bt.",
            "--horizon is 5. Leave --horizon out, or use --method tl_bt.",
        ),
        ("dt=1.csv: The model's column 'time=1 tol' of tol.csv has dt = 2 on this horizon", None),
    ],
)
def test_messages_name_flags_and_keep_the_users_text(library, command):
    assert with_flags(library, ["dt=1.csv"]) == (command or library)


def test_the_printed_result_names_flags(tlmor):
    assert "least possible for this --tol" in tlmor("reduce heat --tol 3e-4 --horizon 1 --effort 0.1")[1]


@pytest.mark.parametrize(
    ("line", "status"), [(f"{HEAT} --method tl_bt -o rom.npz", 0), ("reduce --help", 0), ("reduce heat", 2)]
)
def test_a_reader_that_has_gone_is_no_error(tlmor, monkeypatch, line, status):
    reading, writing = os.pipe()
    os.close(reading)
    with (
        os.fdopen(writing, "w") as pipe,
        monkeypatch.context() as patch,
    ):  # closing it flushes, as an exit does
        patch.setattr(sys, "stderr" if status else "stdout", pipe)
        assert tlmor(line) == (status, "", "")
    assert Path("rom.npz").exists() == ("rom.npz" in line)


def test_help_lists_every_example(tlmor):
    assert ", ".join(tl.examples.__all__) in " ".join(tlmor("reduce --help")[1].split())


def test_demo_compares_every_method(tlmor):
    status, out, _ = tlmor("demo")
    errors = {line.split()[0]: float(line.split()[1]) for line in out.splitlines()[3:8]}
    assert status == 0
    assert errors["reduce"] == errors["minimize"] < errors["tl_bt"] < errors["tl_irka"] < errors["irka"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reduce nowhere.mat --order 2 --horizon 1", "nowhere.mat"),
        ("reduce heat --horizon 1", "Give --order"),
        ("reduce heat --order 0 --horizon 1", "order must be at least 1"),
        ("reduce heat --order 2 --horizon -1", "horizon must be positive"),
        ("reduce heat --order two --horizon 1", "invalid int"),
        ("reduce heat:3 --order 2 --horizon 1", "one size only"),
        ("reduce heat_2d:big --order 2 --horizon 1", "must be an integer"),
        (f"{HEAT} --method tl_bt --stable", "--stable does not go with"),
        (f"{HEAT} --method tl_bt --match step", "--match does not go with"),
        (f"{HEAT} --method minimize --match step --dc-gain", "--dc-gain does not go with"),
        (f"{HEAT} --method minimize --structure rc", "--structure does not go with"),
        (f"{HEAT} --dc-gain", "Give --match step"),
        (f"{HEAT} --match ramp", "invalid choice"),
        ("check fom.mat fom.mat --horizon inf --match step", "does not die out"),
        (f"{HEAT} --dt 0.1", "continuous time"),
        ("reduce fom.mat --order 1 --horizon 1 --dt -1", "dt must be"),
        (f"{HEAT} --names A", "A=Af"),
        (f"{HEAT} --names C=B.T", "Leave out --names"),
        (f"{HEAT} -o no/folder/rom.mat", "no folder"),
        (f"{HEAT} -o rom.xls", "suffix"),
        (f"{HEAT} --ports impedance", "--ports is for a SPICE netlist"),
        (f"{HEAT} --ports signal -o rom.mat", "--ports is for a SPICE netlist"),
        (f"{HEAT} --ports thermal -o rom.cir", "invalid choice"),
        (f"{HEAT} -o no/folder/rom.cir", "no folder"),
        (f"{HEAT} --plot page.docx", "page.docx"),
        ("reduce fom.mat --order 1 --horizon 1 -o ./fom.mat", "overwrite"),
        ("check heat_2d:4 fom.mat --horizon 1", "shapes must match"),
        ("reduce heat --order 2", "--horizon is required"),
        ("check fom.mat fom.mat", "--horizon is required"),
        ("reduce heat fom.mat --order 2 --horizon 1", "Only --samples takes several"),
        (f"{HEAT} --start 0", "--start is for a table"),
        (f"{TABLE} --match impulse", "--match impulse contradicts --samples step"),
        (f"{TABLE} --method minimize", "--method minimize does not go with --samples"),
        (f"{TABLE} --dc-gain", "--dc-gain does not go with --samples"),
        (f"{TABLE} --names A=B", "--names does not go with --samples"),
        (f"{TABLE} --baseline last", "--baseline: write it as"),
        (f"{TABLE} --inputs 3", "--inputs 3 does not divide"),
        (f"{TABLE} --start 2.5", "--start 2.5 leaves no rows"),
        (f"{TABLE} --columns 1 --horizon 5", "past the last sample"),
        (f"{TABLE} --time 3", "--time 3 is past the last column"),
        (f"{TABLE} --time x", "Give --time a name or a number"),
        (f"{HEAT} --time 1", "--time is for a table"),
        ("reduce table.csv", "give --samples step or --samples impulse"),
        ("reduce table.csv --order 1 --horizon 1", "read it with --samples step or --samples impulse."),
        ("check table.csv fom.mat --horizon 1", "read it with --samples step or --samples impulse."),
        (f"{HEAT} --margin 1", "error: --margin is a bound on stable poles. Pass --stable with it."),
        (f"{HEAT} --effort 0", "error: --effort must be"),
        (f"{HEAT} --tol -1", "error: --tol must be"),
        ("reduce fom.mat --order 1 --horizon 1 --names C=x", "There is no x"),
        ("reduce tol=1/dt=2.mat --order 1 --horizon 1", "tol=1/dt=2.mat"),
        (TABLE, "If a column holds the input, leave it out with --columns."),
    ],
)
def test_bad_input_is_found_before_any_work(tlmor, monkeypatch, line, message):
    if "--plot" in line:
        pytest.importorskip("matplotlib")
    tl.save("fom.mat", tl.LTI(-1, 1, 1))
    Path("table.csv").write_text("t,y,u\n0,0,0\n0,0,1\n1,2,1\n2,3,1\n")
    monkeypatch.setattr("tlmor_jax.driver.host._HostRun", None)
    status, out, err = tlmor(line)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (tl.LTI(0.5, 1, 1, dt=0.1), "fom.mat", "discrete time"),
        (tl.LTI(-1, [1, 2], 1), "fom.mat --ports admittance", "as many inputs as outputs"),
        (tl.as_lti(([1, 1, 1, 1, 1], [1, 2, 2])), "fom.mat", "improper"),
        (None, "table.csv --samples step --ports impedance", "as many inputs as outputs"),
        (None, "table.csv --samples step --dt 1", "discrete time"),
        (None, "rom.cir --samples step", "overwrite"),
    ],
)
def test_what_cannot_be_a_netlist_is_refused_before_any_work(tlmor, monkeypatch, model, options, message):
    table = "t,y,z\n0,0,0\n1,2,1\n2,3,1.5\n3,3.5,1.7\n"
    for name in "table.csv", "rom.cir":
        Path(name).write_text(table)
    if model:
        tl.save("fom.mat", model)
    monkeypatch.setattr(tl, "reduce", None)
    status, out, err = tlmor(f"reduce {options} --order 1 --horizon 3 -o rom.cir")
    assert (status, out, Path("rom.cir").read_text()) == (2, "", table)
    assert message in err


@pytest.mark.parametrize(
    ("options", "name", "ports"),
    [("-o rom.cir", "rom", "signal"), ("-o 2-Kühler.CIR --ports impedance", "rom_2_Kuhler", "impedance")],
)
def test_a_netlist_is_named_after_its_file(tlmor, heat, options, name, ports):
    status, out, _ = tlmor(f"{HEAT} --method tl_bt {options} --json")
    (file,) = Path().iterdir()
    assert (status, json.loads(out)["output"]) == (0, file.name)
    assert file.read_text() == tl.to_spice(tl.tl_bt(heat, 5, 1).rom, name=name, ports=ports)


def test_a_netlist_that_cannot_be_finished_leaves_the_old_one(tlmor, monkeypatch):
    Path("rom.cir").write_text("old")
    monkeypatch.setattr("os.fsync", Mock(side_effect=OSError("No space left on device")))
    status, _, err = tlmor(f"{HEAT} --method tl_bt -o rom.cir")
    assert status == 2 and "No space" in err
    assert [file.read_text() for file in Path().iterdir()] == ["old"]


@pytest.mark.parametrize("flag", ["--p ", "--p=", "--pl "])
def test_plot_keeps_its_abbreviations(tlmor, flag):
    pytest.importorskip("matplotlib")
    assert "page.docx" in tlmor(f"{HEAT} {flag}page.docx")[2].partition("tlmor: error:")[2]


def test_names_choose_the_variables(tlmor, data):
    path = data / "forms" / "dlr2_3.mat"
    status, out, err = tlmor("reduce --order 4 --horizon 1 --method tl_bt --names E= --json", path)
    assert (status, err, json.loads(out)["full_order"]) == (0, "", 40)


ANNOUNCING = """
import signal, sys
from tlmor_jax import cli
from tlmor_jax.optimize.hopping import BasinHopping

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
hop = BasinHopping.hop
def announced(*arguments):
    print("searching", file=sys.stderr, flush=True)
    BasinHopping.hop = hop
    return hop(*arguments)
BasinHopping.hop = announced
cli.run()
"""


def test_ctrl_c_saves_the_best_model(tmp_path, heat):
    with subprocess.Popen(
        [sys.executable, "-c", ANNOUNCING, *HEAT.split(), "--effort", "1e6", "-o", tmp_path / "rom.npz"],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert "searching\n" in process.stderr
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 130
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read()
    assert relative_error(heat, tl.load(tmp_path / "rom.npz"), 1) < 2.31e-4


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "utf-8"])
def test_a_console_that_cannot_encode_a_name(tmp_path, monkeypatch, encoding):
    monkeypatch.chdir(tmp_path)
    consoles = [io.TextIOWrapper(io.BytesIO(), encoding) for _ in range(2)]
    monkeypatch.setattr(sys, "stdout", consoles[0])
    monkeypatch.setattr(sys, "stderr", consoles[1])
    tl.save("ĥ.mat", tl.LTI(np.diag([-1, -3]), [1, 1], [1, 1]))
    assert main(["reduce", "ĥ.mat", "--order=1", "--horizon=1", "--method=tl_bt", "-o", "模型.mat"]) == 0
    assert main(["check", "ĥ.mat", "模型.mat", "--horizon=1", "--names=A=‖\udcff"]) == 2
    with pytest.raises(SystemExit, match="2"):
        main(["模\udcff"])
    out, err = (console.buffer.getvalue().decode(encoding) for console in consoles)
    assert ("saved 模型.mat" if encoding == "utf-8" else r"saved \u6a21\u578b.mat") in out
    assert r"\udcff, which is named as A" in err
    assert [console.errors for console in consoles] == ["strict"] * 2
