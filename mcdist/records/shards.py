"""Which work belongs to which shard. It does not depend on n, so that shards can be extended."""

from __future__ import annotations

from typing import Any

from mcdist.records import ranges
from mcdist.records.ledger import Ledger
from mcdist.records.ranges import Ranges
from mcdist.records.spec import Spec

# Blocks of batches are dealt out in turn. They double in length each time every shard has had
# this many more, which keeps shares within about 3% of each other.
_BLOCKS_A_SHARD = 32


def _owner(spec: Spec, track: int, count: int) -> int:
    """The shard of a track of chains. A chain's cells stay together if there are chains enough."""
    return (track % spec.groups if spec.groups >= count else track) % count


def share(spec: Spec, track: int, batches: int, shard: tuple[int, int] | None) -> Ranges:
    """The batches of one track, among the first `batches`, that belong to a shard."""
    if shard is None:
        return [(0, batches)]
    index, count = shard
    if spec.kind == "chains":
        return [(0, batches)] if _owner(spec, track, count) == index else []
    blocks = _BLOCKS_A_SHARD << (count - 1).bit_length()
    # A large sweep may have few batches in each cell, so there the cells take turns as well.
    turn = (index - (track if spec.cells >= max(count, 16) else 0)) % count
    mine, start, length, number = [], 0, 1, 2 * blocks
    while start < batches:
        firsts = range(start + turn * length, min(start + number * length, batches), count * length)
        mine += [(first, min(first + length, batches)) for first in firsts]
        start, length, turn, number = (
            start + number * length,
            2 * length,
            (turn - number) % count,
            blocks,
        )
    return ranges.joined(mine)


def unfinished(ledger: Ledger, count: int) -> list[int]:
    """The shards, out of `count`, that still have work to do."""
    spec = ledger.spec
    gaps = {track: found for track in range(spec.tracks) if (found := ledger.gaps(track))}
    if spec.kind == "chains":
        return sorted({_owner(spec, track, count) for track in gaps})
    return [
        index
        for index in range(count)
        if any(
            ranges.common(share(spec, track, ledger.end(track), (index, count)), found)
            for track, found in gaps.items()
        )
    ]


def missing_shards(journals: list[dict[str, Any]], ledger: Ledger) -> list[str]:
    """The shards, as "i/k" in the latest split that was used, whose work is not all here."""
    counts = [journal["shard"][1] for journal in journals if journal.get("shard")]
    return [f"{i}/{counts[-1]}" for i in unfinished(ledger, counts[-1])] if counts else []
