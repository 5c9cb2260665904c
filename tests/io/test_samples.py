"""`load_samples`."""

import csv
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import tlmor_jax as tl
from tests.io.test_text import NUMBERS, table

pytestmark = pytest.mark.filterwarnings("error")

ROWS = np.array([[0, 0, 0.25], [0.5, 1.5, -2e-7], [1, 1250.75, 3], [2.125, -4, 5]])
NAMES = "chip top [°C]", "case"
HEADER = "Time [s],chip top [°C],case\n"
BODY = table(ROWS)
PLAIN = HEADER + BODY


@pytest.fixture
def load(tmp_path):
    def written(contents, encoding="utf-8", **options):
        (tmp_path / "in.csv").write_bytes(contents.encode(encoding))
        return tl.load_samples(tmp_path / "in.csv", "impulse", **options)

    return written


def rows(samples):
    return np.c_[samples.times, samples.values.reshape(len(samples.times), -1)].tolist()


def each_line(form, contents=PLAIN):
    return "".join(form.format(line, k) + "\n" for k, line in enumerate(contents.splitlines()))


STYLES = {
    "plain": PLAIN,
    "semicolons, decimal commas": HEADER.replace(",", ";") + table(ROWS, ";", ","),
    "tabs, decimal commas": HEADER.replace(",", "\t") + table(ROWS, "\t", ","),
    "aligned": "Time [s]   chip top [°C]   case\n" + table(ROWS, " ", cell="{:25.16e}"),
    "quoted, blanks": '"Time [s]" "chip top [°C]" "case"\n' + table(ROWS, " "),
    "quoted, decimal commas": '"t","chip top [°C]","case"\n' + table(ROWS, ",", ",", '"{:.17g}"'),
    "thousands": HEADER + table(ROWS, cell='"{:,.7f}"'),
    "declared separator": "sep=|\n" + PLAIN.replace(",", "|"),
    "titles": "2024 step test\nBoard 3, run 2, heated\nRate,1000,Hz\n\n" + PLAIN,
    "units": HEADER + "s,K,1\n" + BODY,
    "units, any name for time": "x,chip top [°C],case\n[s],[K],[K]\n" + BODY,
    "header in a comment": "DATA\n# " + HEADER + "# gain, offset, filter\n" + BODY,
    "a name a line": "Time [s]\nchip top [°C]\ncase\n" + table(ROWS, "\t"),
    "empty first name": ",chip top [°C],case\n" + BODY,
    "index": "," + HEADER + each_line("{1},{0}", BODY),
    "R": '"t" "chip top [°C]" "case"\n' + each_line('"{1}" {0}', table(ROWS, " ")),
    "margins": each_line(",{},,"),
    "blank lines": PLAIN.replace("\n", "\n\n") + ",,\n , ,\n",
    "footers": PLAIN + "Mean,2,3\n4 rows exported\nEnd of data\n",
    "remarks": HEADER + BODY.replace(",3\n", ",3,lid open; 2 fans\n% a comment\n"),
    "repeated row": PLAIN + table(ROWS[-1:]),
    "Windows": PLAIN.replace("\n", "\r\n"),
    "old Mac": PLAIN.replace("\n", "\r"),
}


@pytest.mark.parametrize("style", STYLES)
def test_styles(load, style):
    samples = load(STYLES[style])
    assert (rows(samples), samples.output_names, samples.input_names) == (ROWS.tolist(), NAMES, None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(load, encoding):
    samples = load(STYLES["tabs, decimal commas"], encoding)
    assert (rows(samples), samples.output_names) == (ROWS.tolist(), NAMES)


@pytest.mark.parametrize("above", ["", "A title\n", "# one, two, three\n", "t,y,y\n", "t,y,\n"])
def test_names_are_not_made_up(load, above):
    samples = load(above + BODY)
    assert (rows(samples), samples.output_names) == (ROWS.tolist(), None)


def test_names_may_look_like_numbers(load):
    assert load("time,300,1d2\n" + BODY).output_names == ("300", "1d2")


@settings(max_examples=30)
@given(arrays(float, (3, 3), elements=NUMBERS), st.sampled_from(",; \t"), st.booleans(), st.booleans())
def test_any_table_is_read_exactly(tmp_path_factory, matrix, separator, comma, header):
    matrix[:, 0] = 0.0625, 1, 2
    matrix = matrix.clip(-1e300, 1e300)
    file = tmp_path_factory.getbasetemp() / "any.txt"
    body = table(matrix, separator, "," if comma and separator != "," else ".")
    file.write_text((separator.join("tab") + "\n") * header + body)
    assert rows(tl.load_samples(file, "impulse")) == matrix.tolist()


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("t,a,b\n\n0,1,2\n1,,3\n2,3,4", r"Line 4, column 1 \(a\): the cell is empty"),
        ("t,a,b\n0,1,2\n1,2\n2,3,4", r"Line 3, column 2 \(b\): the cell is empty"),
        ("t,a,b\n0,1,\n1,2,", r"Line 2, column 2 \(b\): the cell is empty"),
        ("0,1\n1,NaN\n2,3", "Line 2, column 1: 'NaN' is not a finite number"),
        ("0,1\n1,1_0\n2,3", "Line 2, column 1: '1_0'"),
        ("0;1,5\n1;n.a.\n2;3", "Line 2, column 1: 'n.a.'"),
        ("0,1\n#N/A,2\n2,3", "Line 2, column 0: '#N/A'"),
        ("0;1\n#NV;2\n2;3", "Line 2, column 0: '#NV'"),
        ("0,1\nt,y\n2,3", "Line 2, column 0: 't'"),
        ("0,abc\n1,2\n2,3", "Line 1, column 1: 'abc'"),
        ("0 abc\n1 2\n2 3", "Line 1, column 0: '0 abc' looks like a row"),
        ("t,y\n,1\n1,2\n2,3", r"Line 2, column 0 \(t\): the cell is empty"),
        ("O.0,1\n1,2\n2,3", "Line 1, column 0: 'O.0 1' looks like a row"),
        ("t,y\n#N/A,#N/A\n1,2\n2,3", "Line 2, column 0: .* looks like a row"),
        ("t,y\n0,1\n1,2\nn/a,3", "Line 4, column 0: .* looks like a row"),
        ("t,a,b\n,1,2\n,2,3", r"Line 2, column 0 \(t\): the cell is empty"),
        ("0 1 2\n1   3\n2 3 4", "Line 2, '1   3', has 2 cells, but the table has 3"),
        ("t,y\n0,0,1,5\n0,5,2,5", "Line 2, .* has 4 cells, but the table has 2"),
        ("0,1,2\n0.5,1.5,2.5\n1.5,2.5,3.5", "Line 1 counts 0, 1, 2"),
        ("0;1.5\n1;2,5", "both points and commas: '1.5' in line 1 and '2,5' in line 2"),
        ('0,.875\n1,"1,020"', "both points and commas"),
        ("0\t1,250\n1\t2,500", "decimals or thousands"),
        ("t,y\n0,1\n# note\n2,2\n1,3", "Line 5: its time 1 comes after 2"),
        ("0,1\n0,2\n1,3", r"Line 2: its time 0 is repeated, with other values\.$"),
        ("-1,0\n0,1\n1,2", "Line 1: its time is -1.*start=0"),
        ("t\n0.5\n1.5", "has one column"),
        ("t,y\n12:00,1\n12:01,2", "No line starts with a number"),
        ("", "No line starts with a number"),
        ("PK\x03\x04", "not text. Save the table as CSV"),
    ],
)
def test_damage_is_refused_with_its_place(load, contents, message):
    with pytest.raises(ValueError, match=rf"in\.csv: .*{message}"):
        load(contents)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("other", ["", "#N/A", "2024-01-01 12:00", '"a; b, c"', "1.2.3"])
def test_columns_that_are_not_picked_may_hold_anything(load, separator, other):
    lines = [("t", "a", "b", "c"), ("0", other, "1.5", other), ("1", other, "2.5", "7")]
    assert rows(load("\n".join(map(separator.join, lines)), columns="b")) == [[0, 1.5], [1, 2.5]]


def test_columns_that_are_not_picked_settle_the_decimal_mark(load):
    assert rows(load("0\t1,250\t0,5\n1\t2,500\t1", columns=1)) == [[0, 1.25], [1, 2.5]]


@pytest.mark.parametrize("columns", [[2, 1], ("case", "chip top"), np.array([2, 1]), [2, "chip top [°C]"]])
def test_columns_pick_in_the_order_given(load, columns):
    samples = load(PLAIN, columns=columns)
    assert (rows(samples), samples.output_names) == (ROWS[:, [0, 2, 1]].tolist(), NAMES[::-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "lid"}, r"No response is 'lid'.* 1 'chip top \[°C\]', 2 'case'"),
        ({"columns": 0}, "No response is 0. Time is column 0"),
        ({"columns": 3}, "No response is 3"),
        ({"columns": 1.5}, "must be an integer"),
        ({"columns": []}, "columns is empty"),
        ({"inputs": 3}, "inputs=3 does not divide the 2 responses"),
        ({"start": 9}, "start=9 leaves no rows"),
        ({"start": np.nan}, "start=nan leaves no rows"),
        ({"dt": 0.5}, "Line 5: its time 2.125 is no multiple"),
    ],
)
def test_bad_options(load, options, message):
    with pytest.raises(ValueError, match=message):
        load(PLAIN, **options)


def test_start_drops_rows_before_the_baseline_is_taken(load):
    contents = "-1,NaN\n0,9\n1,3\n2,7\n"
    samples = load(contents, start=1, baseline="first", amplitude=2, weights=[1, 3], output_names=["y"])
    assert (rows(samples), samples.weights.tolist()) == ([[1, 0], [2, 2]], [1, 3])
    assert samples.output_names == ("y",)
    with pytest.raises(ValueError, match="Line 5: its time 0.5 comes after 2"):
        load(contents + "0.5,1", start=1)


@pytest.mark.parametrize(
    ("header", "outputs", "inputs"),
    [
        ("y.u [K],y.v [K],z.u [K],z.v [K]", ("y", "z"), ("u", "v")),
        ("u -> y_1,v -> y_1,u -> y_2,v -> y_2", ("y_1", "y_2"), ("u", "v")),
        ("T_a_u,T_a_v,T_b_u,T_b_v", ("T_a", "T_b"), ("u", "v")),
        ("y,y,z,z", ("y", "z"), None),
        ("y.u,y.v,z.u,z.w", None, None),
        ("a,b,c,d", None, None),
    ],
)
def test_several_inputs_have_names_only_where_the_columns_factor(load, header, outputs, inputs):
    samples = load(f"t,{header}\n0,1,2,3,4\n1,5,6,7,8", inputs=2)
    assert samples.values[0].tolist() == [[1, 2], [3, 4]]
    assert (samples.output_names, samples.input_names) == (outputs, inputs)


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("t,u.x,u.y,u.z,v.x,v.y,v.z\n0,1,2,3,4,5,6\n1,1,2,3,4,5,6", {"inputs": 2}, "groups of 3"),
        ("scan,Time,y\n1,0,1\n2,0.5,2", {"columns": "y"}, r"column 1 \(Time\) looks like time"),
        ("t,a,t,b\n0,1,0,1\n1,2,1,2", {}, r"column 2 \(t\) looks like time"),
        (",x,y\n" + table([(k, k / 8, 1) for k in range(20)]), {}, r"column 1 \(x\) looks like time"),
    ],
)
def test_a_layout_that_is_probably_not_meant_is_a_warning(load, contents, options, message):
    with pytest.warns(UserWarning, match=message):
        load(contents, **options)


def test_a_file_for_each_input(tmp_path):
    def load(second, **options):
        (tmp_path / "left.csv").write_text("t,a,b\n0,1,2\n0,1,2\n1,3,4")
        (tmp_path / "right.csv").write_text(second)
        return tl.load_samples([tmp_path / "left.csv", tmp_path / "right.csv"], "impulse", **options)

    samples = load("t;b;a\n0;6;5\n1;8;7", columns=["a", "b"])
    assert samples.values.tolist() == [[[1, 5], [2, 6]], [[3, 7], [4, 8]]]
    assert (samples.output_names, samples.input_names) == (("a", "b"), ("left", "right"))
    for second, message in {
        "t,b,a\n0,6,5\n1,8,7": r"right\.csv: .* same outputs in the same order",
        "t,a\n0,5\n1,7": r"right\.csv: .* same outputs",
        "0,5,6\n2,7,8": r"left\.csv has 1 in line 4 where .*right\.csv has 2 in line 2",
        "0,5,6\n1,7,8\n2,7,8": r"left\.csv ends in line 4 where .*right\.csv has 2 in line 3",
        "0,5,6\n1,7,8\n1,7,9": r"right\.csv: Line 3: its time 1 is repeated",
    }.items():
        with pytest.raises(ValueError, match=message):
            load(second)
    with pytest.raises(ValueError, match="inputs=3 contradicts"):
        load("", inputs=3)


def test_files_that_are_missing_or_too_large(tmp_path, monkeypatch):
    file = tmp_path / "in.csv.gz"
    with pytest.raises(FileNotFoundError):
        tl.load_samples(file, "step")
    file.write_bytes(gzip.compress(b"0,0\n1,1\n" + b"\n" * 1000))
    assert rows(tl.load_samples(file, "step")) == [[0, 0], [1, 1]]
    monkeypatch.setattr("tlmor_jax.io.samples.MAX_TABLE_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limit"):
        tl.load_samples(file, "step")


@pytest.mark.parametrize(
    ("file", "separator", "skipped", "inputs", "name"),
    [
        ("LTIROM.csv", ",", 1, 6, "tp.soc"),
        ("MOSFET_tim.txt", None, 2, 1, "Usens [V]"),
        ("time_user_master.csv", ",", 2, 1, "E_relax"),
        ("delta_tas_abrupt-4xCO2_cmip6.csv", ",", 1, 1, "BCC-CSM2-MR"),
    ],
)
def test_public_tables(data, file, separator, skipped, inputs, name):
    path = data / "samples" / file
    samples = tl.load_samples(path, "step", inputs=inputs, weights="log", baseline=0)
    assert (
        rows(samples) == np.unique(np.loadtxt(path, delimiter=separator, skiprows=skipped), axis=0).tolist()
    )
    assert (samples.inputs, samples.output_names[0]) == (inputs, name)


def test_a_public_file_for_each_channel(data):
    inputs = "HeatFlow", "InternalHeatGeneration"
    files = [[data / "samples" / "ansys_lti" / f"{u}.Temp{k}.out" for k in (1, 2)] for u in inputs]
    samples = tl.load_samples(files, "step", baseline=0)
    assert np.array_equal(samples.values.T, [[np.loadtxt(f, skiprows=2)[:, 1] for f in row] for row in files])
    assert (samples.input_names, samples.output_names) == (inputs, ("Temp1 [K]", "Temp2 [K]"))


def test_a_public_table_that_holds_its_input(data):
    path = data / "samples" / "step-test-data.csv"
    with pytest.raises(ValueError, match=r"Line 3: its time 0 is repeated.*leave it out with columns="):
        tl.load_samples(path, "step")
    expected = [
        [float(row["Time"]), float(row["T2"])] for row in csv.DictReader(path.read_text().splitlines())
    ]
    assert rows(tl.load_samples(path, "step", columns="T2", baseline=0)) == expected[1:]


@pytest.mark.parametrize("row", ["1,,", "1,NaN,2", "1,#N/A,2", ",5,5"])
def test_a_row_of_weight_zero_may_have_gaps(load, row):
    contents = f"t,a,b\n0,1,2\n{row}\n2,3,4\n3,5,6"
    clean = tl.Samples([0, 2, 3], [[1, 2], [3, 4], [5, 6]], "impulse", weights=[1, 2, 3])
    assert tl.h2_norm(load(contents, weights=[1, 0, 2, 3])) == tl.h2_norm(clean)
    with pytest.raises(ValueError, match="Line 3, column [01]"):
        load(contents, weights=[0, 1, 2, 3])


def test_a_gap_in_one_of_several_files(tmp_path):
    files = [tmp_path / "u.csv", tmp_path / "v.csv"]
    files[0].write_text("t,y\n0,1\n1,2\n2,3")
    files[1].write_text("t,y\n\n0,4\n1,\n2,5")
    assert tl.h2_norm(tl.load_samples(files, "impulse", weights=[1, 0, 1])) == pytest.approx(51**0.5)
    with pytest.raises(ValueError, match=r"v\.csv: Line 4, column 1 \(y\): the cell is empty"):
        tl.load_samples(files, "impulse")


def test_messages_about_a_wide_file_are_short(load, tmp_path):
    def wide(count):
        return (
            ",".join(["t", "x" * 5000, *(f"y{k}" for k in range(count))])
            + "\n"
            + table(np.eye(2, count + 2)[::-1])
        )

    for options in {"columns": "z"}, {"columns": "z" * 5000}, {"time": "z"}:
        with pytest.raises(ValueError, match=r"and \d+ more") as caught:
            load(wide(2000), **options)
        assert len(str(caught.value)) < 1000
    (tmp_path / "other.csv").write_text(wide(1999))
    with pytest.raises(ValueError, match="same outputs") as caught:
        tl.load_samples([tmp_path / "in.csv", tmp_path / "other.csv"], "impulse")
    assert len(str(caught.value)) < 1500


def test_names_above_rows_with_another_separator(load):
    for header in "Index   time   a   b\n------\n", "Index time a b\n":
        assert load(header + each_line("{1}\t{0}\t", table(ROWS, "\t"))).output_names == ("a", "b")
    assert load("time   chip top   case\n" + BODY).output_names == ("chip top", "case")
    assert load("Time of flight\n" + BODY).output_names is None
