"""A reduced family in a file."""

import dataclasses
import tempfile
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import tlmor_jax as tl
from tests.families.by_hand import affine, family_result, shapes
from tests.io.models import ABC, PLAIN, bits, write_mat
from tests.io.test_damage import mutations
from tlmor_jax.io import variables
from tlmor_jax.models.affine import AffineLTI
from tlmor_jax.models.box import Box

pytestmark = pytest.mark.filterwarnings("error")

FAMILY, SCALAR = affine(), affine(1, 1, 1, 1)
SAMPLED = affine(dt=0.1, input_names=("Kraft ", 'Δp\n"\\'), output_names=("",))
FILES = ["rom.mat", "rom.npz"]


def family_bits(family):
    stored = [(M.shape, M.dtype, M.tobytes()) for M in (*jax.tree.leaves(family), family.bounds)]
    return [type(family), *stored, family.dt, family.input_names, family.output_names]


def contents(path, **options):
    """A file's variables, as SciPy or NumPy reads them."""
    if path.suffix == ".npz":
        with np.load(path) as file:
            return dict(file)
    return {k: v for k, v in scipy.io.loadmat(path, spmatrix=False, **options).items() if k[0] != "_"}


def copy_of(folder, family, changes, **options):
    """The family as SciPy saves it again, with other values for some variables. None leaves one out."""
    tl.save(folder / "rom.mat", family)
    changed = contents(folder / "rom.mat", **options) | changes
    return write_mat(folder, {name: value for name, value in changed.items() if value is not None})


@st.composite
def families(draw):
    n, m, p, count = (draw(st.integers(1, 3)) for _ in range(4))
    numbers = st.sampled_from([0.0, -0.0, 5e-324]) | st.floats(allow_nan=False, allow_infinity=False)
    terms = [draw(arrays(float, (count + 1, *shape), elements=numbers)) for shape in shapes(n, m, p)]
    pairs = st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=2, unique=True).map(sorted)
    names = [draw(st.none() | st.tuples(*[st.text()] * size)) for size in (m, p)]
    dt = draw(st.none() | st.floats(1e-300, 1e300))
    return AffineLTI(*terms, Box.of([draw(pairs) for _ in range(count)]), dt, *names)


@pytest.mark.parametrize("name", FILES)
@given(family=families())
def test_the_same_bits_come_back_read_only(name, family):
    with tempfile.TemporaryDirectory() as folder:
        tl.save(Path(folder, name), family)
        loaded = tl.load(Path(folder, name))
    assert family_bits(loaded) == family_bits(family)
    assert jax.tree.structure(loaded) == jax.tree.structure(family)
    assert all(type(M) is np.ndarray and not M.flags.writeable for M in jax.tree.leaves(loaded))


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(("stem", "family"), [("sampled", SAMPLED), ("scalar", SCALAR)])
def test_files_of_format_version_3_still_open(stem, family, suffix):
    assert family_bits(tl.load(Path(__file__).with_name("format_3") / (stem + suffix))) == family_bits(family)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("family", [SAMPLED, SCALAR, affine(1, 3, 2, 10), affine(2, 1, 1, 1)])
def test_one_line_of_numpy_forms_each_matrix(tmp_path, name, family):
    tl.save(tmp_path / name, family)
    file, p = contents(tmp_path / name), family.bounds.mean(axis=1)
    for role in "ABCDE":
        assert file[f"{role}_terms"].shape[-1] > 1  # or MATLAB would drop that axis
        np.testing.assert_allclose(file[f"{role}_terms"] @ [1, *p], getattr(family(p), role), strict=True)
    assert (file["p_bounds"].tolist(), file["Ts"].tolist()) == (family.bounds.tolist(), [[family.dt or 0]])


def test_a_reader_of_version_2_refuses_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr(variables, "FORMAT_VERSION", 2)
    for name in FILES:
        tl.save(tmp_path / name, FAMILY)
        with pytest.raises(ValueError, match="format version 3.*Upgrade"):
            tl.load(tmp_path / name)
    assert zipfile.ZipFile(tmp_path / "rom.npz").comment == b"tlmor_jax format 3"
    assert (tmp_path / "rom.mat").read_bytes()[:116].rstrip() == b"MATLAB 5.0 MAT-file, tlmor_jax format 3"


@pytest.mark.parametrize("family", [SAMPLED, SCALAR])
def test_a_copy_with_no_mark_loads(tmp_path, family):
    copy = copy_of(tmp_path, family, {"p": [1.0, 2.0], "A": np.eye(family.order)})
    tl.save(tmp_path / "rom.npz", family)
    np.savez_compressed(tmp_path / "copy.npz", **contents(tmp_path / "rom.npz"))
    assert family_bits(tl.load(copy)) == family_bits(tl.load(tmp_path / "copy.npz")) == family_bits(family)


def test_a_copy_in_a_v7_3_file_loads(tmp_path):
    matio, family = pytest.importorskip("matio"), affine(1, 2, 1, 1, input_names=("u", "v"))
    matio.save_to_mat(tmp_path / "copy.mat", contents(copy_of(tmp_path, family, {})), version="v7.3")
    assert family_bits(tl.load(tmp_path / "copy.mat")) == family_bits(family)


@pytest.mark.parametrize("family", [FAMILY, SCALAR, affine(1, 2, 2, 1)])
def test_a_copy_that_lost_its_axes_of_length_1_is_refused(tmp_path, family):
    with pytest.raises(ValueError, match="_terms is . × ., but it must be rows × columns × "):
        tl.load(copy_of(tmp_path, family, {}, squeeze_me=True))


def test_a_copy_in_a_struct_is_refused(tmp_path):
    with pytest.raises(ValueError, match="family of models is not read from a struct"):
        tl.load(write_mat(tmp_path, {"rom": contents(copy_of(tmp_path, SCALAR, {}))}))


def test_a_copy_that_lost_its_sample_time_needs_dt(tmp_path):
    copy = copy_of(tmp_path, SAMPLED, {"Ts": None})
    with pytest.raises(ValueError, match="Ts is missing.*Pass the sample time as dt"):
        tl.load(copy)
    assert family_bits(tl.load(copy, dt=0.1)) == family_bits(SAMPLED)


def test_a_model_beside_a_family_is_read_only_if_it_is_named(tmp_path):
    copy = copy_of(tmp_path, FAMILY, ABC)
    with pytest.raises(ValueError, match="both a family of models and the one model.*--names A=A"):
        tl.load(copy)
    assert bits(tl.load(copy, names={"A": "A"})) == bits(PLAIN)


def test_similar_names_do_not_make_a_family(tmp_path):
    renamed = {f"{role}_terms": M for role, M in ABC.items()}
    for file in renamed, ABC | {"A_terms": np.ones((3, 3, 2)), "p_bounds": [0, 1]}:
        assert bits(tl.load(write_mat(tmp_path, file))) == bits(PLAIN)


def test_a_family_that_is_named_like_one_file_of_a_set(tmp_path):
    tl.save(tmp_path / "case_A.mat", FAMILY)
    tl.save(tmp_path / "case_B.mat", SCALAR)
    assert family_bits(tl.load(tmp_path / "case_B.mat")) == family_bits(SCALAR)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(({name: None}, f"its {name} is missing") for name in ("A_terms", "D_terms", "E_terms", "p_bounds")),
        ({"B_terms": np.full((3, 2, 3), np.nan)}, "B_terms has NaN or Inf"),
        ({"A_terms": np.full((3, 3, 3), 1j)}, "A_terms is complex"),
        ({"C_terms": "none"}, "C_terms must be a dense array of numbers, but it is text"),
        ({"E_terms": scipy.sparse.eye_array(3)}, "E_terms must be a dense array.* 3 × 3 sparse"),
        ({"D_terms": np.zeros((0, 0))}, "D_terms must be a dense array.* 0 × 0"),
        ({"A_terms": np.ones((3, 2, 3))}, "A_terms is 3 × 2 × 3.* must be 3 × 3 × 3"),
        ({"D_terms": np.ones((2, 1, 3))}, "D_terms is 2 × 1 × 3.* must be 1 × 2 × 3"),
        ({"B_terms": np.ones((3, 2, 4))}, "B_terms is 3 × 2 × 4.* must be rows × columns × 3"),
        ({"A_terms": np.ones((3, 3, 3, 2))}, "A_terms is 3 × 3 × 3 × 2"),
        ({"p_bounds": [0, 1]}, "A_terms is 3 × 3 × 3.* one for each row of p_bounds"),
        ({"p_bounds": [[0, 1], [2, 2]]}, r"bounds\[1\] is \(2, 2\), but low must be below high"),
        ({"p_bounds": [[0, 1], [2, np.inf]]}, "p_bounds has NaN or Inf"),
        ({"p_bounds": np.ones((2, 3))}, r"bounds must have a pair \(low, high\)"),
        ({"Ts": -2}, "Ts is -2, but a sample time is positive, 0 or -1.$"),
        ({"tlmor_jax": '{"input_names": ["u"]}'}, "notes do not fit the model: input_names must be 2"),
    ],
)
def test_a_bad_family_is_refused_with_the_cause(tmp_path, changes, message):
    with pytest.raises(ValueError, match=f"model.mat: .*{message}"):
        tl.load(copy_of(tmp_path, FAMILY, changes))


@pytest.mark.parametrize("name", FILES)
def test_a_cut_or_changed_file_never_gives_another_family(tmp_path, name):
    tl.save(path := tmp_path / name, SAMPLED)
    whole = path.read_bytes()
    for data in *(whole[:length] for length in range(0, len(whole), 11)), *mutations(whole, 100):
        path.write_bytes(data)
        try:
            assert family_bits(tl.load(path)) == family_bits(SAMPLED)
        except ValueError as error:
            assert name in str(error)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("family", "own", "other"), [(FAMILY, 0, 0.1), (SAMPLED, 0.1, 0), (SAMPLED, 0.1, 1)])
def test_the_file_takes_no_names_and_no_dt_but_its_own(tmp_path, name, family, own, other):
    tl.save(tmp_path / name, family)
    assert family_bits(tl.load(tmp_path / name, names={}, dt=own)) == family_bits(family)
    with pytest.raises(ValueError, match=f"dt is {other}, but the file has Ts = {own}. Leave dt out.$"):
        tl.load(tmp_path / name, dt=other)
    with pytest.raises(ValueError, match="family of models.*Leave out names"):
        tl.load(tmp_path / name, names={"E": None})


def test_jax_arrays_are_saved_as_float64(tmp_path):
    tl.save(tmp_path / "rom.npz", jax.tree.map(lambda M: jax.device_put(M.astype("f4")), FAMILY))
    rounded = jax.tree.map(lambda M: M.astype("f4").astype(float), FAMILY)
    assert family_bits(tl.load(tmp_path / "rom.npz")) == family_bits(rounded)


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        *(
            (name, lambda path: tl.save(path, FAMILY), "family.*must be .mat or .npz")
            for name in ("x.mtx", "x.A")
        ),
        ("x.mat", lambda path: jax.eval_shape(lambda rom: tl.save(path, rom), FAMILY), "being traced"),
        ("x.npz", lambda path: tl.save(path, jax.tree.map(lambda M: M[None], FAMILY)), "batch of families"),
        ("x.mat", lambda path: tl.save(path, dataclasses.replace(FAMILY, B=FAMILY.B * np.nan)), "B has NaN"),
        ("x.mat", lambda path: tl.save(path, dataclasses.replace(FAMILY, E=SCALAR.E)), "would not load.*E_"),
        ("x.mat", lambda path: tl.save(path, family_result()), r"Pass its \.rom"),
    ],
)
def test_what_cannot_be_saved_writes_nothing(tmp_path, name, save, message):
    with pytest.raises(ValueError, match=message):
        save(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("family", [FAMILY, family_result()], ids=["rom", "result"])
@pytest.mark.parametrize(
    "call",
    [
        tl.as_lti,
        tl.to_spice,
        tl.to_tuple,
        lambda family: tl.reduce(family, 1, horizon=1),
        lambda family: tl.step(family, [0, 1]),
        lambda family: tl.h2_error(PLAIN, family, 1),
        lambda family: tl.minimize(PLAIN, family, 1),
        lambda family: tl.fit(lambda _: PLAIN, 0.0, family, 1),
        lambda family: tl.batch(tl.tl_bt, fom=family, order=1, horizon=[1, 2]),
    ],
)
def test_what_takes_one_model_says_to_call_a_family(call, family):
    with pytest.raises(ValueError, match="is a family of models.*[Cc]all it with p"):
        call(family)
