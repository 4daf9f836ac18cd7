"""Rebuilding a shipped job in a runner, with the user's modules as real modules."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.machinery
import importlib.util
import io
import linecache
import pickle
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from mcdist.engine.runner.context import Context
from mcdist.jobs.introspection import is_users_module
from mcdist.jobs.tasks.program import Program
from mcdist.jobs.traces import keep_only


@dataclass
class Outline:
    """One of the user's modules, apart from its values."""

    file: str | None
    path: list[str] | None  # of a package
    source: str | None
    unsent: set[str] = field(default_factory=set)  # names that the caller's module has besides


@dataclass
class Parcel:
    """What a runner must know before it can read a job."""

    context: Context
    versions: dict[str, str]
    code: str  # a hash of the job's code
    outlines: dict[str, Outline]
    afresh: list[str]  # modules that must be run, to make values that cannot be pickled


class _Modules:
    """An import hook that finds the user's modules in a parcel, so that no disk is shared."""

    def __init__(self, outlines: dict[str, Outline]) -> None:
        self.outlines = outlines

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        outline = self.outlines.get(name)
        return self.spec(name) if outline and (outline.source or not outline.file) else None

    def spec(self, name: str) -> importlib.machinery.ModuleSpec:
        outline = self.outlines[name]
        spec = importlib.machinery.ModuleSpec(name, self, origin=outline.file)  # type: ignore[arg-type]
        spec.submodule_search_locations, spec.has_location = outline.path, bool(outline.file)
        return spec

    def create_module(self, spec: Any) -> None:
        return None

    def get_source(self, name: str) -> str | None:
        return self.outlines[name].source

    def exec_module(self, module: ModuleType) -> None:
        outline = self.outlines[module.__name__]
        code = compile(outline.source or "", outline.file or "", "exec", dont_inherit=True)
        exec(code, vars(module))

    def empty(self, name: str) -> ModuleType:
        """A module that has not been run, for the caller's values to be put in."""
        made = importlib.util.module_from_spec(self.spec(name))
        if name == "__main__":
            made.__spec__ = None
        elif self.outlines[name].unsent and self.outlines[name].source:
            vars(made)["__getattr__"] = functools.partial(self._complete, made)
        return made

    def _complete(self, module: ModuleType, name: str) -> Any:
        """Run a module after all, since the job wants a name that its code never spells out."""
        if name not in self.outlines[module.__name__].unsent:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        del vars(module)["__getattr__"]
        sent = dict(vars(module))
        self.exec_module(module)
        vars(module).update(sent)
        return getattr(module, name)


_modules = _Modules({})


@contextlib.contextmanager
def unpacked(payload: bytes | bytearray) -> Iterator[tuple[Parcel, Program]]:
    """The job, in the caller's context. Its modules and that context last as long as this does."""
    buffer = io.BytesIO(payload)
    parcel: Parcel = pickle.load(buffer)
    with parcel.context.settings(), _installed(parcel.outlines):
        for name in parcel.afresh:
            importlib.import_module(name)
        unpickler = pickle.Unpickler(buffer)
        program: Program = unpickler.load()
        while more := unpickler.load():
            for name, members in more:
                fill(module(name), members)
        program.handover.shared, program.handover.travelling = unpickler.load(), True
        for kind, names in unpickler.load():  # cloudpickle reuses the classes of an earlier run
            keep_only(kind, names)
        del unpickler, buffer, payload
        with parcel.context.reporting():
            yield parcel, program


@contextlib.contextmanager
def _installed(outlines: dict[str, Outline]) -> Iterator[None]:
    before = dict(sys.modules)
    for name in outlines:
        sys.modules.pop(name, None)
    _modules.outlines = outlines
    sys.meta_path.insert(0, _modules)
    module("__main__")
    for outline in outlines.values():  # for tracebacks, and for libraries that read source
        if outline.file and outline.source:
            lines = outline.source.splitlines(keepends=True)
            linecache.cache[outline.file] = (len(outline.source), None, lines, outline.file)
    try:
        yield
    finally:
        sys.meta_path.remove(_modules)
        linecache.clearcache()
        for name, one in list(sys.modules.items()):
            if name in outlines or (name not in before and is_users_module(one)):
                del sys.modules[name]
        sys.modules.update({name: before[name] for name in outlines if name in before})


# The rest is called by the pickles that `shipping` writes.


def module(name: str) -> ModuleType:
    if name not in _modules.outlines:
        return importlib.import_module(name)
    if name not in sys.modules:
        sys.modules[name] = _modules.empty(name)
        parent, _, child = name.rpartition(".")
        if parent:
            vars(module(parent)).setdefault(child, sys.modules[name])
    return sys.modules[name]


def namespace(name: str) -> dict[str, Any]:
    return vars(module(name))


def fill(target: ModuleType, members: dict[str, Any]) -> None:
    vars(target).update(members)


def member(name: str, attribute: str) -> Any:
    return getattr(module(name), attribute)


def cached_function(fn: Any, settings: dict[str, Any]) -> Any:
    return functools.lru_cache(**settings)(fn)


def dispatcher(default: Any) -> Any:
    return functools.singledispatch(default)


def register(dispatching: Any, registry: dict[type, Any]) -> None:
    for kind, fn in registry.items():
        dispatching.register(kind, fn)


def cached_property(fn: Any, name: str) -> Any:
    made = functools.cached_property(fn)
    made.attrname = name
    return made


def mapped(whole: np.memmap, kind: type, offset: int, like: tuple[Any, ...]) -> np.ndarray:
    """A view of a mapped file, with the shape, type, strides and flag in `like`."""
    shape, dtype, strides, writeable = like
    view: Any = np.ndarray(shape, dtype, whole, offset, strides).view(kind)
    if kind is np.memmap:
        vars(view).update(vars(whole))
    view.flags.writeable = writeable
    return view
