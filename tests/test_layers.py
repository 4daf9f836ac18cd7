"""Imports run one way, and only the engine knows of Dask."""

import ast
from pathlib import Path

import mcdist

PACKAGE = Path(mcdist.__file__).parent
LAYERS = [
    {"errors", "arguments", "_version"},
    {"stats", "streams", "variates"},
    {"records", "jobs", "kernels"},
    {"io"},
    {"analysis"},
    {"engine"},
    {"methods"},
    {"cli", "plot", "__init__", "__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
# The lowest layer that may import each library.
LIBRARIES = {"xarray": "io", "pandas": "io", "matplotlib": "plot", "typer": "cli", "rich": "cli"}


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


def test_imports_run_down_the_layers():
    found = {
        (str(path.relative_to(PACKAGE)), name)
        for path in PACKAGE.rglob("*.py")
        for name in violations(Path(path.relative_to(PACKAGE).parts[0]).stem, path.read_text())
    }
    assert not found


def test_the_harness_sees_an_upward_import():
    source = "def f():\n    from mcdist.engine import run\n    import dask, pandas, numpy"
    assert list(violations("jobs", source)) == ["mcdist.engine.run", "dask", "pandas"]
