"""Putting a process in the state in which tasks are fast and their rounding is fixed."""

from __future__ import annotations

import ctypes
import functools
import random
import sys
import threading
import types
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

in_runner = False
"""Whether this process is a runner, in which a run that a job makes starts no cluster."""


def _brings_no_blas(module: str) -> bool:
    top = module.partition(".")[0]
    return top == "mcdist" or top in sys.stdlib_module_names or top.startswith("_sysconfigdata")


class _OneThread:
    """Holds BLAS to one thread while any task runs: the number of threads changes rounding."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = self._modules = 0
        self._libraries: list[Any] = []
        self._foreign: set[str] = set()
        self._before: dict[str, tuple[Any, int]] = {}

    def __enter__(self) -> None:
        with self._lock:
            if self._modules != len(sys.modules):  # an import may have brought in another BLAS
                names = list(sys.modules)
                foreign = {name for name in names if not _brings_no_blas(name)}
                if foreign != self._foreign:  # looking takes a tenth of a short run's time
                    self._libraries = ThreadpoolController().lib_controllers
                self._modules, self._foreign = len(names), foreign
            self._users += 1
            for library in self._libraries:
                if (threads := library.num_threads) != 1:
                    self._before.setdefault(library.filepath, (library, threads))
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._before and not self._users:
                library, threads = self._before.popitem()[1]
                library.set_num_threads(threads)


one_thread = _OneThread()


@functools.cache
def keep_freed_memory(worker: bool) -> None:
    """Stop glibc from handing each batch's arrays back to the system and faulting them in again.

    Dask's nanny lowers the threshold for that to 64 kB, which triples the time of a NumPy batch.
    """
    if (
        worker
        and sys.platform == "linux"
        and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None))
    ):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 2**27)
        mallopt(mmap_threshold, 2**25)
    else:
        # In the user's own process nothing is set: glibc raises both thresholds by itself once
        # it has seen a large block freed.
        np.empty(2**24, np.uint8)


def dask_draws_apart() -> None:
    """Give Dask's modules a generator of their own, if they are loaded.

    Their threads draw from `random`, which would change the numbers of a job that seeds it.
    """
    if "distributed" in sys.modules:
        _part_from_random(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _part_from_random(modules: int) -> None:
    shared, own = getattr(random.getstate, "__self__", None), random.Random()
    swaps = {
        id(value): getattr(own, name)
        for name, value in vars(random).items()
        if getattr(value, "__self__", None) is shared
    }
    members = {name: swaps.get(id(value), value) for name, value in vars(random).items()}
    swaps[id(random)] = types.SimpleNamespace(**members)
    for name, module in list(sys.modules.items()):
        if name.startswith(("distributed.", "tornado.", "dask.sizeof")):
            values = getattr(module, "__dict__", {})
            values.update({k: swaps[id(v)] for k, v in list(values.items()) if id(v) in swaps})
