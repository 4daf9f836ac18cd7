"""A program as bytes, from which a runner rebuilds the user's modules without their files.

A function brings the globals that it names, and a module that is used as an object or imported
inside a function comes whole. All go into one namespace for each module: see `arrival`.
"""

from __future__ import annotations

import contextlib
import functools
import io
import mmap
import operator
import os
import pickle
import sys
import threading
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from mcdist.engine.plan import versions
from mcdist.engine.runner import arrival, pytrees
from mcdist.engine.runner.context import Context
from mcdist.engine.runner.outlines import imported_by, imports_of, lineage, outline, quoted_names
from mcdist.errors import InputError, warn
from mcdist.jobs.introspection import CACHED_FUNCTION, is_users_module, names_in, scipy_name
from mcdist.jobs.seeding import global_generator, global_generators
from mcdist.jobs.tasks.program import Program

MOST_BYTES = 2**31

_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}
_IMPORT_SYSTEMS = {"__builtins__", "__cached__", "__loader__", "__path__", "__spec__"}
_DISPATCHING = functools.singledispatch(len).__code__  # type: ignore[attr-defined]
_registering = threading.RLock()  # the list of modules is shared by all threads


@contextlib.contextmanager
def by_value() -> Iterator[dict[str, ModuleType]]:
    """The user's modules, whose functions and classes are meanwhile pickled whole."""
    modules = {
        name: module
        for name, module in list(sys.modules.items())
        if is_users_module(module) and module.__name__ == name
    }
    with _registering, contextlib.ExitStack() as undo:
        for name in modules.keys() - {"__main__", *cloudpickle.list_registry_pickle_by_value()}:
            cloudpickle.register_pickle_by_value(modules[name])
            undo.callback(cloudpickle.unregister_pickle_by_value, modules[name])
        yield modules


class _Reduced:
    """Unpickles as the result of a call."""

    def __init__(self, fn: Any, *arguments: Any) -> None:
        self._call = fn, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


class _Pickler(cloudpickle.Pickler):
    """With `careful`, a module's values are tried one by one, and those that fail are left out.

    A `shallow` pickler, which makes those tries, leaves out all the values of modules.
    """

    def __init__(
        self, modules: dict[str, ModuleType], local: bool, careful: bool, shallow: bool = False
    ) -> None:
        self.buffer = io.BytesIO()
        super().__init__(self.buffer, protocol=5)
        self.modules, self.local, self.careful, self.shallow = modules, local, careful, shallow
        self.shared: list[Any] = []  # what every runner then has, and a state need not bring
        self.sent: dict[str, set[str]] = {"__main__": set()}
        self.names: set[str] = set()  # all that the code spells out
        self.refused: dict[tuple[str, str], str] = {}
        self.wanted: list[str] = []  # modules that the code may import
        self.locks: set[int] = set()  # those of modules, which an import would make anew too
        self._whole: set[str] = set()
        self._homes: list[tuple[str, dict[str, Any]]] = []
        self._generators = {id(one): i for i, one in enumerate(global_generators())}

    def dump_all(self, program: Program) -> None:
        self.dump(program)
        while more := self._more():
            self.dump(more)
        self.dump([])
        for name in sorted(self.sent.keys() & self.modules.keys()):
            self.shared.append(self.modules[name])
        self.shallow = True  # so that no module comes whole for being in this list
        self.dump(list(self.shared))
        self.dump([(one, set(vars(one))) for one in self.shared if isinstance(one, type)])

    def _more(self) -> list[tuple[str, dict[str, Any]]]:
        """What else belongs in the modules, given the code that has been pickled so far."""
        more, self._homes = self._homes, []
        for name in self.wanted:
            if name in self.modules:
                more += [(name, self._everything(name))] if name not in self._whole else []
            elif name not in self.sent and name not in sys.modules and (found := outline(name)):
                self.sent[name] = set()
                self.wanted += imports_of(name, found)
        self.wanted = []
        return more + (self._subclasses() if "__subclasses__" in self.names else [])

    def _subclasses(self) -> list[tuple[str, dict[str, Any]]]:
        """Those of the classes sent so far, which the job can find though it names none."""
        found = []
        for kind in (one for one in self.shared if isinstance(one, type)):
            for one in list[type](type.__subclasses__(kind)):
                home, name = one.__module__, one.__name__
                named = home in self.modules and vars(self.modules[home]).get(name) is one
                if named and name not in self.sent.get(home, ()):
                    found.append((home, self._members(home, [name])))
        return [(home, members) for home, members in found if members]

    def _everything(self, home: str) -> dict[str, Any]:
        self._whole.add(home)
        return self._members(home, vars(self.modules[home]).keys() - _IMPORT_SYSTEMS)

    def _members(self, home: str, names: Iterable[str], needed: bool = False) -> dict[str, Any]:
        values, sent = vars(self.modules[home]), self.sent.setdefault(home, set())
        found = {name: values[name] for name in sorted(names) if not self.shallow}
        if self.careful and not (needed and home == "__main__"):  # which cannot be run again
            found = {k: v for k, v in found.items() if k in sent or self._goes(home, k, v)}
        sent.update(found)
        return found

    def _goes(self, home: str, name: str, value: Any) -> bool:
        if (home, name) not in self.refused:
            trial = _Pickler(self.modules, self.local, careful=False, shallow=True)
            trial.locks = self.locks
            try:
                trial.dump(value)
            except Exception as error:
                self.refused[home, name] = str(error)
        return (home, name) not in self.refused

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if id(obj) in self._generators:  # a copy would not be the one that gets seeded
            return global_generator, (self._generators[id(obj)],)
        if obj is os.environ:  # a copy would carry the caller's secrets
            return arrival.member, ("os", "environ")
        if name := scipy_name(obj):
            return arrival.member, ("scipy.stats", name)
        if kind in _LOCKS and (self.shallow or id(obj) in self.locks):
            self.locks.add(id(obj))
            return _LOCKS[kind], ()
        if kind is CodeType:  # cloudpickle drops its file, which tracebacks and warnings name
            named = operator.methodcaller("replace", co_filename=obj.co_filename)
            make, arguments = self.dispatch_table[CodeType](obj)
            return named, (_Reduced(make, *arguments),)
        if kind is functools.cached_property:
            return arrival.cached_property, (obj.func, obj.attrname)
        if kind in (np.ndarray, np.memmap):
            return (self.local and _mapping(obj)) or NotImplemented
        if kind.__name__ == "_CustomPickled":  # Numba would use a pickler, and globals, of its own
            return kind, (obj.ctor, obj.states)
        if issubclass(kind, ModuleType):
            return self._module(obj)
        if issubclass(kind, type | FunctionType | CACHED_FUNCTION):
            return self._definition(obj)
        return NotImplemented

    def _module(self, module: ModuleType) -> Any:
        name = module.__name__
        if self.modules.get(name) is module:
            members = {} if self.shallow else self._everything(name)
            return arrival.module, (name,), members, None, None, arrival.fill
        if sys.modules.get(name) is module and outline(name):  # a folder with no `__init__.py`
            self.sent.setdefault(name, set())
            self.wanted += [one for one in self.modules if one.startswith(f"{name}.")]
            return arrival.module, (name,)
        return NotImplemented

    def _definition(self, obj: Any) -> Any:
        home, name = getattr(obj, "__module__", ""), getattr(obj, "__qualname__", "")
        if home in self.modules and vars(self.modules[home]).get(name) is obj and not self.shallow:
            if not (members := self._members(home, [name], needed=True)):
                self.names.add(name)
                return arrival.member, (home, name)
            self._homes.append((home, members))  # so that the job itself can pickle it by name
        if type(obj) is CACHED_FUNCTION:
            if home not in self.modules and "<locals>" not in name:
                return NotImplemented
            return arrival.cached_function, (obj.__wrapped__, obj.cache_parameters())
        reduced = super().reducer_override(obj)
        if reduced is NotImplemented:
            return reduced
        self.shared.append(obj)
        if getattr(obj, "__code__", None) is _DISPATCHING:
            registry = dict(obj.registry)
            return arrival.dispatcher, (registry[object],), registry, None, None, arrival.register
        if isinstance(obj, FunctionType):
            return self._function(obj, reduced)
        return pytrees.kept(obj, reduced)

    def _function(self, fn: FunctionType, reduced: Any) -> Any:
        """cloudpickle's form of a function, with its module's namespace for a copy of it."""
        names = names_in(fn.__code__)
        self.names.update(names)
        self.wanted += imported_by(fn.__code__, fn.__globals__.get("__package__"))
        home = fn.__globals__.get("__name__", "")
        if home not in self.modules or vars(self.modules[home]) is not fn.__globals__:
            return reduced
        if "globals" in names or ("eval" in names and home != "__main__"):
            self.wanted.append(home)
        make, (code, _, *rest), (attributes, slots), *ending = reduced
        quoted = quoted_names(fn.__code__) & fn.__globals__.keys()
        slots["__globals__"] = self._members(home, quoted) | self._members(
            home, slots["__globals__"], needed=True
        )
        return make, (code, _Reduced(arrival.namespace, home), *rest), (attributes, slots), *ending


def _mapping(array: np.ndarray) -> Any:
    """How to map again the file behind an array, if there is one."""
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not (isinstance(root, np.memmap) and isinstance(root.base, mmap.mmap)):
        return None
    # What was written to a mapping of mode "c" is not in its file.
    if root.mode == "c" or not (array.size and os.path.isfile(root.filename or "")):
        return None
    mode = "r" if root.mode == "r" else "r+"
    whole = _Reduced(np.memmap, root.filename, np.uint8, mode, root.offset, (root.nbytes,))
    offset = array.__array_interface__["data"][0] - root.__array_interface__["data"][0]
    like = array.shape, array.dtype, array.strides, array.flags.writeable
    return arrival.mapped, (whole, type(array), offset, like)


def _pickled(program: Program, local: bool) -> _Pickler:
    with by_value() as modules:
        with contextlib.suppress(Exception):
            (pickler := _Pickler(modules, local, careful=False)).dump_all(program)
            return pickler
        (pickler := _Pickler(modules, local, careful=True)).dump_all(program)
        return pickler


def _parcel(pickler: _Pickler, program: Program, context: Context) -> arrival.Parcel:
    needed = {
        (home, name): why
        for (home, name), why in pickler.refused.items()
        if name in pickler.names and home != "__main__"
    }
    afresh = sorted({home for home, _ in needed})
    for (home, name), why in list(needed.items())[:1]:
        warn(
            f"{home}.{name} cannot be sent to the workers ({why}), so they make it afresh by "
            f"running {home}, and will not see changes made to it since. Your other values are "
            "sent. To avoid this, open files and connections inside the function."
        )
    # The script's own text stays here: it is never run again, and may hold passwords.
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    outlines = {"__main__": arrival.Outline(script, None, None)}
    queue, running = [*afresh, *pickler.sent], set(afresh)
    for name in (one for last in queue for one in lineage(last)):
        if name in outlines or not (found := outline(name)):
            continue
        outlines[name] = found
        if name in pickler.modules:
            found.unsent = vars(pickler.modules[name]).keys() - pickler.sent.get(name, ())
            found.unsent -= _IMPORT_SYSTEMS
        if running & {name} or any(one.startswith(f"{name}.") for one in running):
            running.update(more := imports_of(name, found))
            queue += more
    return arrival.Parcel(context, versions(), program.code, outlines, afresh)


def dump(program: Program, context: Context, local: bool) -> bytes:
    """The program, with all that it needs of the user's. `local` workers see this one's files."""
    try:
        pickler = _pickled(program, local)
    except Exception as error:
        raise InputError(
            f"The job cannot be serialised (pickled) for the workers: {error}. Open files, locks "
            "and connections inside the function, not around it, or pass workers=1 and no timeout."
        ) from error
    if (size := pickler.buffer.tell()) > MOST_BYTES:
        raise InputError(
            f"The job holds {size / 1e9:.1f} GB, and at most {MOST_BYTES / 1e9:.1f} GB can "
            "be sent to workers. Have the function read or memory-map its data from a file."
        )
    program.handover.shared = pickler.shared
    return pickle.dumps(_parcel(pickler, program, context)) + pickler.buffer.getbuffer()
