"""A program as bytes that a worker can load without importing any of the user's files."""

from __future__ import annotations

import contextlib
import functools
import io
import pickle
import sys
import threading
import traceback
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import cloudpickle

from mcdist.errors import InputError, MonteCarloWarning, warn
from mcdist.jobs.introspection import CACHED_FUNCTION, is_users_module
from mcdist.jobs.tasks.program import Program

MOST_BYTES = 2**31

_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}
_registering = threading.RLock()  # the list of modules is shared by all threads


@contextlib.contextmanager
def _by_value() -> Iterator[None]:
    """Have the user's own modules pickled whole. Numba pickles with its own copy of the library."""
    modules = [
        module
        for name, module in list(sys.modules.items())
        if name != "__main__" and is_users_module(module) and module.__name__ == name
    ]
    picklers = [cloudpickle, *filter(None, [sys.modules.get("numba.cloudpickle")])]
    with _registering, contextlib.ExitStack() as undo:
        for pickler in picklers:
            already = pickler.list_registry_pickle_by_value()
            for module in modules:
                if module.__name__ not in already:
                    pickler.register_pickle_by_value(module)
                    undo.callback(pickler.unregister_pickle_by_value, module)
        yield


def _goes_whole(fn: Any) -> bool:
    home = fn.__module__
    by_value = home == "__main__" or home in cloudpickle.list_registry_pickle_by_value()
    return by_value or "<locals>" in getattr(fn, "__qualname__", "")


def _cached_function(fn: Any, settings: dict[str, Any]) -> Any:
    return functools.lru_cache(**settings)(fn)


def _cached_property(fn: Any, name: str) -> Any:
    made = functools.cached_property(fn)
    made.attrname = name
    return made


def _dump(program: Program, new_locks: bool = False) -> bytes:
    shared: dict[int, Any] = {}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            # Pickle would send the first by its name alone, and stumble on a lock in the second.
            if type(obj) is CACHED_FUNCTION and _goes_whole(obj):
                return _cached_function, (obj.__wrapped__, obj.cache_parameters())
            if type(obj) is functools.cached_property:
                return _cached_property, (obj.func, obj.attrname)
            if new_locks and type(obj) in _LOCKS:
                return _LOCKS[type(obj)], ()
            reduced = super().reducer_override(obj)
            if reduced is not NotImplemented and isinstance(obj, type | FunctionType):
                shared[id(obj)] = obj
            return reduced

    buffer = io.BytesIO()
    pickler = Pickler(buffer)
    pickler.dump(program)
    program.handover.shared = list(shared.values())
    pickler.dump(program.handover.shared)
    return buffer.getvalue()


def _dump_somehow(program: Program) -> bytes:
    with contextlib.suppress(Exception), _by_value():
        return _dump(program)
    with _registering:
        imported = _dump(program)
    # So what cannot be pickled belongs to a module. Importing that would make its locks anew too.
    try:
        with _by_value():
            return _dump(program, new_locks=True)
    except Exception as error:
        warn(
            f"One of your modules cannot be sent to the workers ({error}), so they import your "
            "modules afresh, and will not see changes made to them since. Pass such values in "
            "params, or open files and connections inside the function."
        )
    return imported


def dump(program: Program) -> bytes:
    """The program, with every function and class of the user's that it needs."""
    try:
        payload = _dump_somehow(program)
    except MonteCarloWarning:  # the user has made warnings errors
        raise
    except Exception as error:
        raise InputError(
            f"The job cannot be serialised (pickled) for the workers: {error}. Open files, locks "
            "and connections inside the function, not around it, or pass workers=1."
        ) from error
    if len(payload) > MOST_BYTES:
        raise InputError(
            f"The job holds {len(payload) / 1e9:.1f} GB, and at most {MOST_BYTES / 1e9:.1f} GB can "
            "be sent to workers. Have the function read or memory-map its data from a file."
        )
    return payload


def load(payload: bytes) -> Program:
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    program: Program = unpickler.load()
    program.handover.shared, program.handover.travelling = unpickler.load(), True
    return program


class WorkerTraceback(Exception):
    """Shows where on a worker an exception was raised."""

    def __str__(self) -> str:
        return f"\n{self.args[0].rstrip()}"


class Shipped(Exception):
    """An exception on its way from a worker, in a form that is sure to arrive."""

    @classmethod
    def of(cls, error: BaseException) -> Shipped:
        try:
            pickled = cloudpickle.dumps(error)
        except Exception:
            pickled = b""
        words, notes = f"{type(error).__name__}: {error}", getattr(error, "__notes__", [])
        return cls(pickled, words, notes, "".join(traceback.format_exception(error)))

    def original(self) -> BaseException:
        pickled, words, notes, text = self.args
        try:
            error = pickle.loads(pickled)
        except Exception:  # such as a class whose __init__ takes other arguments than it passes on
            error = RuntimeError(words)
        error.__notes__, error.__cause__ = notes, WorkerTraceback(text)
        return error.with_traceback(None)
