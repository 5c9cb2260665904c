import os
import pickle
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
from tests.io.models import ABC, COMPRESSED, FULL, PLAIN, SAMPLED, SPARSE, A, B, C, D, bits, dense, write_set
from tlmor_jax.io import atomic_write, check_output

TARGETS = ["rom.mat", "rom.npz", "rom.mtx", "rom.A", "A.mtx"]


def snapshot(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@st.composite
def models(draw):
    n, m, p = (draw(st.integers(1, 3)) for _ in range(3))
    numbers = st.one_of(
        st.sampled_from([0.0, -0.0, 5e-324]), st.floats(allow_nan=False, allow_infinity=False)
    )
    A, B, C, D = (draw(arrays(float, shape, elements=numbers)) for shape in ((n, n), (n, m), (p, n), (p, m)))
    form = draw(st.sampled_from([np.asarray, scipy.sparse.csc_array]))
    D, E = draw(st.sampled_from([None, D])), draw(st.sampled_from([None, form(np.eye(n) / 3), form(0 * A)]))
    dt = draw(st.none() | st.floats(1e-300, 1e300))
    names = draw(st.none() | st.lists(st.text(), min_size=m, max_size=m))
    return tl.LTI(form(A), B, C, D, E, dt=dt, input_names=names)


@pytest.mark.parametrize("name", TARGETS)
@given(system=models())
def test_the_same_bits_come_back(name, system):
    with tempfile.TemporaryDirectory() as folder:
        tl.save(Path(folder, name), system)
        assert bits(tl.load(Path(folder, name))) == bits(system)


@pytest.mark.parametrize("name", TARGETS)
def test_a_second_save_leaves_nothing_of_the_first(tmp_path, name):
    tl.save(tmp_path / name, SAMPLED)
    tl.save(tmp_path / name, PLAIN)
    loaded = tl.load(tmp_path / name)
    assert bits(loaded) == bits(PLAIN)
    assert jax.tree.structure(loaded) == jax.tree.structure(PLAIN)
    assert len(snapshot(tmp_path)) in (1, 4)


@pytest.mark.parametrize("name", ["sparse.mat", "sparse.npz", "sparse.mtx"])
def test_files_of_format_version_1_still_open(name):
    assert bits(tl.load(Path(__file__).with_name("format_1") / name)) == bits(SPARSE)


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".mtx"])
@pytest.mark.parametrize(("stem", "system"), [("sampled", SAMPLED), ("compressed", COMPRESSED)])
def test_files_of_format_version_2_still_open(stem, system, suffix):
    assert bits(tl.load(Path(__file__).with_name("format_2") / (stem + suffix))) == bits(system)


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize(
    ("system", "version"),
    [(SAMPLED, 2), (COMPRESSED, 2), (tl.LTI(A, B, B.T, E=0 * A, input_names=["u", "v"]), 1)],
)
def test_version_2_is_written_only_where_version_1_would_be_misread(tmp_path, name, system, version):
    tl.save(tmp_path / name, system)
    assert all(b"tlmor_jax format %d" % version in contents for contents in snapshot(tmp_path).values())
    assert bits(tl.load(tmp_path / name)) == bits(system)


def test_a_compressed_model_is_not_used_past_its_horizon(tmp_path):
    tl.save(tmp_path / "small.mat", COMPRESSED)
    for copy in (tl.load(tmp_path / "small.mat"), tl.as_lti(pickle.loads(pickle.dumps(COMPRESSED)))):
        assert bits(copy) == bits(COMPRESSED)
        with pytest.raises(ValueError, match="compressed for horizons up to 2.5"):
            tl.h2_norm(copy, 3.0)


def test_notes_do_not_outlive_the_matrices_that_they_describe(tmp_path):
    tl.save(tmp_path / "small.mat", COMPRESSED)
    with pytest.warns(UserWarning, match="With another C"):
        assert bits(tl.load(tmp_path / "small.mat", names={"C": "B.T", "D": None})) == bits(tl.LTI(A, B, B.T))
    with pytest.warns(UserWarning, match="With another time base"):
        assert bits(tl.load(tmp_path / "small.mat", dt=2)) == bits(tl.LTI(A, B, C, dt=2))
    scipy.io.savemat(tmp_path / "small.mat", ABC | {"tlmor_jax": '{"input_names": ["u"]}'})
    with pytest.raises(ValueError, match="notes do not fit"):
        tl.load(tmp_path / "small.mat")


def test_the_sample_time_is_stored_as_ts_and_missed_if_lost(tmp_path):
    for name in ("rom.mat", "rom.npz", "rom.mtx"):
        tl.save(tmp_path / name, SAMPLED)
    with np.load(tmp_path / "rom.npz") as file:
        assert file["Ts"] == scipy.io.loadmat(tmp_path / "rom.mat", spmatrix=False)["Ts"] == [[0.1]]
    assert scipy.io.mmread(tmp_path / "rom_Ts.mtx", spmatrix=False) == [[0.1]]
    (tmp_path / "rom_Ts.mtx").unlink()
    with pytest.raises(ValueError, match="saved with a file for Ts"):
        tl.load(tmp_path / "rom.mtx")
    header = (tmp_path / "rom.mat").read_bytes()[:116]
    scipy.io.savemat(tmp_path / "rom.mat", ABC | {"D": D, "E": A})
    (tmp_path / "rom.mat").write_bytes(header + (tmp_path / "rom.mat").read_bytes()[116:])
    with pytest.raises(ValueError, match="saved with Ts"):
        tl.load(tmp_path / "rom.mat")


@pytest.mark.filterwarnings("error")
def test_a_saved_set_takes_nothing_from_the_files_around_it(tmp_path):
    write_set(tmp_path, "{}.mtx", {"E": A, "Ts": np.ones((1, 1))})
    tl.save(tmp_path / "rom.mtx", PLAIN)
    assert bits(tl.load(tmp_path / "rom.mtx")) == bits(PLAIN)


@pytest.mark.parametrize("name", TARGETS)
def test_a_newer_format_is_refused(tmp_path, name):
    tl.save(tmp_path / name, PLAIN)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes().replace(b"tlmor_jax format 1", b"tlmor_jax format 4"))
    with pytest.raises(ValueError, match="format version 4.*Upgrade"):
        tl.load(tmp_path / name)


def test_scipy_and_numpy_read_the_files(tmp_path):
    for name in ("rom.mat", "rom.npz", "rom.mtx"):
        tl.save(tmp_path / name, tl.LTI(SPARSE.A, B, PLAIN.C))
    assert [name for name, *_ in scipy.io.whosmat(tmp_path / "rom.mat")] == list("ABCD")
    assert scipy.io.loadmat(tmp_path / "rom.mat", spmatrix=False)["D"].tolist() == [[0, 0]]
    np.testing.assert_array_equal(dense(scipy.io.mmread(tmp_path / "rom_A.mtx", spmatrix=False)), A)
    with np.load(tmp_path / "rom.npz", allow_pickle=False) as file:
        matrix = scipy.sparse.csc_array(
            (file["A_data"], file["A_indices"], file["A_indptr"]), file["A_shape"]
        )
        np.testing.assert_array_equal(matrix.toarray(), A)
        np.testing.assert_array_equal(file["B"], B)
    assert zipfile.ZipFile(tmp_path / "rom.npz").comment == b"tlmor_jax format 1"


@pytest.mark.parametrize("system", [FULL, SPARSE])
def test_pymor_reads_our_files_and_we_read_its(tmp_path, system):
    LTIModel = pytest.importorskip("pymor.models.iosys").LTIModel

    for name in ("rom.mat", "rom.A", "other.mtx"):
        tl.save(tmp_path / name, system)
    for model in (
        LTIModel.from_mat_file(str(tmp_path / "rom.mat")),
        LTIModel.from_abcde_files(str(tmp_path / "rom")),
        LTIModel.from_files(*(tmp_path / f"other_{role}.mtx" for role in "ABCDE")),
    ):
        assert bits(tl.as_lti(model)) == bits(system)
    model.to_mat_file(tmp_path / "theirs.mat")
    model.to_abcde_files(str(tmp_path / "theirs"))
    assert bits(tl.load(tmp_path / "theirs.mat")) == bits(tl.load(tmp_path / "theirs")) == bits(system)


@pytest.mark.parametrize("name", TARGETS)
def test_permissions_follow_the_umask_and_then_the_old_file(tmp_path, name):
    previous = os.umask(0o027)
    try:
        tl.save(tmp_path / name, PLAIN)
    finally:
        os.umask(previous)
    tl.save(tmp_path / name, PLAIN)
    assert {file.stat().st_mode & 0o777 for file in tmp_path.iterdir()} == {0o640}


@pytest.mark.parametrize(
    ("name", "step"), [("rom.mat", 0), ("rom.npz", 0), *(("rom.mtx", k) for k in range(9))]
)
def test_an_interrupted_save_never_shows_a_mixed_model_and_is_undone(tmp_path, monkeypatch, name, step):
    tl.save(tmp_path / name, FULL)
    before, replace, steps = snapshot(tmp_path), Path.replace, iter(range(100))

    def failing_replace(source, destination):
        if next(steps) == step:
            if step:
                with pytest.raises((ValueError, FileNotFoundError), match="A.* missing|No such file"):
                    tl.load(tmp_path / name)
            raise KeyboardInterrupt
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", failing_replace)
    with pytest.raises(KeyboardInterrupt):
        tl.save(tmp_path / name, (2 * A, B, PLAIN.C))
    assert snapshot(tmp_path) == before


def test_a_set_that_has_lost_or_mixed_files_is_refused(tmp_path):
    tl.save(tmp_path / "one.A", FULL)
    tl.save(tmp_path / "two.A", PLAIN)
    (tmp_path / "one.E").rename(tmp_path / "two.E")
    with pytest.raises(ValueError, match="saved with a file for E, which is missing"):
        tl.load(tmp_path / "one")
    with pytest.raises(ValueError, match="saved with different models"):
        tl.load(tmp_path / "two")
    assert bits(tl.load(tmp_path / "two", names={"E": None})) == bits(PLAIN)


@pytest.mark.parametrize("stray", ["rom_E.csv", "rom_K.mtx", "rom_A.txt", "rom.mtx"])
def test_a_set_is_not_saved_among_files_that_would_join_it(tmp_path, stray):
    (tmp_path / stray).write_text("1")
    with pytest.raises(ValueError, match=f"{stray} would be read back"):
        tl.save(tmp_path / "rom.mtx", PLAIN)
    assert list(snapshot(tmp_path)) == [stray]


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link.mat").symlink_to(tmp_path / "real.mat")
    tl.save(tmp_path / "link.mat", PLAIN)
    assert (tmp_path / "link.mat").is_symlink()
    assert bits(tl.load(tmp_path / "real.mat")) == bits(PLAIN)


def test_atomic_write_keeps_the_suffix_and_cleans_up(tmp_path):
    (tmp_path / "plot.png").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_write(tmp_path / "plot.png") as draft:
        draft.write_text("half")
        raise ZeroDivisionError
    assert draft.suffix == ".png"
    assert snapshot(tmp_path) == {"plot.png": b"old"}


@pytest.mark.parametrize(
    ("name", "message"),
    [("rom.txt", "suffix"), ("rom", "suffix"), ("no/rom.mat", "no folder"), ("dir.mat", "a folder")],
)
def test_bad_output_paths(tmp_path, name, message):
    (tmp_path / "dir.mat").mkdir()
    with pytest.raises(ValueError, match=f"Cannot write .*{name}: .*{message}"):
        check_output(tmp_path / name, [])


def test_an_unwritable_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # permissions do not bind an administrator
    with pytest.raises(ValueError, match="not writable"):
        check_output(tmp_path / "rom.mat", [])


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("set").mkdir()
    write_set(Path("set"), "fom_{}.mtx", ABC)
    tl.save("fom.mat", PLAIN)
    tl.save("case_A.mat", PLAIN)
    Path("soft.mat").symlink_to("fom.mat")
    Path("hard.mat").hardlink_to("fom.mat")
    Path("alias").symlink_to("set")
    Path("linked_B.mtx").hardlink_to("set/fom_B.mtx")
    Path("dangling.mat").symlink_to("set/fom_E.mat")
    np.savez("feedthrough.npz", D)


@pytest.mark.parametrize(
    ("output", "source"),
    [
        ("fom.mat", "fom.mat"),
        ("soft.mat", "fom.mat"),
        ("fom.mat", "soft.mat"),
        ("hard.mat", "fom.mat"),
        ("set/fom.mtx", "set/fom"),
        ("alias/fom.mtx", "set/fom_C.mtx"),
        ("linked.mtx", "set"),
        ("set/fom_E.mat", "set/fom"),
        ("set/E.mat", "set/fom"),
        ("dangling.mat", "set/fom"),
        ("set/fom.A", "set/fom"),
        ("set/rom.mtx", "set"),
    ],
)
def test_an_output_that_would_change_an_input(inputs, output, source):
    with pytest.raises(ValueError, match="overwrite or change the input"):
        check_output(output, ["heat", source])


def test_a_named_file_is_an_input(inputs):
    with pytest.raises(ValueError, match="overwrite or change the input"):
        check_output("feedthrough.npz", ["fom.mat"], names={"D": "feedthrough.npz"})


@pytest.mark.parametrize(
    ("output", "source"),
    [
        ("fom.npz", "fom.mat"),
        ("fom.mtx", "fom.mat"),
        ("case_B.mat", "case_A.mat"),
        ("set/rom.mat", "set"),
        ("set/rom.mtx", "set/fom"),
        ("heat.mtx", "heat"),
    ],
)
def test_an_output_beside_an_input_is_allowed(inputs, output, source):
    check_output(output, [source])
    check_output("plot.png", [source], model=False)
    tl.save(output, FULL)
    assert source == "heat" or bits(tl.load(source)) == bits(PLAIN)
