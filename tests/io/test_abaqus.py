"""The .mtx files of Abaqus are explained, and the recipe in the message works."""

import textwrap

import numpy as np
import pytest

import tlmor_jax as tl

M = np.diag([2.0, 1, 3, 0.5])
K = np.array([[4, -1, 0, 0.5], [-1, 5, -2, 0], [0, -2, 6, -1], [0.5, 0, -1, 3]])
NODES = [(2, 1), (2, 3), (10, 1), (10, 3)]
FORMS = {
    "coordinates": lambda i, j, x: f"{i + 1} {j + 1}  {x:.15e}\n",
    "coordinates, commas": lambda i, j, x: f"{i + 1},{j + 1}, {x:.15e}\n",
    "nodes": lambda i, j, x: "{},{}, {},{}, {:.15e}\n".format(*NODES[i], *NODES[j], x),
    "nodes, blanks": lambda i, j, x: " {} {} {} {} {:.15E}\r\n".format(*NODES[i], *NODES[j], x),
}


@pytest.mark.parametrize("part", [np.tril, np.asarray])
@pytest.mark.parametrize("form", FORMS)
def test_the_recipe_gives_the_model(tmp_path, form, part):
    for role, X in ("M", M), ("K", K):
        old = tmp_path / f"Job-1_{role}ATRIX2.mtx"
        old.write_text("".join(FORMS[form](i, j, X[i, j]) for i, j in np.argwhere(part(X))))
        kind = "node, dof, node, dof, value" if "nodes" in form else "row column value"
        with pytest.raises(ValueError, match=f'rows of "{kind}".*Abaqus') as caught:
            tl.load(old)
        assert "damaged" not in str(caught.value) and "samples" not in str(caught.value)
        code = textwrap.dedent("\n".join(str(caught.value).splitlines()[1:-1]))
        exec(code, {"old_file": old, "new_file": tmp_path / f"{role}.mtx"})
    for role in "BC":
        np.save(tmp_path / f"{role}.npy", np.arange(4.0))
    model = tl.load(tmp_path / "K.mtx", names={"D": None})
    assert np.array_equal(model.E.toarray()[4:, 4:], M) and np.array_equal(model.A.toarray()[4:, :4], -K)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("**\n** ELEMENT NUMBER 1\n*USER ELEMENT, NODES=2\n", "keywords of Abaqus"),
        ("2 2 2\n1 1 4.5\n2 2 1.5\n", "damaged: it does not start with %%MatrixMarket"),
        ("2 2\n1\n0\n0\n1\n", "damaged: it does not start with %%MatrixMarket"),
    ],
)
def test_other_files_without_a_header_get_no_recipe(tmp_path, contents, message):
    (tmp_path / "K.mtx").write_text(contents)
    with pytest.raises(ValueError, match=message):
        tl.load(tmp_path / "K.mtx")
