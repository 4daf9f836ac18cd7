"""Undoing what a job does to the caller's values, where the caller did not ask to run it."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from mcdist.jobs.introspection import CACHED_FUNCTION, is_users, is_users_module, names_in

_MOST_ITEMS = 1_000
_MOST_BYTES = 2**24  # of all arrays
_ABSENT = object()


@contextlib.contextmanager
def values_put_back(reached: list[Any]) -> Iterator[None]:
    """Covers the folder, the environment, and the globals, objects and small data in `reached`."""
    with contextlib.ExitStack() as undo:
        with contextlib.suppress(OSError):
            undo.callback(os.chdir, os.getcwd())
        undo.callback(_environment_back, dict(os.environ))
        undo.callback(_imports_back, set(sys.modules))
        undo.enter_context(logging_put_back())
        room = _MOST_BYTES
        for item in reached:
            if type(item) is np.ndarray:
                if item.flags.writeable and not item.dtype.hasobject and item.nbytes <= room:
                    room -= item.nbytes
                    undo.callback(_array_back, item, item.copy())
            elif back := _way_back(item):
                undo.callback(back)
        yield


@contextlib.contextmanager
def logging_put_back() -> Iterator[None]:
    """Take away the root's new handlers, and other loggers' new files. Libraries keep their own."""
    root, level, old = logging.root, logging.root.level, _handlers()
    try:
        yield
    finally:
        root.setLevel(level)
        for logger, handler in _handlers() - old:
            if logger is root or isinstance(handler, logging.FileHandler):
                logger.removeHandler(handler)
                handler.close()


def _handlers() -> set[tuple[Any, logging.Handler]]:
    loggers = [logging.root, *logging.root.manager.loggerDict.copy().values()]
    return {(one, handler) for one in loggers for handler in getattr(one, "handlers", ())}


def _way_back(item: Any) -> Callable[[], None] | None:
    if type(item) is FunctionType and is_users(item):
        return _names_back(item.__globals__, names_in(item.__code__))
    if type(item) is CACHED_FUNCTION:
        cached: Any = item
        return None if cached.cache_info().currsize else cached.cache_clear
    if isinstance(item, ModuleType):
        return _names_back(vars(item)) if is_users_module(item) else None
    if isinstance(item, type):
        return _class_back(item) if is_users(item) else None
    if type(item) in (dict, list, set):
        return _container_back(item) if len(item) <= _MOST_ITEMS else None
    if is_users(type(item)) and type(getattr(item, "__dict__", None)) is dict:
        return _container_back(vars(item))
    return None


def _names_back(home: dict[str, Any], names: Iterable[str] | None = None) -> Callable[[], None]:
    """Without `names`, all of them. A module that has been imported meanwhile stays."""
    old = {name: home.get(name, _ABSENT) for name in (home if names is None else names)}

    def back() -> None:
        for name in [*old, *(home if names is None else ())]:
            if old.get(name, _ABSENT) is not _ABSENT:
                home[name] = old[name]
            elif not (isinstance(home.get(name), ModuleType) or name.startswith("__")):
                home.pop(name, None)

    return back


def _class_back(kind: type) -> Callable[[], None]:
    old = dict(vars(kind))

    def back() -> None:
        keep_only(kind, old)
        for name, value in old.items():
            if vars(kind).get(name, _ABSENT) is not value:
                type.__setattr__(kind, name, value)

    return back


def keep_only(kind: type, names: Iterable[str]) -> None:
    """Take from a class the attributes that it has besides these, and besides Python's own."""
    for name in vars(kind).keys() - names:
        if not name.startswith("__"):
            type.__delattr__(kind, name)


def _container_back(container: Any) -> Callable[[], None]:
    old = container.copy()

    def back() -> None:
        if _identities(container) != _identities(old):
            container.clear()
            (container.extend if type(container) is list else container.update)(old)

    return back


def _identities(container: Any) -> list[int]:
    return list(map(id, container.values() if type(container) is dict else container))


def _array_back(array: np.ndarray, old: np.ndarray) -> None:
    if array.flags.writeable and array.shape == old.shape and array.tobytes() != old.tobytes():
        array[...] = old


def _imports_back(old: set[str]) -> None:
    """A module of the user's must run again when next imported, since what it did is undone."""
    for name in sys.modules.keys() - old:
        if name != "__mp_main__" and is_users_module(module := sys.modules[name]):
            del sys.modules[name]
            parent, _, child = name.rpartition(".")
            if vars(sys.modules.get(parent, sys)).get(child) is module:
                delattr(sys.modules[parent], child)


def _environment_back(old: dict[str, str]) -> None:
    for name in os.environ.keys() - old.keys():
        del os.environ[name]
    os.environ.update(old.items() - os.environ.items())
