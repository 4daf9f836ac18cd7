"""A run of nets that grow, as its independent samples: the nets' means.

Such a run streams single values, and gives slice j of every batch to net j, so that slice j of all
the nodes together is the whole of that net. The values are not independent, so the record keeps
none of their statistics. Its lengths and its goal still count them.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from mcdist.records.ranges import Ranges
from mcdist.records.record import Record
from mcdist.stats.streaming import sketches
from mcdist.stats.streaming.moments import Form, empty, measure


def balanced(cover: Ranges) -> Ranges:
    """The first of the longest stretches of these batches that are nets in themselves.

    Those are 2**k batches from a multiple of 2**k. Any further batch would upset the balance, and
    as a rule make the error larger.
    """
    best = (0, 0)
    for lo, hi in cover:
        length = 1 << (hi - lo).bit_length() - 1
        while (start := -(-lo // length) * length) + length > hi:
            length //= 2
        if length > best[1] - best[0]:
            best = (start, start + length)
    return [best] if cover else []


def with_nets(record: Record) -> Record:
    """The record with one node in each cell, whose samples are the nets."""
    if not record.spec.nets or not record.moments.shape[2]:
        return record
    whole = record.moments.total()[:, :, None]
    form, means = whole.form, np.ascontiguousarray(whole.slice_mean)
    plain, nodes = measure(Form(form.columns, form.slices, False), means), empty(form, whole.shape)
    nodes.data[..., : plain.form.width] = plain.data
    if form.correlated:  # without BLAS, so that a store has one digest on any processor
        with np.errstate(all="ignore"):
            scores = np.where(plain.sd > 0, (np.moveaxis(means, -1, 0) - plain.mean) / plain.sd, 0)
        nodes.corr[...] = sum(z[..., :, None] * z[..., None, :] for z in scores) / form.slices
    nodes.data[whole.count == 0] = empty(form, ()).data
    stride = max(1, *record.lengths)
    return dataclasses.replace(
        record,
        moments=nodes,
        node_starts=record.node_starts[:1],
        sketches={
            name: sketches.total(name, np.moveaxis(rows, 2, 0))[:, :, None]
            for name, rows in record.sketches.items()
        },
        extents=tuple(extent._replace(stride=stride) for extent in record.extents),
    )
