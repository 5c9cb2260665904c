"""The .mtx files of Abaqus, which are not Matrix Market files.

They get an explanation and are not read, since such a file gives neither the size of its matrix, nor whether
one triangle stands for both.
"""

import re

_VALUE = r"[-+]?[\d.]+(?:e[-+]?\d+)?"
"""An entry of the matrix."""

_EXAMINED_LINES = 20
"""The number of lines, from the top, that must all have one of the forms."""

_FORMS = {
    "row column value": "i, j = rows[:, :2].T.astype(int) - 1",
    "node, dof, node, dof, value": (
        "i, j = numpy.unique(rows[:, :4].reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 2).T"
    ),
}
"""What a line holds with FORMAT=COORDINATE and FORMAT=MATRIX INPUT, and the code that finds its indices."""


def explanation(text: str) -> str | None:
    """What the file is and how to read it, or None if `text` is not a matrix as Abaqus writes it."""
    lines = [line for line in text.split("\n", _EXAMINED_LINES)[:_EXAMINED_LINES] if line.strip()]
    if lines and lines[0].lstrip().startswith("*"):
        return (
            "The file holds keywords of Abaqus, as for elements or loads, and is no Matrix Market file. "
            "Export the assembled matrices with *MATRIX GENERATE and *MATRIX OUTPUT."
        )
    sizes = re.match(r"\s*\d+\s+\d+\s+(\d{1,18})\s*\n", text)
    if sizes and int(sizes[1]) == text.strip().count("\n"):
        return None  # a Matrix Market file that has lost its first line
    for form, indices in _FORMS.items():
        entry = re.compile(rf"\s*(?:-?\d+[\s,]+){{{len(form.split()) - 1}}}{_VALUE}[\s,]*", re.IGNORECASE)
        if lines and all(map(entry.fullmatch, lines)):
            return (
                f'The file has rows of "{form}" and no %%MatrixMarket header, as Abaqus writes its .mtx. '
                "Convert it in Python:\n"
                "    import numpy, scipy.io, scipy.sparse\n"
                "    rows = numpy.loadtxt((line.replace(',', ' ') for line in open(old_file)), ndmin=2)\n"
                f"    {indices}\n"
                "    n = max(i.max(), j.max()) + 1\n"
                "    X = scipy.sparse.coo_array((rows[:, -1], (i, j)), shape=(n, n))\n"
                "    if (i >= j).all() or (i <= j).all():  # one triangle of a symmetric matrix\n"
                "        X = X + X.T - scipy.sparse.diags_array(X.diagonal())\n"
                "    scipy.io.mmwrite(new_file, X)\n"
                "Name the new files M.mtx and K.mtx, and put B and C beside them. docs/formats.md has more."
            )
    return None
