"""Imports run one way, as docs/architecture.md lists the layers."""

import ast
import functools
import graphlib
import re
from pathlib import Path

import pytest

import tlmor_jax as tl

PACKAGE = Path(tl.__file__).parent
TABLE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8").split("\n## ")[1]
LAYERS = {
    name: depth
    for depth, row in enumerate(re.findall(r"^\| (`.*?) \|", TABLE, re.MULTILINE))
    for name in re.findall(r"`(\w+)/?`", row)
}


def source_files(package):
    """The file of each module, by its dotted name. A folder's name stands for its `__init__.py`."""
    return {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }


@functools.cache
def import_statements(source):
    return [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import | ast.ImportFrom)]


def imports(path):
    """The dotted name of all that a file imports, also inside functions and under `if TYPE_CHECKING`."""
    for node in import_statements(path.read_text(encoding="utf-8")):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import, which these tests cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        else:
            yield from (alias.name for alias in node.names)


def import_graph(package):
    """For each module of `package`, the modules that it imports or takes names from."""
    files = source_files(package)
    return {
        module: {name if name in files else name.rpartition(".")[0] for name in imports(path)} & files.keys()
        for module, path in files.items()
    }


def import_cycle(package):
    """The modules of one import cycle in `package`, or an empty list if there is none."""
    try:
        graphlib.TopologicalSorter(import_graph(package)).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


GRAPH = import_graph(PACKAGE)
MODULES = {
    module: set(imports(path)) | GRAPH[module]
    for module, path in source_files(PACKAGE).items()
    if not path.name.startswith("__")
}


def test_a_module_imports_only_from_the_layers_above():
    assert len(MODULES) > 50
    for module, imported in MODULES.items():
        own = module.split(".")[1]
        for other in {name.split(".")[1] for name in imported if name.startswith("tlmor_jax.")} - {own}:
            assert LAYERS[other] < LAYERS[own], f"{module} imports {other}"


def test_no_modules_import_each_other():
    assert "tlmor_jax.responses.dense" in GRAPH["tlmor_jax.responses.interface"]
    assert import_cycle(PACKAGE) == []


@pytest.mark.parametrize("file", ["second.py", "second/__init__.py"])
@pytest.mark.parametrize(
    "source",
    [
        "import package.first",
        "from package import first",
        "if TYPE_CHECKING:\n    from package.first import First",
        "def later():\n    from package.first import First",
    ],
)
def test_a_cycle_is_found_wherever_its_import_stands(tmp_path, file, source):
    package = tmp_path / "package"
    (package / file).parent.mkdir(parents=True)
    (package / file).write_text(source, encoding="utf-8")
    (package / "first.py").write_text("", encoding="utf-8")
    assert import_cycle(package) == []
    (package / "first.py").write_text("from package.second import Second", encoding="utf-8")
    assert set(import_cycle(package)) == {"package.first", "package.second"}


def test_the_kernel_imports_no_scipy_even_through_other_modules():
    reached = {module for module in MODULES if ".kernel." in module}
    while more := {name for module in reached for name in MODULES.get(module, ())} - reached:
        reached |= more
    assert "jax.numpy" in reached
    assert not any(name.startswith("scipy") for name in reached)


def test_only_the_way_in_knows_the_kinds_of_response():
    """Whatever else uses a response does so through the interface, or through its dense realisation."""
    kinds = {"ModalResponse", "ExponentialSum", "CompressedResponse", "KrylovSpace", "LanczosSpace"}
    knowing = {module for module, names in MODULES.items() if kinds & {n.rpartition(".")[2] for n in names}}
    assert {module.split(".")[1] for module in knowing} == {"responses", "compression"}


def test_the_methods_folder_holds_the_public_methods_alone():
    names = "reduce", "reduce_family", "fit", "minimize", "tl_irka", "irka", "tl_bt", "check"
    public = {getattr(tl, name).__module__ for name in names}
    assert {module for module in MODULES if ".methods." in module} == public
