"""Exceptions on their way from a runner to the caller."""

from __future__ import annotations

import contextlib
import pickle
import traceback

import cloudpickle


class WorkerTraceback(Exception):
    """Shows where on a worker an exception was raised."""

    def __str__(self) -> str:
        return f"\n{self.args[0].rstrip()}"


class Shipped(Exception):
    """An exception on its way from a worker, in a form that is sure to arrive."""

    @classmethod
    def of(cls, error: BaseException) -> Shipped:
        pickled = b""
        # By name if it can be: a class that came back whole would overwrite the caller's.
        for dumps in (pickle.dumps, cloudpickle.dumps):
            with contextlib.suppress(Exception):
                pickled = pickled or dumps(error)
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
