"""What is asked of a worker, and what it hands back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcdist.records.heard import Heard
from mcdist.records.outputs import Arrays, Layout
from mcdist.records.record import Failure
from mcdist.records.spec import Spec
from mcdist.stats.streaming.tree import Nodes


@dataclass(frozen=True)
class Span:
    """Consecutive batches of one track. A chain that has begun goes on from `carry`."""

    track: int
    start: int
    stop: int
    carry: Any = None


@dataclass(frozen=True)
class Task:
    """Spans to work through in order, in cells that all aim at `n` samples or draws a chain.

    The worker stops at the first end of a batch after `seconds`, and hands the rest back.
    """

    spans: tuple[Span, ...]
    n: int
    seconds: float = float("inf")
    probe: bool = False  # it hashes the model's numbers: a first batch, or a few steps of chains
    spare: bool = False  # its work is not wanted, only its hash
    strikes: int = 0  # times that a process died while it held this work
    # By cell and stream: calls that killed or hung a runner, and what each raises instead.
    doomed: dict[tuple[int, int], Exception] = field(default_factory=dict)
    whole: bool = False  # it does all of its spans however long they take, and hands no state on


@dataclass(frozen=True)
class Block:
    """Consecutive kept draws of one track, in arrays shaped (chain, draw, ...)."""

    track: int
    first: int
    count: int
    draws: dict[str, Any]
    stats: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Mark:
    """Where a group of chains stands before batch `batch`, and all it needs to go on."""

    track: int
    batch: int
    carry: Any
    report: Arrays


@dataclass
class Work:
    """Finished batches. Any two pieces of one run's work agree where they overlap.

    It has one layout, so the outputs of all its cells have the same shapes.
    """

    short: int = 0
    """If not 0, this holds last, short batches alone, and belongs only to a run of this n."""
    layout: Layout = field(default_factory=Layout)
    nodes: Nodes | None = None
    blocks: list[Block] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    hazards: list[str] = field(default_factory=list)
    spent: list[Mark] = field(default_factory=list)  # stored marks whose carry has been deleted
    warnings: list[Heard] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.nodes or self.marks or self.failures)

    def spend(self, what: str, seconds: float) -> None:
        self.seconds[what] = self.seconds.get(what, 0.0) + seconds

    def renumbered(self, spec: Spec, numbers: np.ndarray) -> Work:
        """The work with cell i as cell `numbers[i]`, and without those for which that is -1."""

        def tracked(items: list[Any]) -> list[Any]:
            moved = ((item, *divmod(item.track, spec.groups)) for item in items)
            return [
                replace(item, track=int(numbers[cell]) * spec.groups + group)
                for item, cell, group in moved
                if numbers[cell] >= 0
            ]

        nodes, share = self.nodes, 1.0
        if nodes:
            cell, chain = np.divmod(nodes.lane, spec.chains)
            lanes, count = numbers[cell] * spec.chains + chain, nodes.moments.count
            rows = np.flatnonzero(lanes >= 0)
            rows = rows[np.argsort(lanes[rows], kind="stable")]
            nodes, share = nodes[rows], float(count[rows].sum() / max(count.sum(), 1))
            nodes.keys[:, 0] = lanes[rows]
        failures = [replace(f, cell=int(numbers[f.cell])) for f in self.failures]
        return replace(
            self,
            layout=self.layout if nodes else Layout(),
            nodes=nodes or None,
            blocks=tracked(self.blocks),
            marks=tracked(self.marks),
            spent=tracked(self.spent),
            failures=[failure for failure in failures if failure.cell >= 0],
            warnings=[
                (batch, replace(one, cell=int(numbers[one.cell])))
                for batch, one in self.warnings
                if numbers[one.cell] >= 0
            ],
            seconds={what: seconds * share for what, seconds in self.seconds.items()},
        )


@dataclass
class Warned:
    """A warning that the job raised, and how often in each (cell, stream).

    The stream is the replicate, batch or chain; for chains in lockstep, the first of the group.
    It is -1 outside any call of the user's functions.
    """

    category: tuple[tuple[str, str], ...]  # the module and name of its class, then of the bases
    message: str
    filename: str
    lineno: int
    counts: dict[tuple[int, int], int] = field(default_factory=dict)
    kind: type[Warning] | None = None  # the class itself, if it was raised in the caller's process


@dataclass
class Logged:
    """A log record from a runner, as plain data, and how often it came."""

    fields: dict[str, Any]
    count: int = 0

    @property
    def key(self) -> tuple[Any, ...]:
        return tuple(self.fields.get(k) for k in ("name", "levelno", "pathname", "lineno", "msg"))


@dataclass
class Outcome:
    """All that came of a task, even one that ended in an error."""

    works: list[Work] = field(default_factory=list)
    rest: list[Span] = field(default_factory=list)
    batches: int = 0
    seconds: float = 0.0
    cold: bool = False  # it was a process's first, so its time may be that of compiling
    nbytes: int = 0  # of kept draws
    error: BaseException | None = None
    abandoned: bool = False
    hazards: list[str] = field(default_factory=list)
    fingerprint: str | None = None  # from a probe
    draw_bytes: int = 0  # of one draw of one chain, from a probe
    rehearsed: str = ""  # a hash of the draws alone, from a probe of chains
    suspicions: list[str] = field(default_factory=list)  # hazards, unless the work repeats
    remarks: list[str] = field(default_factory=list)  # warnings of mcdist's that fail no check
    warnings: list[Warned] = field(default_factory=list)
    logs: list[Logged] = field(default_factory=list)
    host: str = ""  # of the runner, if there was one
    setup: float = 0.0  # the longest first task of this code on that runner, in any run
