"""Doing a task while gathering what the job says: its warnings, and on a runner its log."""

from __future__ import annotations

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from mcdist.engine import process
from mcdist.engine.runner.beacon import CELL, STREAM
from mcdist.engine.runner.context import class_name
from mcdist.jobs.tasks.program import Program
from mcdist.jobs.tasks.running import Halt
from mcdist.records.work import Logged, Outcome, Task, Warned

MOST_TEXTS = 20
"""Past so many different warnings from one line of code, more count as repeats of the last."""
_MOST_RECORDS = 10_000
_PLAIN = (str, int, float, bool, type(None))


class _Warnings:
    """While any thread listens, each warning that would be shown at all is shown every time.

    Runs in several threads share the process's one list of filters, so the last to leave restores.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listeners: list[tuple[int, Callable[..., None]]] = []
        self._undo = contextlib.ExitStack()
        self._otherwise = warnings.showwarning

    @contextlib.contextmanager
    def sent_to(self, listener: Callable[..., None]) -> Iterator[None]:
        entry = threading.get_ident(), listener
        with self._lock:
            if not self._listeners:
                self._undo.enter_context(warnings.catch_warnings())
                filters: Any = warnings.filters
                filters[:] = [
                    (action if action in ("error", "ignore") else "always", *rest)
                    for action, *rest in filters
                ]
                warnings.simplefilter("always", append=True)
                self._otherwise, warnings.showwarning = warnings.showwarning, self._show
            self._listeners.append(entry)
        try:
            yield
        finally:
            with self._lock:
                self._listeners.remove(entry)
                if not self._listeners:
                    self._undo.close()

    def _show(self, *details: Any, **more: Any) -> None:
        me, alone = threading.get_ident(), process.in_runner  # where every thread is the job's
        mine = [listener for thread, listener in self._listeners if alone or thread == me]
        (mine[-1] if mine else self._otherwise)(*details, **more)


_warnings = _Warnings()


def perform(program: Program, task: Task, halt: Halt) -> Outcome:
    """Do a task, here or on a runner. Its warnings are not shown, but counted in the outcome."""
    heard: dict[tuple[type, str, int], dict[str, Warned]] = {}

    def listen(message: Any, kind: type, file: str, line: int, *_: Any, **__: Any) -> None:
        texts, text = heard.setdefault((kind, file, line), {}), str(message)
        if text not in texts and len(texts) < MOST_TEXTS:
            texts[text] = Warned(tuple(map(class_name, kind.__mro__)), text, file, line, {}, kind)
        counts = (texts.get(text) or next(reversed(texts.values()))).counts
        where = halt.beacon[CELL], halt.beacon[STREAM]
        counts[where] = counts.get(where, 0) + 1

    process.dask_draws_apart()
    with process.one_thread, _warnings.sent_to(listen):
        outcome = program.run(task, halt, restarting=heard.clear)
    outcome.warnings = [one for texts in heard.values() for one in texts.values()]
    return outcome


class LogCollector(logging.Handler):
    """While entered, keeps the process's log records as plain data, with repeats counted."""

    def __init__(self) -> None:
        super().__init__()
        self._kept: dict[tuple[Any, ...], Logged] = {}

    def __enter__(self) -> LogCollector:
        logging.root.addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.root.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self.format(record)  # which leaves the message and any traceback on it as text
        except Exception:
            return self.handleError(record)
        fields = {name: value for name, value in vars(record).items() if type(value) in _PLAIN}
        fields |= {"msg": record.message, "args": None, "exc_info": None}
        if len(self._kept) >= _MOST_RECORDS and Logged(fields).key not in self._kept:
            fields["msg"] = "Further records from this line were left out."
        logged = Logged(fields)
        self._kept.setdefault(logged.key, logged).count += 1

    def take(self) -> list[Logged]:
        kept, self._kept = self._kept, {}
        return list(kept.values())
