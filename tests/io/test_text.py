import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import tlmor_jax as tl
from tests.io.models import ABC, PLAIN, bits
from tlmor_jax.io import text

pytestmark = pytest.mark.filterwarnings("error")


def table(matrix, separator=",", mark=".", cell="{:.17g}"):
    return "".join(separator.join(cell.format(x).replace(".", mark) for x in row) + "\n" for row in matrix)


def labelled(matrix, corner, label):
    header = corner + "".join(f",u{k}" for k in range(matrix.shape[1]))
    return header + "\n" + "".join(f"{label(k)},{table([row])}" for k, row in enumerate(matrix))


STYLES = {
    "tabs": lambda M: table(M, "\t"),
    "aligned": lambda M: table(M, "  ", cell="{:25.16e}"),
    "comma and space": lambda M: table(M, ", "),
    "semicolons": lambda M: table(M, ";"),
    "semicolons, decimal commas": lambda M: table(M, ";", ","),
    "tabs, decimal commas": lambda M: table(M, "\t", ","),
    "spaces, decimal commas": lambda M: table(M, " ", ","),
    "quoted decimal commas": lambda M: table(M, ",", ",", '"{:.17g}"'),
    "declared separator": lambda M: "sep=|\n" + table(M, "|"),
    "title and header": lambda M: "Model 3, as of 2024\n\n" + "x1," * M.shape[1] + "\n" + table(M),
    "blank lines": lambda M: "\n" + table(M).replace("\n", "\n\n") + ",,\n",
    "margins": lambda M: "".join(f",{table([row]).strip()},,\n" for row in M),
    "comments": lambda M: "# made by 1 script\n" + table(M) + "% end",
    "Windows": lambda M: table(M).replace("\n", "\r\n"),
    "old Mac": lambda M: table(M).replace("\n", "\r"),
    "Fortran": lambda M: table(M, " ", cell="{:.16E}").replace("E", "D"),
    "typographic minus": lambda M: table(M).replace("-", "−"),
    "thousands": lambda M: table(M, ",", cell='"{:,.7f}"'),
    "row labels": lambda M: labelled(M, "", "x{}".format),
    "row numbers": lambda M: labelled(M, "", lambda k: f'"{k + 1}"'),
    "index column": lambda M: labelled(M, "index", str),
}


def load_texts(folder, encoding="utf-8", **texts):
    for role, contents in texts.items():
        (folder / f"{role}.csv").write_bytes(contents.encode(encoding))
    return tl.load(folder)


@pytest.mark.parametrize("style", STYLES)
def test_styles(tmp_path, style):
    assert bits(load_texts(tmp_path, **{role: STYLES[style](M) for role, M in ABC.items()})) == bits(PLAIN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("title", ["", "Größe\n"])
def test_encodings(tmp_path, encoding, title):
    assert bits(load_texts(tmp_path, encoding, **{r: title + table(M) for r, M in ABC.items()})) == bits(
        PLAIN
    )


def test_pandas_defaults(tmp_path):
    pandas = pytest.importorskip("pandas")
    texts = {role: pandas.DataFrame(M).to_csv() for role, M in ABC.items()}
    assert bits(load_texts(tmp_path, **texts)) == bits(PLAIN)
    with pytest.raises(ValueError, match=r"C\.csv: Line 1 counts 0, 1, 2"):
        load_texts(tmp_path, C=pandas.DataFrame(ABC["C"]).to_csv(index=False))


def test_the_other_files_settle_what_one_comma_means(tmp_path):
    decimal = load_texts(tmp_path, A="-1,5;0\n0;-2", B="0,5\n1,25", C="1;0")
    assert decimal.B.tolist() == tl.load(tmp_path / "B.csv").B.tolist() == [[0.5], [1.25]]
    whole = load_texts(tmp_path, A="0,1\n2,3", B="1,0\n0,1", C="1,2")
    assert bits(whole) == bits(tl.LTI([[0, 1], [2, 3]], np.eye(2), [1, 2]))
    with pytest.warns(UserWarning, match="read as two"):
        assert load_texts(tmp_path, B="1,2\n3,4").inputs == 2
    with pytest.raises(ValueError, match=r"B\.csv: Line 1, '1,2', is ambiguous.*sep=,"):
        load_texts(tmp_path, A="0 1\n2 3", C="1 2")
    assert load_texts(tmp_path, B="sep=;\n1,2\n3,4").B.tolist() == [[1.2], [3.4]]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("1,2,3\n4,,6", "Line 2, column 2: the cell is empty"),
        ("1\t\n\t1", "the cell is empty"),
        ("1,2,3\n4,5", "Line 2 has 2 numbers, but line 1 has 3"),
        ("1,2,x\n4,5,6", "Line 1, column 3: 'x' is not a number"),
        ("n/a,2,3\n4,5,6", "Line 1 is a row of numbers but for 'n/a'"),
        ("1,2,3\n#DIV/0!,5,6", "'#DIV/0!' is not a number"),
        ("1,2,3\nTotal,5,6", "'Total' is not a number"),
        ("1.5;2,5", "both points and commas"),
        ("1.250;2,500", "both points and commas"),
        ("12,50.75;2", "both points and commas"),
        ("1,,3\n4,,6", "column 2: the whole column is empty"),
        ("u1,u2\n1.5,\n4,", "Column 2: the whole column is empty"),
        ("x;u1;u2\na;1,5;\nb;4;", "Column 2: the whole column is empty"),
        ("1.234;2", "decimals or thousands"),
        ("1,234\t2", "decimals or thousands"),
        ("Dear colleague,\nhere is the model.", "no rows of numbers"),
    ],
)
def test_doubt_is_refused_with_the_cause(contents, message):
    with pytest.raises(ValueError, match=message):
        text.read(contents)


@pytest.mark.parametrize(
    ("contents", "row"),
    [
        ('"1,250.75",2', [1250.75, 2]),
        ('"-1,250",0.5', [-1250, 0.5]),
        ("1.250,75;2.000", [1250.75, 2000]),
        ("1,250,000\t2,500", [1250000, 2500]),
        ("1’250.75;2", [1250.75, 2]),
        ("1\xa0250,75;2 000", [1250.75, 2000]),
        ("1.250 2.5", [1.25, 2.5]),
    ],
)
def test_thousands_separators_that_cannot_be_decimal_marks(contents, row):
    assert text.read(contents).matrix.tolist() == [row]


def test_an_empty_last_column_of_a_square_matrix_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"A\.csv: Column 2: the whole column is empty"):
        load_texts(tmp_path, A="-1.5,\n2,", B="1\n2", C="1 2")


def test_points_among_files_with_decimal_commas_may_mark_thousands(tmp_path):
    with pytest.raises(ValueError, match=r"B\.csv: '1\.250' in line 1 is ambiguous"):
        load_texts(tmp_path, A="-1,5;0\n0;-2", B="1.250\n3", C="1;0")


NUMBERS = st.one_of(st.integers(-9, 9).map(float), st.floats(allow_nan=False, allow_infinity=False))


@settings(max_examples=150)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=3), elements=NUMBERS),
    st.sampled_from(",; \t"),
    st.booleans(),
)
def test_any_matrix_is_read_exactly_or_refused_as_ambiguous(matrix, separator, decimal_comma):
    contents = table(matrix, separator, "," if decimal_comma and separator != "," else ".")
    try:
        assert text.read(contents).matrix.tolist() == matrix.tolist()
    except ValueError as error:
        assert "ambiguous" in str(error) or "may be a header" in str(error)
