"""A hash of a run's numbers alone."""

from __future__ import annotations

import hashlib
import json
import math
from typing import Any

import numpy as np

from mcdist.records.record import Record
from mcdist.stats.streaming.sketches import HISTOGRAM

_SLAB_BYTES = 2**24


def _canonical(array: np.ndarray) -> Any:
    """The array's bytes, with one spelling for NaN: processors differ in the one they make."""
    if array.dtype.kind == "f" and (missing := np.isnan(array)).any():
        array = np.where(missing, np.nan, array)
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)


def digest(record: Record) -> str:
    """SHA-256 of the statistics, the draws and what failed. Lazy draws are read in slabs."""
    described = [
        [(v.name, v.shape) for v in record.layout.variables],
        record.chain_ids.tolist(),
        record.draw_runs,
        [(failure.cell, failure.stream) for failure in record.failures],
        *([record.lengths, record.shapes] if record.padded else []),
    ]
    out = hashlib.sha256(json.dumps(described).encode())
    out.update(_canonical(record.moments.data))
    for histogram in record.sketches.get(HISTOGRAM, np.empty(0)).flat:
        shift, keys, counts = histogram.buckets
        out.update(_canonical(np.concatenate([[shift, len(keys)], keys, counts])))
    for name, array in (*record.draws.items(), *record.stats.items()):
        out.update(json.dumps([name, array.shape, array.dtype.name]).encode())
        cells, chains, draws, *tail = array.shape
        row = array.dtype.itemsize * math.prod(tail) or 1
        step, together = max(1, _SLAB_BYTES // row), max(1, _SLAB_BYTES // (row * max(draws, 1)))
        for cell in range(cells):
            for chain in range(0, chains, together):
                for draw in range(0, draws, step):
                    out.update(
                        _canonical(array[cell, chain : chain + together, draw : draw + step])
                    )
    return out.hexdigest()
