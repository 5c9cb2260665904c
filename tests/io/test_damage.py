import io
import os
import pickle
import random
import struct
import zipfile

import numpy as np
import pytest

import tlmor_jax as tl
from tests.io.models import ABC, SAMPLED, SPARSE, A, B, C, bits, write_mat, write_set


def mutations(data, count):
    rng = random.Random(0)
    for _ in range(count):
        changed = bytearray(data)
        changed[rng.randrange(len(data))] = rng.choice([0, 14, 127, 255, rng.randrange(256)])
        yield changed


def outcome(path):
    """The model's bits, or None after a message that names the file."""
    try:
        return bits(tl.load(path))
    except ValueError as error:
        assert path.name in str(error)
        return None


@pytest.mark.parametrize(("name", "file"), [("x.mat", "x.mat"), ("x.npz", "x.npz"), ("x.mtx", "x_A.mtx")])
def test_a_saved_file_cut_anywhere_never_gives_another_model(tmp_path, name, file):
    tl.save(tmp_path / name, SAMPLED)
    whole = (tmp_path / file).read_bytes()
    for length in range(0, len(whole), 1 + len(whole) // 600):
        (tmp_path / file).write_bytes(whole[:length])
        assert outcome(tmp_path / file) in (None, bits(SAMPLED))


@pytest.mark.parametrize("name", ["x.mat", "x.npz"])
def test_a_saved_file_with_a_wrong_byte_never_gives_another_model(tmp_path, name):
    tl.save(tmp_path / name, SAMPLED)
    for changed in mutations((tmp_path / name).read_bytes(), 100):
        (tmp_path / name).write_bytes(changed)
        assert outcome(tmp_path / name) in (None, bits(SAMPLED))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("version", "more"), [("4", {}), ("5", {"s": {"text": "hi", "cell": np.array([1, "a"], object)}})]
)
def test_a_wrong_byte_in_an_uncompressed_mat_file_does_not_crash(tmp_path, version, more):
    path = write_mat(tmp_path, ABC | {"A": SPARSE.A.copy()} | more, format=version)
    refused = 0
    for changed in mutations(path.read_bytes(), 400):
        path.write_bytes(changed)
        refused += outcome(path) is None
    assert refused > 50


def workbook():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return stream.getvalue()


@pytest.mark.parametrize("name", ["x.mat", "x.npz", "x.csv"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(40), "not a MATLAB, NumPy"),
        (pickle.dumps(ABC), "not a MATLAB, NumPy"),
        (b"<html>Not found</html>", "no rows of numbers"),
        (b"# Created by Octave 7\n# name: A\n1 2\n", "save -v7"),
        (b"\x1f\x8b\x08\0", "truncated or damaged"),
        (workbook(), "zip archive with no NumPy arrays"),
    ],
    ids=["empty", "picture", "pickle", "page", "octave", "gzip", "workbook"],
)
def test_the_wrong_kind_of_file(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        tl.load(tmp_path / name)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "x.mat")
    with pytest.raises(ValueError, match="not a regular file"):
        tl.load(tmp_path / "x.mat")


@pytest.mark.parametrize(
    ("role", "text", "message"),
    [
        ("A", "coordinate real general\n3 3 999999999999\n1 1 1", "claims 999999999999 entries"),
        ("A", "array real general\n999999 999999\n1", "header claims"),
        ("A", "coordinate real general\n2000000000 2000000000 1\n1 1 1", "claims to be"),
        ("B", "coordinate real general\n3 9000000 1\n1 1 1", "claims to be"),
        ("A", "coordinate real general\n3 3 1\n0 1 1", "outside"),
        ("A", "coordinate real general\n3 3 1\n1 1 1,5", "'1,5'"),
        ("A", "coordinate real general\n3 3 1\n1 1", "must be 3 numbers"),
        ("A", "coordinate real general\n-3 3 1\n1 1 1", "not a line of sizes"),
        ("A", "coordinate real symmetric\n3 3 2\n1 2 1\n2 1 1", "both sides"),
        ("A", "coordinate complex general\n3 3 1\n1 1 1 2", "A is complex"),
    ],
)
def test_bad_matrix_market(tmp_path, role, text, message):
    write_set(tmp_path, "{}.mtx", ABC)
    (tmp_path / f"{role}.mtx").write_text(f"%%MatrixMarket matrix {text}\n")
    with pytest.raises(ValueError, match=f"{role}.mtx.*{message}"):
        tl.load(tmp_path / f"{role}.mtx")


@pytest.mark.parametrize("version", ["4", "5"])
@pytest.mark.parametrize("size", [2**31 - 1, 50_000, -1])
def test_a_mat_file_that_claims_an_absurd_size(tmp_path, version, size):
    path = write_mat(tmp_path, ABC, format=version)
    path.write_bytes(path.read_bytes().replace(struct.pack("2i", 3, 3), struct.pack("2i", size, size), 1))
    assert outcome(path) is None


def test_a_npy_file_that_claims_an_absurd_size(tmp_path):
    with (tmp_path / "A.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
        )
    with pytest.raises(ValueError, match=r"A\.npy.*claims the shape"):
        tl.load(tmp_path / "A.npy")


@pytest.mark.parametrize(("indices", "pointers"), [([0, 9, 2], [0, 1, 2, 3]), ([0, 1, 2], [0, 10**9, 0, 0])])
def test_sparse_indices_that_point_outside(tmp_path, indices, pointers):
    parts = {"format": "csc", "shape": (3, 3), "data": np.ones(3), "indices": indices, "indptr": pointers}
    np.savez(tmp_path / "x.npz", B=B, C=C, **{f"A_{part}": value for part, value in parts.items()})
    with pytest.raises(ValueError, match="damaged"):
        tl.load(tmp_path / "x.npz")


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "x.npz", **ABC, E=MakesAFolder(tmp_path / "unpickled"))
    with pytest.raises(ValueError, match=r"E does not hold numbers.*pickled.*--names E="):
        tl.load(tmp_path / "x.npz")
    assert tl.load(tmp_path / "x.npz", names={"E": None}).order == 3
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": A * np.nan}, "A has NaN"),
        ({"A": "text"}, "A does not hold numbers"),
        ({"B": B.T}, "B must have 3 rows"),
        ({"Ts": -2}, "Ts is -2, but a sample time"),
        ({"ts": np.arange(3)}, "ts is 1 × 3, but a sample time"),
    ],
)
def test_a_bad_model_is_refused_with_the_name_of_its_file(tmp_path, change, message):
    with pytest.raises(ValueError, match=f"model.mat: {message}"):
        tl.load(write_mat(tmp_path, ABC | change))
