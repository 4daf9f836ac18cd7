"""A run's streamed histograms as samples of a distribution, where its draws were not kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.distributions.samples import Samples, gather, rows_named, warn_of_failures
from mcdist.analysis.draws.inputs import record_of
from mcdist.analysis.estimators.base import Cell, every_row
from mcdist.arguments import flag, names_asked
from mcdist.errors import InputError
from mcdist.records.record import Record
from mcdist.stats.distributions.bucketed import Bucketed
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.streaming.sketches import HISTOGRAM

MOST_SORTED = 2**26
"""With more kept draws than this in one column, histograms are used if there are any."""

_FEWEST_NODES = 4


@dataclass(frozen=True, eq=False)
class Streamed(Samples):
    """It has a `record` and no `draws`."""

    def empiricals(self) -> Iterator[tuple[tuple[int, ...], str, Empirical]]:
        assert self.record is not None
        for index, place in enumerate(np.ndindex(self.shape)):
            cell = Cell(self.record, index)
            rows = [row for own in every_row(cell.record).values() for row in own]
            columns = {row: column for column, row in enumerate(rows)}
            for name in compress(self.names, self.present[place]):
                found = bucketed(cell, columns[name], name, bool(self.independent))
                if found.size < cell.count:
                    self.doubt(name, "NaN draws were left out, so this describes only the others.")
                yield place, name, found


def bucketed(cell: Cell, column: int, name: str, independent: bool) -> Bucketed:
    """One column of one cell."""
    histograms = cell.record.sketches[HISTOGRAM][cell.index, :, :, column, 0]
    every = ([histogram.buckets for histogram in chain] for chain in histograms)
    chains = [held for chain in every if (held := [node for node in chain if len(node.keys)])]
    if not chains:
        why = f"Every draw of {name} is NaN" if cell.count else f"{name} has no draws yet in a cell"
        raise InputError(f"{why}, so it has no distribution.")
    if not independent and sum(map(len, chains)) < _FEWEST_NODES:
        raise InputError(
            f"Under {_FEWEST_NODES} batches were streamed, too few to judge the chains' "
            "correlation. Run longer, or keep the draws."
        )
    low, high = cell.total.low[column], cell.total.high[column]
    return Bucketed(chains, independent, (np.fmax(low, -np.inf), np.fmin(high, np.inf)))


def is_streamed(record: Record) -> bool:
    """Whether the record's distributions are to come from its histograms."""
    many = max(record.lengths) * len(record.chain_ids) > MOST_SORTED
    return HISTOGRAM in record.sketches and (many or not record.draws)


def samples_of(
    x: Any,
    var_names: Any,
    weights: Any = None,
    log_weights: Any = None,
    independent: bool | None = None,
    tail: str | None = None,
) -> Samples:
    """As `gather`, from histograms if the draws were not kept."""
    record = record_of(x)
    plain = weights is None and log_weights is None and tail is None
    if (
        record is not None
        and not record.draws
        and record.moments.count.any()
        and record.spec.direct
    ):
        if not plain:
            raise InputError("Weights and tail need kept draws. Run the job with keep=True.")
        if HISTOGRAM not in record.sketches:
            raise InputError(
                "The draws were not kept. Run the job with quantiles=True, which streams each "
                "output's distribution in flat memory, or with keep=True."
            )
    if record is None or not (plain and is_streamed(record)):
        return gather(x, var_names, weights, log_weights, independent, tail)
    warn_of_failures(record)
    iid = record.spec.kind == "iid" if independent is None else flag("independent", independent)
    names = list(rows_named(every_row(record), names_asked(var_names)))
    return Streamed(xr.Dataset(), names, record.spec.design, None, iid, None, None, record)
