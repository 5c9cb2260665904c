"""Which column `load_samples` takes for the times: the argument `time`, and the warnings without it."""

import re
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tlmor_jax as tl
from tests.io.ngspice import needs_ngspice
from tests.io.test_samples import ROWS, STYLES, load, rows  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error")

# ruff: noqa: F811  (the fixture `load` is imported)

TRUE = [[0, 0, 0.25], [0.5, 1.5, -2], [0.75, 12.5, 3], [2.125, -4, 5], [3.0625, 1, 1.5]]


def lines(form, start=0, step=1):
    """A line for each row of TRUE, with the fields k, t, a and b."""
    return "".join(form.format(k=start + step * k, t=t, a=a, b=b) + "\n" for k, (t, a, b) in enumerate(TRUE))


NUMBERED = {
    "pandas": ",seconds,a,b\n" + lines("{k},{t},{a},{b}"),
    "pandas, a slice": ",tp,a,b\n" + lines("{k},{t},{a},{b}", 57, 5),
    "pandas, no header": lines("{k},{t},{a},{b}"),
    "pandas, German": ";tp;a;b\n" + lines("{k};{t};{a};{b}").replace(".", ","),
    "write.csv": '"","tp","a","b"\n' + lines('"{k}",{t},{a},{b}', 1),
    "write.table": '"tp" "a" "b"\n' + lines('"{k}" {t} {a} {b}', 1),
    "a logger": "Frame\ttp\ta\tb\n" + lines("{k}\t{t}\t{a}\t{b}", 10, 2),
    "a solver": "Time Step,seconds,a,b\n" + lines("{k},{t},{a},{b}", 1),
    "savetxt": lines("{k:.3e} {t} {a} {b}"),
}


@pytest.mark.parametrize("contents", NUMBERED.values(), ids=NUMBERED)
def test_row_numbers_draw_a_warning_whose_remedy_works(load, contents):
    with pytest.warns(UserWarning, match="only counts the rows.* time=") as caught:
        counted = load(contents)
    assert len(caught) == 1 and caught[0].filename.endswith("test_samples.py")
    assert rows(load(contents, time=1)) == TRUE
    assert rows(load(contents, time=1, columns=[3, 2])) == [[t, b, a] for t, a, b in TRUE]
    assert rows(load(contents, time=0, weights="linear")) == rows(counted)
    for name in re.findall("seconds|tp", contents):
        named = load(contents, time=name)
        assert (rows(named), named.output_names) == (TRUE, ("a", "b"))


def test_an_oscilloscope_that_gives_a_start_and_an_increment(load):
    contents = "X,CH1,Start,Increment,\nSequence,Volt,0,5e-7\n" + lines("{k},{a},")
    with pytest.warns(UserWarning, match="only counts the rows.*start and an increment, add a column"):
        load(contents)
    assert rows(load(contents, time="X", columns="CH1")) == [[k, row[1]] for k, row in enumerate(TRUE)]


@pytest.mark.parametrize("name", ["t", "Year", "seconds", "Minutes", "x [ms]", "reltime", "elapsed_s", "h"])
def test_whole_times_with_a_name_draw_no_warning(load, name):
    assert load(f"{name},y\n" + lines("{k},{a}")).times.tolist() == [0, 1, 2, 3, 4]


def test_whole_times_in_other_steps_draw_no_warning(load):
    assert load(lines("{k},{a}", 0, 10)).times[-1] == 40


SETTINGS = ["Record Length,5", "Sample Interval,5e-1", ",", "Source,CH1", ","]
ELSEWHERE = {
    "settings": ("".join(map("{},,  {}\n".format, SETTINGS, lines("{t},{a},{b},").split())), 3, None),
    "label": ("Spot,reltime,a,b\n" + lines("Area 1,{t},{a},{b}"), 1, "reltime"),
    "label, no header": (lines("IR {k}\t{t}\t{a}\t{b}"), 1, None),
    "label like a summary": (lines("Max {t} {a} {b}"), 1, None),
    "titles and a footer": (
        "Emissivity,0.95\nRange,20,120\nStart,time,of,day\nSpot,time,a,b\n-,s,K,K\n"
        + lines("P,{t},{a},{b}")
        + "Total,99,1,2\n",
        1,
        "time",
    ),
    "a date": (
        "Nr;Datum;Dauer [s];a;b\n" + lines("{k};01/02/2024 12:00:0{k};{t};{a};{b}").replace(".", ","),
        2,
        "Dauer",
    ),
    "a sorted index": (",tp,a,b\n" + lines("{k},{t},{a},{b}", 9, -2), 1, "tp"),
    "a dotted date": (
        "Datum;t;a;b\n" + lines("31/12/2024;{t};{a};{b}").replace(".", ",").replace("/", "."),
        1,
        "t",
    ),
    "a comma in a label": (lines('"Spot, 1"\t{t}\t{a}\t{b}'), 1, None),
    "between": ("a,x,b\n" + lines("{a},{t},{b}"), 1, "x"),
    "last": (",a,b,x\n" + lines("{k},{a},{b},{t}"), 3, "x"),
    "last, below a title": ("Plot of x\n# a b x\n" + lines("{a} {b} {t}"), 2, "x"),
    "first, below a title": ("Plot over x\nx a b\n" + lines("{t} {a} {b}"), 0, "x"),
}


@pytest.mark.parametrize(("contents", "number", "name"), ELSEWHERE.values(), ids=ELSEWHERE)
def test_the_times_may_be_in_any_column(load, contents, number, name):
    assert rows(load(contents, time=number)) == TRUE
    if name:
        samples = load(contents, time=name, columns=["a", "b"])
        assert (rows(samples), samples.output_names) == (TRUE, ("a", "b"))


@pytest.mark.parametrize("style", ["settings", "label", "between"])
def test_a_file_that_needs_time_says_so(load, style):
    with pytest.raises(ValueError, match="pick it with time="):
        load(ELSEWHERE[style][0])


def test_an_error_in_a_date_after_row_numbers_names_the_times(load):
    with pytest.raises(ValueError, match=r"\(reltime\) looks like time. Pass time=2"):
        load("frame,abstime,reltime,a\n" + lines("{k},12:00:0{k},{t},{a}"))


@pytest.mark.parametrize("style", STYLES)
def test_picking_the_usual_column_changes_nothing(load, style):
    time = 1 if style in ("index", "R", "margins") else 0
    default, picked = load(STYLES[style]), load(STYLES[style], time=time)
    assert rows(picked) == ROWS.tolist()
    assert picked.output_names == default.output_names


@settings(max_examples=30)
@given(st.permutations(["t", "a", "b"]), st.sampled_from(",; \t"), st.sampled_from(["", "{k}", "P{k}", "on"]))
def test_any_order_of_columns_is_read(tmp_path_factory, order, separator, label):
    file = tmp_path_factory.getbasetemp() / "order.txt"
    names, cells = ["id"] * bool(label) + order, [label] * bool(label) + [f"{{{name}}}" for name in order]
    file.write_text(separator.join(names) + "\n" + lines(separator.join(cells)))
    expected = np.array(TRUE)[:, [0, *("tab".index(name) for name in order if name != "t")]]
    for time in "t", names.index("t"):
        assert rows(tl.load_samples(file, "impulse", time=time)) == expected.tolist()


def test_without_time_an_index_that_the_header_shows_is_not_counted(load):
    contents = ",time,a,b\n" + lines("{k},{t},{a},{b}")
    assert load(contents, columns=2).output_names == ("b",)
    assert load(contents, time="time", columns=2).output_names == ("a",)


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("x,y\n0,1\n2,3", {"time": "t"}, "No column is named 't'. The columns are 0 'x', 1 'y'"),
        ("0,1\n2,3", {"time": "t"}, "No column is named 't'. No header"),
        ("0,1\n2,3", {"time": 2}, "time=2 is past the last column, which is 1"),
        ("0,1\n2,3", {"time": -1}, "time must be at least 0"),
        ("0,5\n1,6\n2,7\n3,8", {"time": "1"}, "number without quotes"),
        ("0,1\n2,3", {"time": 0.5}, "time must be an integer"),
        ("a,0,1\nb,2,3", {"time": 0}, "Column 0, counted from 0, holds no times"),
        ("a,0,1\nb,2,3", {"time": 1, "columns": 1}, "No response is 1. Time is column 1"),
        ("a,0,1\nb,,2\nc,2,3", {"time": 1}, "Line 2, column 1: the cell is empty"),
        ("p,t,y\na,,1\nb,1,2\nc,2,3", {"time": "t"}, "Line 2, column 1: .* has no time"),
        ("p,t,y\na,0,1\nb,1,2\nc,?,3", {"time": "t"}, "Line 4, column 1: .* has no time"),
        ("p,t,y\na,0,\nb,1,2\nc,2,3", {"time": "t"}, "Line 2, column 2 .* empty"),
        ("y,t\n5,0\n,1\n7,2\n3,3", {"time": "t"}, r"Line 3, column 0 \(y\): the cell is empty"),
        ("0,0.5\n1,1.5\n2,4", {"time": 1}, "No column beside the times, column 1, holds a response"),
        ("t,a,t,b\n0,1,0,1\n1,2,3,2", {"time": "t"}, "Several columns are named 't', and they differ"),
        ("t\ny\n0\t1\n2\t3", {"time": "y"}, "No column is named 'y'"),
        (",0,1\n0,0.5,2\n1,1.5,3", {"time": 1}, "Line 1 counts 0, 1, 2"),
    ],
)
def test_a_bad_choice_is_refused(load, contents, options, message):
    with pytest.raises(ValueError, match=message):
        load(contents, **options)


def test_copies_of_the_times(load):
    pairs = lines("{t} {a} {t} {b}")
    with pytest.warns(UserWarning, match="column 2 looks like time.* left out.*columns=.*time=0"):
        assert rows(load(pairs)) == TRUE
    assert rows(load(pairs, time=0)) == rows(load(pairs, columns=[1, 3])) == TRUE
    with pytest.warns(UserWarning, match="column 2 looks like time.* read as a response"):
        assert load(lines("{t} {a} {t}")).outputs == 2
    assert rows(load(lines("{t} {t}"))) == [[t, t] for t, _, _ in TRUE]  # an integrator's ramp


def test_copies_may_be_numbered(load):
    assert rows(load("t1,a,t2,b\n" + lines("{t},{a},{t},{b}"), time="t1")) == TRUE


def test_the_later_of_two_copies_may_be_picked(load):
    assert rows(load(lines("{t} {a} {t} {b}"), time=2)) == TRUE


def test_a_ramp_with_a_name_of_its_own_stays_a_response(load):
    contents = "time,a,angle,b\n" + lines("{t},{a},{t},{b}")
    expected = [[t, a, t, b] for t, a, b in TRUE]
    with pytest.warns(UserWarning, match="read as a response"):
        assert rows(load(contents)) == expected
    assert rows(load(contents, time=0)) == expected


def test_files_with_the_same_doubt_share_a_short_warning(tmp_path):
    files = [tmp_path / f"{k}.csv" for k in range(50)]
    for file in files:
        file.write_text(NUMBERED["pandas"])
    with pytest.warns(UserWarning, match=r"0\.csv, .* and \d+ more: ") as caught:
        tl.load_samples(files, "impulse")
    assert len(caught) == 1 and len(str(caught[0].message)) < 1000
    assert tl.load_samples(files, "impulse", time="seconds").values.shape == (5, 2, 50)


CIRCUIT = """four lags
V1 in 0 1
{}
.control
tran 10u 2m uic
print v(1) v(2) > print.txt
print v(1) v(2) v(3) v(4) > split.txt
wrdata pairs.txt v(1) v(2)
set wr_vecnames
wrdata named.txt v(1) v(2)
set width=1000
print v(1) v(2) v(3) v(4) > wide.txt
print v(1) v(2)
.endc
.end
""".format("\n".join(f"R{k} in {k} {k}k\nC{k} {k} 0 1u" for k in (1, 2, 3, 4)))


@needs_ngspice
def test_what_ngspice_writes(tmp_path):
    def check(name, outputs=2, **options):
        samples = tl.load_samples(tmp_path / name, "step", weights="linear", **options)
        expected = 1 - np.exp(-samples.times[:, None] / (1e-3 * np.arange(1, outputs + 1)))
        assert samples.times[-1] == pytest.approx(2e-3) and len(samples.times) > 200
        np.testing.assert_allclose(samples.values[..., 0], expected, atol=1e-4)
        return samples.output_names

    (tmp_path / "lags.cir").write_text(CIRCUIT)
    with (tmp_path / "log.txt").open("w") as log:
        subprocess.run(["ngspice", "-n", "-b", "lags.cir"], cwd=tmp_path, stdout=log, timeout=20)
    assert (tmp_path / "print.txt").read_text().count("Index") > 1
    for options in {}, {"time": 1}, {"time": "time"}:
        assert check("print.txt", **options) == ("v(1)", "v(2)")
        check("wide.txt", 4, **options)
        with pytest.raises(ValueError, match="starts a second table.*set width=1000"):
            check("split.txt", **options)
    check("log.txt", time="time")
    for name in "pairs.txt", "named.txt":
        with pytest.warns(UserWarning, match="wrdata"):
            check(name)
    assert check("named.txt", time="time") == ("v(1)", "v(2)")
