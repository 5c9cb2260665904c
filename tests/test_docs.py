"""The manual's code runs, its links lead somewhere, and it covers the public names."""

import inspect
import re
from pathlib import Path

import jax
import pytest

import tlmor_jax as tl

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
CODE = {
    path.name: "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)) for path, text in PAGES.items()
}
SLOW_PAGES = {"families.md", "jax.md"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page in SLOW_PAGES)) for page in CODE if CODE[page]],
)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    before, names = jax.enable_x64.value, {}
    try:
        exec(CODE[page], names)
    finally:
        jax.config.update("jax_enable_x64", before)
    assert names["tl"] is tl
    if page == "README.md":
        assert tl.load("rom.mat").order == 5
        shown = [line for line in capsys.readouterr().out.splitlines() if not re.search("steps|e_c", line)]
        assert len(shown) == 7
        assert all(line in PAGES[ROOT / page] for line in shown)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", PAGES[path]):
        file = (path.parent / target).resolve()
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[file], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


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
