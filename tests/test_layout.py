"""The source keeps the shape that docs/contributing.md describes."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "overgfm_sc"
#: Lowest first. A module imports only from its own layer and those before it.
LAYERS = [
    "_errors",
    "_extras",
    "core.numerics",
    "core.data",
    "core.execution",
    "core.neighbours",
    "core.linear",
    "core.likelihood",
    "core.solvers",
    "core.paper",
    "core.batches",
    "core.fitted",
    "core.downstream",
    "core.given_views",
    "core.method",
    "core.blocks",
    "core.model",
    "core.fit",
    "_text",
    "_adapter.logging",
    "_adapter.options",
    "_adapter.modalities",
    "_adapter.feature_types",
    "_adapter.technical",
    "_adapter.names",
    "_adapter.joins",
    "_adapter.accessors",
    "_adapter.stored",
    "_adapter.selection",
    "_adapter.pairing",
    "_adapter.inputs",
    "_adapter.carried",
    "_adapter.report",
    "_adapter.progress",
    "metrics",
    "datasets",
    "get",
    "pp",
    "tl",
    "pl",
    "cli",
]

PATHS = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path.stem != "__init__"
}


def tree(module):
    return ast.parse(PATHS[module].read_text("utf-8"))


def imported(module):
    """All that a module imports, in functions and for type checks too. The package's name is left off."""
    package = f"overgfm_sc.{module}".rpartition(".")[0]
    for node in ast.walk(tree(module)):
        if isinstance(node, ast.Import):
            yield from (alias.name.removeprefix("overgfm_sc.") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}".removeprefix("overgfm_sc.") for alias in node.names)


def within(name, among):
    return [other for other in among if f"{name}.".startswith(f"{other}.")]


@pytest.mark.parametrize("module", PATHS)
def test_a_module_imports_only_the_layers_below_it(module):
    (own,) = within(module, LAYERS)
    above = LAYERS[LAYERS.index(own) + 1 :]
    foreign = ["anndata", "scanpy", "mudata", "muon"] if own.startswith("core") else []
    assert [name for name in imported(module) if within(name, above + foreign)] == []


def test_no_modules_import_each_other():
    graph = {module: {own for name in imported(module) for own in within(name, PATHS)} for module in PATHS}
    assert "core.likelihood.sweep" in graph["core.solvers.ascent"]
    assert len(list(TopologicalSorter(graph).static_order())) == len(PATHS)


def test_the_files_that_the_contributors_guide_names_exist():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs" / "contributing.md").read_text("utf-8"))
    bases = ROOT, PACKAGE, PACKAGE / "core"
    assert named
    assert [name for name in named if not any((base / name).exists() for base in bases)] == []
