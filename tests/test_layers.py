"""Imports run one way, as docs/architecture.md lists the layers."""

import ast
import graphlib
import re
from pathlib import Path

import tlmor_jax as tl

PACKAGE = Path(tl.__file__).parent
TABLE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8").split("\n## ")[1]
LAYERS = {
    name: depth
    for depth, row in enumerate(re.findall(r"^\| (`.*?) \|", TABLE, re.MULTILINE))
    for name in re.findall(r"`(\w+)/?`", row)
}


def imports(path, for_types=True):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [
        node for node in tree.body if for_types or not ast.unparse(node).startswith("if TYPE_CHECKING")
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if not path.name.startswith("__")
}
MODULES = {module: set(imports(path)) for module, path in PATHS.items()}


def test_a_module_imports_only_from_the_layers_above():
    assert len(MODULES) > 50
    for module, imported in MODULES.items():
        own = module.split(".")[1]
        for other in {name.split(".")[1] for name in imported if name.startswith("tlmor_jax.")} - {own}:
            assert LAYERS[other] < LAYERS[own], f"{module} imports {other}"


def test_no_modules_import_each_other():
    at_run_time = {module: set(imports(path, for_types=False)) for module, path in PATHS.items()}
    order = list(graphlib.TopologicalSorter(at_run_time).static_order())
    assert order.index("tlmor_jax.models.lti") < order.index("tlmor_jax.methods.reduce")


def test_the_kernel_imports_no_scipy_even_through_other_modules():
    reached = {module for module in MODULES if ".kernel." in module}
    while more := {name for module in reached for name in MODULES.get(module, ())} - reached:
        reached |= more
    assert "jax.numpy" in reached
    assert not any(name.startswith("scipy") for name in reached)


def test_only_the_way_in_knows_the_kinds_of_response():
    """Whatever else uses a response does so through the interface, or through its dense realisation."""
    kinds = {"ModalResponse", "CompressedResponse", "KrylovSpace"}
    knowing = {module for module, names in MODULES.items() if kinds & {n.rpartition(".")[2] for n in names}}
    assert {module.split(".")[1] for module in knowing} == {"responses", "compression"}


def test_the_methods_folder_holds_the_public_methods_alone():
    names = "reduce", "reduce_family", "fit", "minimize", "tl_irka", "irka", "tl_bt", "check"
    public = {getattr(tl, name).__module__ for name in names}
    assert {module for module in MODULES if ".methods." in module} == public
