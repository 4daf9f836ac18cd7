"""Imports run one way, between folders and between files, and only the engine knows of Dask."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import mcdist

PACKAGE = Path(mcdist.__file__).parent
LAYERS = [
    {"errors", "arguments", "_version"},
    {"stats", "streams", "variates"},
    {"records"},
    {"jobs"},
    {"kernels"},
    {"io"},
    {"analysis"},
    {"engine"},
    {"methods", "models"},
    {"cli", "plot", "__init__", "__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
# The lowest layer that may import each library.
LIBRARIES = {"xarray": "io", "pandas": "io", "matplotlib": "plot", "typer": "cli", "rich": "cli"}
# The sub-packages of each folder, lowest first.
SUB_PACKAGES = {
    "stats": "chains streaming modes distributions",
    "records": "assembly",
    "jobs": "stepping tasks",
    "kernels": "support walk nuts",
    "io": "store readers results",
    "analysis": (
        "draws modes estimators searches checks distributions diagnostics results combinations"
    ),
    "engine": "runner cluster stored repeat",
    "methods": "integration weighting resampling annealing particles",
}
MOST_FILES = 20
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path.read_text()
    for path in PACKAGE.rglob("*.py")
}


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def violations(layer, source):
    for top, *rest in imported(source):
        if top == "mcdist":
            allowed = HEIGHT.get(rest[0] if rest else "", HEIGHT["cli"]) <= HEIGHT[layer]
        elif top in ("dask", "distributed"):
            allowed = layer == "engine"
        else:
            allowed = top not in LIBRARIES or HEIGHT[LIBRARIES[top]] <= HEIGHT[layer]
        if not allowed:
            yield ".".join([top, *rest])


def graph(sources):
    """The files that each file imports, inside functions and for type checking too."""
    return {
        file: {
            tuple(name[1:length])
            for name in imported(source)
            for length in (len(name), len(name) - 1)
            if name[0] == "mcdist" and tuple(name[1:length]) in sources
        }
        for file, source in sources.items()
    }


def upward(sources):
    """Imports of a higher sub-package of the same folder."""
    for file, targets in graph(sources).items():
        order = SUB_PACKAGES.get(file[0], "").split()
        for target in targets:
            siblings = len(file) == len(target) == 3 and file[0] == target[0]
            if siblings and order.index(target[1]) > order.index(file[1]):
                yield file, target


def test_imports_run_down_the_layers():
    found = {
        (file, name) for file, source in SOURCES.items() for name in violations(file[0], source)
    }
    assert not found


def test_imports_run_down_the_sub_packages():
    listed = {(top, name) for top, names in SUB_PACKAGES.items() for name in names.split()}
    assert {file[:2] for file in SOURCES if len(file) == 3} == listed
    assert not list(upward(SOURCES))


def test_no_files_import_each_other_in_a_circle():
    assert set(TopologicalSorter(graph(SOURCES)).static_order()) == set(SOURCES)


def test_no_folder_is_crowded():
    folders = [file[:-1] for file in SOURCES if file[-1] != "__init__"]
    assert max(map(folders.count, folders)) <= MOST_FILES


def test_the_harness_sees_an_upward_import():
    source = "def f():\n    from mcdist.engine import run\n    import dask, pandas, numpy"
    assert list(violations("jobs", source)) == ["mcdist.engine.run", "dask", "pandas"]


def test_the_harness_sees_a_circle_between_sub_packages():
    low, high = ("io", "store", "a"), ("io", "results", "b")
    sources = {low: "from mcdist.io.results import b", high: "from mcdist.io.store.a import name"}
    assert list(upward(sources)) == [(low, high)]
    with pytest.raises(CycleError):
        TopologicalSorter(graph(sources)).prepare()
