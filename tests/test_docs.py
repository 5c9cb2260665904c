"""The manual's code runs, its links lead somewhere, and it covers the public names."""

import inspect
import re
from pathlib import Path

import jax
import optax
import pytest

import tlmor_jax as tl
from tests.optimizers import LBFGS

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
CODE = {path: "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)) for path, text in PAGES.items()}
SLOW_PAGES = {"control.md", "families.md", "fit.md", "jax.md", "simulation.md"}
PRINTED_LINES = {ROOT / "README.md": 8, ROOT / "docs" / "tutorial.md": 9}
"""The pages that show their output, and how many of its lines do not depend on rounding."""


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in SLOW_PAGES else ())
        for page in CODE
        if CODE[page]
    ],
)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib").use("Agg")
    if "import control" in CODE[page]:
        pytest.importorskip("control")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(optax, "lbfgs", lambda: LBFGS)
    before, names = jax.enable_x64.value, {}
    try:
        exec(CODE[page], names)
    finally:
        jax.config.update("jax_enable_x64", before)
    assert names["tl"] is tl
    if page in PRINTED_LINES:
        assert tl.load("rom.mat").order == 5
        shown = [line for line in capsys.readouterr().out.splitlines() if not re.search("steps|e_c", line)]
        assert len(shown) == PRINTED_LINES[page]
        assert [line for line in shown if line not in PAGES[page]] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", PAGES[path]):
        file = (path.parent / target).resolve() if target else path
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[file], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


def test_the_first_page_links_to_every_page():
    readme = PAGES[ROOT / "README.md"]
    assert [path.name for path in ROOT.glob("docs/*.md") if f"](docs/{path.name})" not in readme] == []


@pytest.mark.parametrize("name", tl.__all__)
def test_every_public_name_is_documented(name):
    assert re.search(rf"`{name}\b", PAGES[ROOT / "docs" / "api.md"])
    public = getattr(tl, name)
    assert not inspect.isfunction(public) or ">>>" in public.__doc__


@pytest.mark.parametrize("page", ["architecture.md", "mathematics.md"])
def test_the_source_files_that_a_page_names_exist(page):
    files = [path.as_posix() for folder in ("tlmor_jax", "tests") for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", PAGES[ROOT / "docs" / page])
    assert named and [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []
