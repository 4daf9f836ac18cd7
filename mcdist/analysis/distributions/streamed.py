"""A run's streamed histograms as samples of a distribution, where its draws were not kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mcdist.analysis.distributions.samples import SOME_NAN, Samples
from mcdist.analysis.estimators.base import Cell, every_row
from mcdist.errors import InputError
from mcdist.stats.distributions.bucketed import Bucketed
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.streaming.sketches import HISTOGRAM

_FEWEST_NODES = 4


@dataclass(frozen=True, eq=False)
class Streamed(Samples):
    """It has a `record` and no `draws`."""

    def _empiricals(self) -> Iterator[tuple[tuple[int, ...], str, Empirical | None]]:
        assert self.record is not None
        for index, place in enumerate(np.ndindex(self.shape)):
            cell = Cell(self.record, index)
            rows = [row for own in every_row(cell.record).values() for row in own]
            columns = {row: column for column, row in enumerate(rows)}
            for name in compress(self.names, self.present[place]):
                found = bucketed(cell, columns[name], bool(self.independent))
                if found is not None and found.size < cell.count:
                    self.doubt(name, SOME_NAN)
                yield place, name, found


def bucketed(cell: Cell, column: int, independent: bool) -> Bucketed | None:
    """One column of one cell, or None if it has no draws but NaN."""
    histograms = cell.record.sketches[HISTOGRAM][cell.index, :, :, column, 0]
    every = ([histogram.buckets for histogram in chain] for chain in histograms)
    chains = [held for chain in every if (held := [node for node in chain if len(node.keys)])]
    if not chains:
        return None
    if not independent and sum(map(len, chains)) < _FEWEST_NODES:
        raise InputError(
            f"Under {_FEWEST_NODES} batches were streamed, too few to judge the chains' "
            "correlation. Run longer, or keep the draws."
        )
    low, high = cell.total.low[column], cell.total.high[column]
    return Bucketed(chains, independent, (np.fmax(low, -np.inf), np.fmin(high, np.inf)))
