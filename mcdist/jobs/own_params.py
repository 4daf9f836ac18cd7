"""Copies of a run's params, so that a job which edits them changes nothing of the caller's."""

from __future__ import annotations

import copy
import functools
import hashlib
import pickle
import time
from collections.abc import Callable, Mapping
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from mcdist.jobs.hazards import GENERATORS
from mcdist.jobs.introspection import ATOMS, is_users, named_by_code, scipy_name

MOST_COPIED = 2**28
"""An array of more bytes than this is not copied, but made read-only."""

_MOST_HASHED = 2**17  # numbers of one array; a longer one is sampled
_QUICK_SECONDS = 0.005


class _Survey(pickle.Pickler):
    """Hashes a value's contents, and finds the parts that a copy of it should share."""

    def __init__(self, value: Any, named: Callable[[], set[int]]) -> None:
        self._hash, self._named = hashlib.sha256(), named
        self.shared: dict[int, Any] = {}
        self.nbytes = 0
        super().__init__(self, protocol=4)
        self.dump(value)
        self.digest = self._hash.digest()

    def write(self, data: Any) -> None:
        self._hash.update(data)
        self.nbytes += len(data)

    def reducer_override(self, obj: Any) -> Any:
        if obj is int:
            return NotImplemented
        if isinstance(obj, np.ndarray) and not obj.dtype.hasobject:
            self._array(obj)
        elif isinstance(obj, type | FunctionType):
            return NotImplemented if _by_name(obj) else (int, ())
        elif isinstance(obj, (ModuleType, *GENERATORS)) or type(obj) is object:
            self.shared[id(obj)] = obj  # copies of a generator would all give the same numbers
        elif callable(obj) and type(obj).__module__.startswith(("numba", "jax")):
            self.shared[id(obj)] = obj  # a copy would be compiled again
        elif type(obj).__module__.startswith("distributed."):
            self.shared[id(obj)] = obj  # a copy of a future or a lock would have no client
        elif scipy_name(obj) or (is_users(type(obj)) and id(obj) in self._named()):
            self.shared[id(obj)] = obj  # the job may ask whether it was given this very object
        else:
            return NotImplemented
        return int, ()

    def _array(self, array: np.ndarray) -> None:
        if isinstance(array, np.memmap) or not array.flags.writeable:
            self.shared[id(array)] = array
        elif array.nbytes > MOST_COPIED:
            self.shared[id(array)] = view = array.view()
            view.flags.writeable = False
        else:
            self._hash.update(np.asarray(array).flat[:: array.size // _MOST_HASHED | 1].tobytes())
            self._hash.update(repr(array.shape).encode())
            self.nbytes += array.nbytes


def _by_name(definition: Any) -> bool:
    """Whether pickle can write it. For a hash, any other class or function need only be skipped."""
    return not is_users(definition) and "<" not in definition.__qualname__


class _Copy:
    """A deep copy of one value, which can tell whether it has been changed."""

    def __init__(self, original: Any, named: Callable[[], set[int]]) -> None:
        self.original, self._named, self._first = original, named, _Survey(original, named)
        self.nbytes = self._first.nbytes
        self._seconds, self._looks, self._looked = 0.0, 0, 0
        self.skipped = False  # whether a look was left out just before the last
        self.renew()

    def fresh(self) -> Any:
        return copy.deepcopy(self.original, dict(self._first.shared))

    def renew(self) -> None:
        self.value = self.fresh()
        self._digest = _Survey(self.value, self._named).digest

    def edited(self) -> bool:
        """One that is slow to hash is looked at ever more rarely."""
        self._looks += 1
        if self._seconds > _QUICK_SECONDS and self._looks.bit_count() > 1:
            return False
        self.skipped, self._looked = self._looks > self._looked + 1, self._looks
        began = time.thread_time()
        try:
            return _Survey(self.value, self._named).digest != self._digest
        except Exception:  # it has gained something that does not pickle
            return True
        finally:
            self._seconds = time.thread_time() - began


class OwnParams:
    """Gives out copies of params. A value that cannot be pickled or copied is given as it is, and
    so is one that the job may compare with its own by ``is``.

    Cells share one copy of a value. With `apart`, the number of cells, each has its own if all
    of those fit in memory.
    """

    def __init__(self, job: Any, apart: int = 0) -> None:
        self._apart, self._named = apart, functools.cache(lambda: named_by_code(job))
        self._compared = functools.cache(lambda: named_by_code(job, asking=True))
        self._copies: dict[tuple[int, int], _Copy | None] = {}
        self._used: dict[_Copy, str] = {}
        self.late: list[str] = []  # names whose changes may have reached work that was handed in

    def _copy(self, value: Any, cell: int = 0) -> _Copy | None:
        if isinstance(value, ATOMS) and not isinstance(value, np.ndarray):
            return None
        if id(value) in self._compared():
            return None
        if cell:
            first = self._copy(value)
            if first is None or not 0 < first.nbytes * self._apart <= MOST_COPIED:
                return first
        if (key := (id(value), cell)) not in self._copies:
            try:
                self._copies[key] = _Copy(value, self._named)
            except Exception:
                self._copies[key] = None
        return self._copies[key]

    def of(self, params: Mapping[str, Any], cell: int = 0) -> dict[str, Any]:
        given = dict(params)
        for name, value in params.items():
            if held := self._copy(value, cell):
                given[name], self._used[held] = held.value, name
        return given

    def fresh(self, value: Any) -> Any:
        held = self._copy(value)
        return held.fresh() if held else value

    def edited(self, renew: bool) -> list[str]:
        """The names of the values, given out since this was last asked, that have changed."""
        used, self._used = self._used, {}
        changed = [held for held in used if held.edited()]
        for held in changed if renew else ():
            self.late += [used[held]] if held.skipped else []
            held.renew()
        return [used[held] for held in changed]
