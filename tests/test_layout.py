"""Imports run one way, and a name or a pointer leads to one place."""

import ast
import graphlib
import re
from collections import Counter
from importlib.util import resolve_name

from helpers import ROOT

LAYERS = ["_numerics", "_data", "_formula", "_parts", "_fit", "_analysis", "_results", "_models"]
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


def test_the_numerics_know_neither_pandas_nor_statsmodels():
    used = {
        name.partition(".")[0]
        for module in MODULES
        if layer(module) == 0
        for name in imports(module)
    }
    assert not used & {"pandas", "statsmodels", "patsy"}


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in MODULES.values())
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


def test_every_file_that_the_source_or_the_architecture_points_to_exists():
    for path in (*MODULES.values(), ROOT / "docs" / "architecture.md"):
        for pointer in re.findall(r"\b_\w+/[\w/]+\.py", path.read_text(encoding="utf-8")):
            assert (ROOT / "nlogit_sm" / pointer).exists(), f"{path.name} points to {pointer}"
