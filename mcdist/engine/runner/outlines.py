"""Finding the user's modules that some code imports, and their source."""

from __future__ import annotations

import contextlib
import dis
import importlib.machinery
import importlib.util
import re
import sys
import tokenize
from collections.abc import Iterator
from types import CodeType

from mcdist.engine.runner.arrival import Outline
from mcdist.jobs.introspection import codes, is_users_file, is_users_module

_IMPORT_NAME = dis.opmap["IMPORT_NAME"]


def imported_by(code: CodeType, package: str | None) -> Iterator[str]:
    """The names of the modules that `code` may import. Some may name no module."""
    for one in codes(code):
        if {"import_module", "__import__", "modules"} & {*one.co_names}:
            yield from (text for text in one.co_consts if isinstance(text, str) and text)
        if _IMPORT_NAME not in one.co_code[::2]:
            continue
        steps = [step for step in dis.get_instructions(one) if step.opname != "EXTENDED_ARG"]
        for level, taken, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                with contextlib.suppress(ImportError):
                    name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                    yield from lineage(name)
                    yield from (f"{name}.{part}" for part in taken.argval or ())


def quoted_names(code: CodeType) -> set[str]:
    """Names that a library may look up for `code`: in a formula, or after @ in pandas' queries."""
    found: set[str] = set()
    for one in codes(code):
        for text in one.co_consts:
            if isinstance(text, str) and "~" in text:
                calls = re.findall(r"\(.*\)|\w+(?=[.(])", text)  # the rest are the data's columns
                found.update(re.findall(r"\w+", " ".join(calls)))
            if isinstance(text, str) and {"query", "eval"} & {*one.co_names}:
                found.update(re.findall(r"@(\w+)", text))
    return found


def lineage(name: str) -> list[str]:
    """A module's packages, outermost first, and then itself."""
    parts = name.split(".")
    return [".".join(parts[: i + 1]) for i in range(len(parts))]


def outline(name: str) -> Outline | None:
    """The module of this name, if it is the user's. Nothing is imported to find that out."""
    file, path = _location(name)
    if name in sys.modules and is_users_module(sys.modules[name]):
        pass
    elif not (is_users_file(file, name) if file else _is_users_folder(path, name)):
        return None
    source = None
    with contextlib.suppress(OSError, SyntaxError, UnicodeError), tokenize.open(file or "") as text:
        source = text.read() or "\n"
    return Outline(file, path, source)


def _is_users_folder(path: list[str] | None, name: str) -> bool:
    """Whether a package that has no `__init__.py` is the user's."""
    return bool(path) and all(is_users_file(f"{one}/__init__.py", name) for one in path or ())


def _location(name: str) -> tuple[str | None, list[str] | None]:
    """A module's file, and the folders of its members if it is a package."""
    if name in sys.modules:
        members = getattr(sys.modules[name], "__dict__", {})
        file, path = members.get("__file__"), members.get("__path__")
        return file, None if path is None else list(path)
    parent, spec = name.rpartition(".")[0], None
    with contextlib.suppress(ImportError, ValueError, KeyError):
        if not parent:
            spec = importlib.util.find_spec(name)
        elif folders := _location(parent)[1]:
            spec = importlib.machinery.PathFinder.find_spec(name.rpartition(".")[2], folders)
    if spec is None:
        return None, None
    path = spec.submodule_search_locations
    # The folders of a package with no file are looked up again whenever they are listed.
    return spec.origin, None if path is None else list(getattr(path, "_path", path))


def imports_of(name: str, found: Outline) -> list[str]:
    """What running a module's source may import."""
    try:
        code = compile(found.source or "", found.file or "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):  # the job will hear of it, if it does import the module
        return []
    return list(imported_by(code, name if found.path else name.rpartition(".")[0]))
