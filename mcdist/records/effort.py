"""What a run's batches have cost, from which the cost of the rest is foretold."""

from __future__ import annotations

from dataclasses import dataclass, field

from mcdist.records.spec import Spec
from mcdist.records.work import Work


@dataclass
class Effort:
    """Core-seconds and batches. Work that was done twice counts twice in both."""

    spec: Spec
    seconds: float = 0.0
    _batches: float = 0.0
    _warmed: dict[int, int] = field(default_factory=dict)  # warm-up batches, by track

    def add(self, work: Work) -> None:
        spec = self.spec
        self.seconds += work.seconds.get("seconds", 0.0)
        if work.nodes:
            leaders = work.nodes.lane % spec.chains % spec.group == 0
            self._batches += float(work.nodes.moments.count[leaders].sum()) / spec.batch_size
        for mark in work.marks:
            warmed = min(mark.batch, 0) - spec.first_batch
            self._warmed[mark.track] = max(warmed, self._warmed.get(mark.track, 0))

    @property
    def pace(self) -> float:
        """The seconds that a batch of one track takes, or NaN if none has been done."""
        batches = self._batches + sum(self._warmed.values())
        return self.seconds / batches if batches else float("nan")
