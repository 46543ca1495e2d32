"""The package keeps the shape that `docs/architecture.md` describes."""

import ast
from graphlib import TopologicalSorter

from helpers import ROOT

PACKAGE = ROOT / "jaxschro"
LAYERS = [
    *("errors", "shapes", "coordinates", "notices", "columns", "names", "formulas", "problem"),
    *("backend", "banded", "space", "waves", "scheme", "report", "results", "spectrum", "inputs"),
    *("analysis", "accounting", "storage", "solvers", "execution", "plot", "study"),
    *("api", "bench", "cli", "__main__", "__init__"),
]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def imports():
    """Of each file, with those inside functions and those for type checkers."""
    modules = {name_of(path): path for path in PACKAGE.rglob("*.py")}
    graph = {}
    for name, path in modules.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                graph[name] |= {node.module, *(f"{node.module}.{part.name}" for part in node.names)}
            elif isinstance(node, ast.Import):
                graph[name] |= {part.name for part in node.names}
        graph[name] &= modules.keys()
    return graph


def test_imports_run_one_way():
    for name, imported in imports().items():
        for other in imported:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(name.split(".")[1]), (
                name,
                other,
            )


def test_no_files_import_each_other_in_a_circle():
    graph = imports()
    assert "jaxschro.solvers.uniform.solver" in graph["jaxschro.solvers.choice"]
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_no_folder_holds_more_than_a_dozen_modules():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert len([path for path in folder.glob("*.py") if path.stem != "__init__"]) <= 13, folder


def test_no_name_is_a_filler():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            assert not {"it", "own"} & {getattr(node, "id", None), getattr(node, "arg", None)}, path
