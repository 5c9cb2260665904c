import numpy as np
import pytest
import scipy.io

import tlmor_jax as tl
from tests.io.models import SPARSE, B, C, bits, dense, write_set
from tlmor_jax.io import formats

ANSYS = """\
     Stiffness matrix
            11             3             3             3             2
RSA                        2             2             3             0
(I14)           (I14)           (d25.15)            (d25.15)
F                          1             2
"""
ANSYS += "".join(f"{index:14}\n" for index in (1, 3, 4, 1, 2, 2))
ANSYS += "".join(f"{value:25.15E}\n".replace("E", "D") for value in (2, -1, 0.03, 7, 0))

PACKED = """\
Fields that touch
             3             1             1             1
rua                        2             2             3             0
(3I1)           (3I1)           (1P,3E9.2)
134
122
-2.00E+00-1.00E+00 3.00-100
"""


def read(folder, contents):
    (folder / "K.txt").write_text(contents)
    (matrix,) = formats.read_file(folder / "K.txt").values()
    return dense(matrix)


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        (ANSYS, [[2, -1], [-1, 0.03]]),
        (ANSYS.replace("\n", "\r\n"), [[2, -1], [-1, 0.03]]),
        (PACKED, [[-2, 0], [-1, 3e-100]]),
    ],
)
def test_layouts(tmp_path, contents, expected):
    np.testing.assert_array_equal(read(tmp_path, contents), expected)


def test_a_set_with_a_file_that_scipy_writes(tmp_path):
    scipy.io.hb_write(tmp_path / "A.rua", SPARSE.A.copy())
    write_set(tmp_path, "{}.mtx", {"B": B, "C": C})
    assert bits(tl.load(tmp_path)) == bits(tl.LTI(SPARSE.A, B, C))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (ANSYS[:-78], "should have 3 numbers"),
        (PACKED.replace("134", "154"), "column pointers"),
        (PACKED.replace("122", "132"), "outside"),
        (PACKED.replace("rua", "rue"), "Export it assembled"),
        (PACKED.replace("rua", "cua"), "with real values"),
    ],
)
def test_refusals(tmp_path, contents, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, contents)
