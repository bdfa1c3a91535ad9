"""Imports run one way."""

import ast
import graphlib
from importlib.util import resolve_name

from helpers import ROOT

LAYERS = [
    "_kernels",
    "_data",
    "_formula",
    "_estimation",
    "_parts",
    "_fitting",
    "_analysis",
    "_results",
    "_models",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "nlogit_sm").rglob("*.py")
}


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for alias in node.names:
                yield f"{source}.{alias.name}" if f"{source}.{alias.name}" in MODULES else source


def layer(module):
    folder = [*module.split("."), ""][1]
    return LAYERS.index(folder) if folder in LAYERS else None


def test_no_layer_imports_a_later_one():
    for module in (module for module in MODULES if layer(module) is not None):
        for imported in filter(MODULES.get, imports(module)):
            assert (layer(imported) or 0) <= layer(module), f"{module} imports {imported}"


def test_there_is_no_cycle():
    graph = {module: [name for name in imports(module) if name in MODULES] for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_kernels_know_neither_pandas_nor_statsmodels():
    used = {
        name.partition(".")[0]
        for module in MODULES
        if layer(module) == 0
        for name in imports(module)
    }
    assert not used & {"pandas", "statsmodels", "patsy"}
