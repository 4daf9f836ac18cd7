"""Dask as a job sees it from a runner, which is beside its worker and not in it.

`get_worker()` gives a stand-in that puts questions to the worker (see `questions`), and
`get_client()` connects the runner to the worker's scheduler when it is first called.
"""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from mcdist.engine.process import dask_draws_apart
from mcdist.engine.runner import wire
from mcdist.engine.runner.context import AfterImport

FACTS = ("address", "id", "local_directory", "name")
"""What a stand-in knows without asking, and so can tell a process that the job forks."""

Path = tuple[tuple[Any, ...], ...]
"""The way from the worker to one of its values, as names of `operator` and their arguments."""

# Dask's other modules must go on seeing no worker, or they would use its event loop.
_SEE_THE_WORKER = ("distributed", "distributed.worker", "distributed.multi_lock")


class Line:
    """The runner's channel, which the job may use only while the worker waits on it."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel, self._pid = channel, os.getpid()
        self._lock = threading.Lock()
        self._lock.acquire()

    def __enter__(self) -> None:
        self._lock.release()

    def __exit__(self, raised: object, *_: object) -> None:
        if raised is None and os.getpid() == self._pid:
            self._lock.acquire()

    def ask(self, what: str, *details: Any) -> Any:
        import cloudpickle

        if os.getpid() != self._pid:
            raise ValueError("A process that the job has forked cannot reach the Dask worker.")
        question = cloudpickle.dumps((what, details))
        with self._lock:
            try:
                wire.send(self._channel, wire.QUESTION, question)
                answer = wire.receive(self._channel)[1]
            except BaseException:  # as from an alarm; the answer would be read as the next order
                self._channel.shutdown(socket.SHUT_RDWR)
                raise
        value, error = pickle.loads(answer)
        if error is not None:
            raise error.original()
        return value


class Part:
    """One of Dask's own objects, which stays on the worker. Each value in it is copied once."""

    def __init__(self, line: Line, path: Path = ()) -> None:
        self.__line, self.__path, self.__items = line, path, dict[Any, Any]()

    def __reach(self, *step: Any) -> Any:
        path = (*self.__path, step)
        copy = self.__line.ask("reach", path)
        return Part(self.__line, path) if copy is None else pickle.loads(copy)

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_Part")):
            raise AttributeError(name)
        return vars(self).setdefault(name, self.__reach("attrgetter", name))

    def __getitem__(self, key: Any) -> Any:
        if key not in self.__items:
            self.__items[key] = self.__reach("itemgetter", key)
        return self.__items[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.__items[key] = value

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __contains__(self, key: Any) -> bool:
        return key in self.__items or self.__reach("methodcaller", "__contains__", key)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.__line.ask("members", self.__path))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return pickle.loads(self.__line.ask("call", self.__path, arguments, keywords))


class StandIn(Part):
    """The worker. It keeps what the job sets on it until the run ends."""

    def __init__(self, line: Line, facts: dict[str, Any]) -> None:
        super().__init__(line)
        vars(self).update(facts)
        self._line, self._connecting = line, threading.Lock()
        self._client: Any = None

    @property
    def client(self) -> Any:
        return self._get_client()

    def _get_client(self, timeout: float | None = None) -> Any:
        """What Dask's `get_client` calls."""
        import distributed

        with self._connecting:
            if self._client is None or self._client.status == "closed":
                address, security = self._line.ask("scheduler")
                dask_draws_apart()
                options = {"name": "worker", "direct_to_workers": True}  # with the worker's keys
                options |= {} if timeout is None else {"timeout": timeout}
                self._client = distributed.Client(address, security=security, **options)
            return self._client


_present: list[StandIn] = []


def _get_worker(original: Callable[[], Any]) -> Any:
    with contextlib.suppress(ValueError):  # the job may have started a worker of its own
        return original()
    return _present[-1]


def _on_the_worker(original: Callable[[], None]) -> None:
    """`secede` and `rejoin` act on the worker's thread that waits for this runner."""
    if threading.current_thread() is not threading.main_thread():
        return original()
    return _present[-1]._line.ask(original.__name__)


@contextlib.contextmanager
def _worker_client(_: Any, timeout: Any = None, separate_thread: bool = True) -> Iterator[Any]:
    import distributed

    client = distributed.get_client(timeout=timeout)
    with contextlib.ExitStack() as stack:
        if separate_thread and threading.current_thread() is threading.main_thread():
            with contextlib.suppress(KeyError):  # it has seceded already
                distributed.secede()
                stack.callback(distributed.rejoin)
        yield client


def _dumps(original: Callable[..., bytes], value: Any, **options: Any) -> bytes:
    """Dask would send the user's functions by name, and only this process has their modules."""
    import cloudpickle

    from mcdist.engine.runner.shipping import by_value

    with contextlib.suppress(Exception), by_value():
        return cloudpickle.dumps(value, options.get("protocol"))
    return original(value, **options)


def _adapt_dask(_: str) -> None:
    """Each replacement takes its original's name, and so is the original once sent to a worker."""
    dask = sys.modules["distributed"]
    swaps = {}
    for original, instead in [
        (get_worker := dask.get_worker, _get_worker),
        (dask.secede, _on_the_worker),
        (dask.rejoin, _on_the_worker),
        (dask.worker_client, _worker_client),
        (dask.protocol.pickle.dumps, _dumps),
    ]:
        swaps[id(original)] = _in_place_of(original, instead)
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "distributed":
            for key, value in list(vars(module).items()):
                if id(value) in swaps and (value is not get_worker or name in _SEE_THE_WORKER):
                    setattr(module, key, swaps[id(value)])
    dask.worker.thread_state.key = "mcdist"  # so that `compute` secedes while it waits


def _in_place_of(original: Any, instead: Any) -> Callable[..., Any]:
    @functools.wraps(original)
    def replacement(*arguments: Any, **keywords: Any) -> Any:
        return instead(original, *arguments, **keywords)

    return replacement


@contextlib.contextmanager
def standing_in(line: Line, facts: dict[str, Any]) -> Iterator[None]:
    _present[:] = [worker := StandIn(line, facts)]
    sys.meta_path.insert(0, hook := AfterImport({"distributed"}, _adapt_dask))
    try:
        yield
    finally:
        sys.meta_path.remove(hook)
        _present[:] = [StandIn(line, facts)]
        if worker._client is not None:
            with contextlib.suppress(OSError):  # the scheduler may be gone
                worker._client.close()
