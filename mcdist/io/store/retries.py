"""Taking recorded failures back, so that their work counts as missing and is done again.

Parts never change, so a retry is a small file that names the failures. It applies to every part
whose writer did not know of it. That needs no clock, and survives a merge in any order.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Set

import numpy as np

from mcdist.io.store.container import checksum
from mcdist.records.spec import Spec
from mcdist.records.work import Work

NAME = re.compile(r"retry-(?:\d+of\d+-)?([0-9a-f]{32})\.json")
Failed = Set[tuple[int, int]]
"""Failures, by cell and stream."""


def encode(failed: Failed, earlier: Iterable[str], tag: str, run: str = "") -> tuple[str, bytes]:
    """A retry's file name and contents. The earlier ones make a repeated retry's name differ.

    `run` names the plan that numbers its cells, unless that is the store's first.
    """
    fields = {"failures": sorted(failed), "after": sorted(earlier)}
    data = json.dumps(fields | ({"run": run} if run else {})).encode()
    return f"retry-{tag}{checksum(data)}.json", data


def decode(name: str, data: bytes) -> tuple[str, Failed]:
    """A file's `run` and the failures that it takes back, which are none if it is damaged."""
    try:
        fields = json.loads(data)
        failed = {(int(cell), int(stream)) for cell, stream in fields["failures"]}
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        return "", set()
    return fields.get("run", ""), failed if name.endswith(f"-{checksum(data)}.json") else set()


def withdraw(spec: Spec, work: Work, retries: list[Failed]) -> None:
    """Remove these failures from a part's work, with any statistics that lack their samples."""
    gone = [f for f in work.failures if any((f.cell, f.stream) in failed for failed in retries)]
    if gone and spec.kind == "iid" and (nodes := work.nodes):
        lane, start, stop = nodes.lane, nodes.start, nodes.stop

        def holding(cell: int, stream: int) -> np.ndarray:
            batch = spec.batch_of(stream)
            return (lane == cell) & (start <= batch) & (batch < stop)

        spoilt = np.zeros(len(nodes), bool)
        for failure in gone:
            spoilt |= holding(failure.cell, failure.stream)
        if spoilt.any():  # a node cannot be split, so all its batches are done again
            gone += [f for f in work.failures if spoilt[holding(f.cell, f.stream)].any()]
            work.nodes = nodes[~spoilt] or None
    keys = {(f.cell, f.stream) for f in gone}
    work.failures = [f for f in work.failures if (f.cell, f.stream) not in keys]
