"""Passing on to the caller the warnings and log records of a run's tasks, with repeats counted."""

from __future__ import annotations

import dataclasses
import logging
import sys
import warnings
from typing import Any

from mcdist.engine.runner.listening import MOST_TEXTS
from mcdist.jobs.tasks.running import place
from mcdist.records.heard import MOST_CHARACTERS, JobWarning
from mcdist.records.spec import Spec
from mcdist.records.work import Logged, Outcome, Task, Warned

_HELD_SECONDS = 10.0
_MOST_STREAMS = 100_000  # for each warning; later ones are counted under stream -1 of their cell
_MOST_REMEMBERED = 10_000


class Echo:
    """A warning is shown once, with its count, when the run ends.

    In a run that lasts it is also shown when first heard. A log record is passed on at once.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._heard: dict[tuple[Any, ...], dict[str, Warned]] = {}
        self._shown: dict[int, int] = {}  # the count at which each was last shown
        self._unshown = False
        self._logged: dict[tuple[Any, ...], Logged] = {}

    def record(self, task: Task, outcome: Outcome, room: int) -> None:
        """Put up to `room` of a task's warnings among its work, and so into any store."""
        if not (outcome.works and outcome.warnings and room):
            return
        began = {span.track: span.start for span in task.spans if self.spec.kind == "chains"}
        found = sorted(
            JobWarning(*where, one.category[0][1], text, one.filename, one.lineno, count)
            for one in outcome.warnings
            for text in [one.message[:MOST_CHARACTERS]]
            for where, count in one.counts.items()
            if where[1] >= 0
        )
        outcome.works[0].warnings = [
            (began.get(self.spec.track_of(one.cell, one.stream), 0), one) for one in found[:room]
        ]

    @property
    def warnings(self) -> list[Warned]:
        """All that the run's tasks have raised, counted by cell and stream."""
        return [one for texts in self._heard.values() for one in texts.values()]

    def note(self, outcome: Outcome) -> None:
        for new in outcome.warnings:
            texts = self._heard.setdefault((new.category[0], new.filename, new.lineno), {})
            if new.message not in texts and len(texts) < MOST_TEXTS:
                texts[new.message], self._unshown = dataclasses.replace(new, counts={}), True
            counts = (texts.get(new.message) or next(reversed(texts.values()))).counts
            for where, count in new.counts.items():
                where = where if where in counts or len(counts) < _MOST_STREAMS else (where[0], -1)
                counts[where] = counts.get(where, 0) + count
        for logged in outcome.logs:
            if logged.key in self._logged:
                self._logged[logged.key].count += logged.count
                continue
            _log(logged.fields)
            self._logged[logged.key] = logged
            if len(self._logged) > _MOST_REMEMBERED:
                _log_repeats(self._logged.pop(next(iter(self._logged))))

    def tick(self, elapsed: float) -> None:
        if self._unshown and elapsed > _HELD_SECONDS:
            self._unshown = False
            for one in self.warnings:
                if id(one) not in self._shown:
                    self._show(one)

    def close(self) -> None:
        for one in self.warnings:
            self._show(one)
        while self._logged:
            _log_repeats(self._logged.pop(next(iter(self._logged))))

    def _show(self, one: Warned) -> None:
        """The caller's filters had their say where the warning was raised."""
        count = sum(one.counts.values())
        if self._shown.get(id(one)) == count:
            return
        self._shown[id(one)], text = count, one.message
        if count > 1:
            cell, stream = min((where for where in one.counts if where[1] >= 0), default=(0, -1))
            first = place(self.spec, cell, range(stream, stream + 1))
            text += f" [{count:,} times{f', first in {first}' * (stream >= 0)}]"
        kind = _category(one)
        try:
            message = kind(text)
        except Exception:  # its class takes other arguments
            message = kind.__new__(kind, text)
        warnings.showwarning(message, kind, one.filename, one.lineno)


def _category(one: Warned) -> type[Warning]:
    """The warning's class, or the nearest of its bases that this process has loaded."""
    if one.kind is not None:
        return one.kind
    found = (getattr(sys.modules.get(module), name, None) for module, name in one.category)
    return next((k for k in found if isinstance(k, type) and issubclass(k, Warning)), Warning)


def _log(fields: dict[str, Any]) -> None:
    logging.getLogger(fields["name"]).handle(logging.makeLogRecord(fields))


def _log_repeats(logged: Logged) -> None:
    if logged.count > 1:
        text = f"{logged.fields['msg']} [{logged.count:,} times]"
        _log(logged.fields | {"msg": text, "exc_text": None})
