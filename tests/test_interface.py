"""The public surface, which every later release must keep.

Lines may be added to interface.txt, and arguments with defaults added to a line. Nothing may go.
Running this file prints the surface as it is now.
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import typer.main

import mcdist
from mcdist.cli import _app

MODULES = [
    "mcdist",
    "mcdist.kernels",
    "mcdist.methods",
    "mcdist.models",
    "mcdist.plot",
    "mcdist.variates",
]
# mcdist hands these out, so their constructors are not promised.
NOT_MADE_BY_USERS = {"Context", "InputError", "MonteCarloWarning", "Result", "Round"}


def public():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            if callable(value := getattr(module, name)):
                yield module.__name__, name, value


def arguments(fn):
    signature = inspect.signature(fn)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def commands():
    return typer.main.get_command(_app()).commands


def surface():
    for module, name, value in public():
        yield f"{module}.{name}{'' if name in NOT_MADE_BY_USERS else arguments(value)}"
        if name in NOT_MADE_BY_USERS and dataclasses.is_dataclass(value):
            fields = (field.name for field in dataclasses.fields(value))
            yield from (f"{module}.{name}.{field}" for field in fields if field[0] != "_")
        if inspect.isclass(value):
            for member, part in sorted(vars(value).items()):
                if member[0] != "_" and (hasattr(part, "__get__")):
                    yield f"{module}.{name}.{member}{arguments(part) if callable(part) else ''}"
    for name, command in sorted(commands().items()):
        flags = [flag for param in command.params for flag in (*param.opts, *param.secondary_opts)]
        yield " ".join(["mcdist", name, *flags])


def test_the_surface_is_the_recorded_one():
    assert list(surface()) == Path(__file__).with_name("interface.txt").read_text().splitlines()


def test_every_public_name_is_documented():
    for _, name, value in public():
        assert inspect.getdoc(value), name
    for name, command in commands().items():
        assert command.help, name


def test_editors_see_the_names_that_load_lazily():
    stub = Path(mcdist.__file__).read_text().split("if TYPE_CHECKING:")[1].split("\n\n")[0]
    assert set(re.findall(r" as (\w+)", stub)) == set(mcdist.__all__) - {"__version__"}


if __name__ == "__main__":
    print(*surface(), sep="\n")
