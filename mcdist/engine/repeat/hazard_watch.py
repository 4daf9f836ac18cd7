"""Deciding, as a run goes, which signs of trouble are hazards of its result."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mcdist.engine.repeat.repeater import Repeater
from mcdist.errors import warn
from mcdist.records.ledger import Ledger
from mcdist.records.work import Outcome, Task, Work

if TYPE_CHECKING:
    from mcdist.engine.stored.resume import Resumer

_EARLY_SECONDS = 10.0


class HazardWatch:
    """A suspicion, such as that a global generator has moved, waits for the test by repeating."""

    def __init__(self, repeater: Repeater, ledger: Ledger, resumer: Resumer | None) -> None:
        self.repeater, self.ledger, self.resumer = repeater, ledger, resumer
        self.untested = ""  # why the test has not been made
        self._tested = self._worked = False
        self._open: list[str] = []
        self._closed: set[str] = set()
        self._said: set[str] = set()
        self._due = _EARLY_SECONDS

    def note(self, task: Task, outcome: Outcome) -> None:
        self.repeater.witnesses.after(task, outcome)
        self._worked |= any(work.nodes for work in outcome.works) and not task.spare
        self._open += [s for s in outcome.suspicions if s not in (*self._open, *self._closed)]
        self._say([*outcome.hazards, *outcome.remarks])

    def due(self, elapsed: float) -> bool:
        """Whether a long run should test now, so that a fault is not first heard of at its end."""
        return elapsed > self._due and self._worked and (bool(self._open) or not self._tested)

    def test(self, elapsed: float, last: bool) -> None:
        """Unless this is the `last` chance, a test that cannot be afforded is left for later."""
        if not self._worked or (self._tested and not self._open):
            return self.give_up(stored=True) if last else None
        self._due = 2 * max(elapsed, _EARLY_SECONDS)
        verdict = self.repeater.test(elapsed, self._open)
        self._tested |= not verdict.untested
        self.untested = "" if self._tested else verdict.untested
        if self.repeater.halt.reason:
            return self.give_up(stored=False)
        if not verdict.untested or last:
            self._closed.update(self._open)
            self._open = []
            self._enter(verdict.hazards, stored=True)

    def give_up(self, stored: bool) -> None:
        """Let suspicions stand. Those of a stopped run are not stored: the next may clear them."""
        if self._worked and not self._tested:
            self.untested = self.untested or "the run was stopped"
        self._enter(self._open, stored)
        self._open = []

    def _enter(self, hazards: list[str], stored: bool) -> None:
        if new := [hazard for hazard in hazards if hazard not in self.ledger.hazards]:
            self.ledger.add(Work(hazards=new))
            if self.resumer and stored:
                self.resumer.writer.add(Work(layout=self.ledger.layout, hazards=new))
        self._say(hazards)

    def _say(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self._said:
                self._said.add(message)
                warn(message)
