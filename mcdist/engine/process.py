"""Putting a process in the state in which tasks are fast and their rounding is fixed."""

from __future__ import annotations

import ctypes
import functools
import sys
import threading
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _OneThread:
    """Holds BLAS to one thread while any task runs: the number of threads changes rounding."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = self._modules = 0
        self._libraries: list[Any] = []
        self._before: dict[str, tuple[Any, int]] = {}

    def __enter__(self) -> None:
        with self._lock:
            if self._modules != len(sys.modules):  # an import may have brought in another BLAS
                self._libraries = ThreadpoolController().lib_controllers
                self._modules = len(sys.modules)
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
