"""Weighted sums of the cells of a sweep."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcdist.analysis.combinations import tables
from mcdist.analysis.combinations.joint_means import Origin, levels, streamed_levels
from mcdist.analysis.estimators.assess import assess, sweep_index
from mcdist.analysis.estimators.base import COLUMNS, Cell, Estimate, Request, table
from mcdist.analysis.findings import Finding
from mcdist.analysis.results.result import Result
from mcdist.arguments import names_asked
from mcdist.errors import InputError
from mcdist.records.assembly.cut import aligned, cut
from mcdist.records.cells import Design
from mcdist.records.kinds import LOG_Z, WEIGHT, traits
from mcdist.stats.combinations import Gaps, norm, settled
from mcdist.stats.streaming.moments import rescaled
from mcdist.stats.weights import unscaled

_STRETCHES_TO_PAIR = 32


class Contrasts:
    """Combines the same rows of several cells, paired if the cells shared their streams."""

    def __init__(self, result: Any, var_names: Any, level: float) -> None:
        self.origin, self.level = Origin(result), level
        self.record = self.origin.need_record()
        self.lengths: np.ndarray | None = None  # of the cells of one sum, if they differ
        if self.record.spec.common and not traits(self.origin.kind).pairable:
            raise InputError(
                f"Estimates of the kind {self.origin.kind!r} are not plain means, so their errors "
                "cannot be paired between cells. Run the sweep with common=False."
            )
        found = assess(result, Request(names_asked(var_names), level))
        self.inherited = [finding for finding in found.findings if not finding.note]
        self.names = list(dict.fromkeys(found.table.index.get_level_values("name")))
        name, cell = np.indices((len(self.names), self.record.spec.cells)).reshape(2, -1)
        whole = sweep_index(self.names, name, cell, self.origin.design)
        frame = found.table if len(found.table) == len(whole) else found.table.reindex(whole)
        self.own = {key: frame[key].to_numpy(float).reshape(len(self.names), -1) for key in COLUMNS}

    def of(self, cells: Sequence[int], weights: np.ndarray) -> Estimate:
        """The rows of the sum of these cells times these weights, which sum to 0."""
        cells = [cell for cell, weight in zip(cells, weights, strict=True) if weight]
        weights = weights[weights != 0]
        if self.record.padded:
            return self._among(cells)._sum(range(len(cells)), weights)
        return self._sum(cells, weights)

    def _among(self, cells: list[int]) -> Contrasts:
        """The same for these cells alone, with the rows that they all have."""
        part, lengths = copy.copy(self), [self.record.lengths[cell] for cell in cells]
        record = cut(self.record, cells)
        part.lengths = np.array(lengths, float) if record.extents else None
        part.record = aligned(record) if record.extents else record
        part.origin = Origin(Result(part.record))
        absent = set(self.origin.all.names) - set(part.origin.all.names)
        rows = [i for i, name in enumerate(self.names) if name not in absent]
        part.names = [self.names[i] for i in rows]
        part.own = {key: values[np.ix_(rows, cells)] for key, values in self.own.items()}
        return part

    def _sum(self, cells: Sequence[int], weights: np.ndarray) -> Estimate:
        own = {key: values[:, cells] for key, values in self.own.items()}
        with np.errstate(all="ignore"):
            mean = (own["mean"] - own["mean"][:, :1]) @ weights
            apart = norm(own["mcse"] * weights)
            if not self.record.spec.common:
                return self._independent(own, weights, mean, apart)
            if self.lengths is not None:
                stretches = np.count_nonzero(self.record.moments.slice_count, axis=(1, 2, 3))
                if stretches.min() < _STRETCHES_TO_PAIR:
                    return self._at_worst(own, weights, mean, apart)
        return self._paired(cells, weights, mean, apart)

    def _at_worst(
        self, own: dict[str, np.ndarray], weights: np.ndarray, mean: np.ndarray, apart: np.ndarray
    ) -> Estimate:
        """Cells of very unequal lengths share few draws, which limits their errors' correlation."""
        assert self.lengths is not None
        overlap = np.sqrt(
            np.minimum.outer(*[self.lengths] * 2) / np.maximum.outer(*[self.lengths] * 2)
        )
        shares = np.abs(own["mcse"] * weights) / apart[:, None]
        factor = np.nan_to_num(np.sqrt(((shares @ overlap) * shares).sum(axis=1)), nan=1.0)
        frame = self._independent(own, weights, mean, apart * factor).table
        ends = {end: mean + (frame[end] - mean) * factor for end in ("ci_low", "ci_high")}
        return Estimate(frame.assign(**ends, gain=factor**-2))

    def _independent(
        self, own: dict[str, np.ndarray], weights: np.ndarray, mean: np.ndarray, mcse: np.ndarray
    ) -> Estimate:
        """Each side of the interval adds the cells' own sides in quadrature, which keeps skew."""
        sides = [(own[end] - own["mean"]) * weights for end in ("ci_low", "ci_high")]
        low, high = mean - norm(np.minimum(*sides)), mean + norm(np.maximum(*sides))
        sd = norm(own["sd"] * weights)
        return Estimate(
            table(self.names, mean=mean, sd=sd, mcse=mcse, ci_low=low, ci_high=high, gain=1.0)
        )

    def _stretches(self, cells: Sequence[int]) -> tuple[Iterable[Gaps], np.ndarray]:
        """These cells' rows on matching stretches, and their grains, shaped (row, cell)."""
        if traits(self.origin.kind).plain_mean:
            columns = pd.Index(self.origin.all.names).get_indexer(self.names)
            parts = [self.origin.means(cell, columns) for cell in cells]
            return levels(parts), np.column_stack([part.grain for part in parts])
        found = list(_weighted_levels([Cell(self.record, cell) for cell in cells], self.names))
        # A row that never varied has only the error that its estimator allows it.
        flat = ~found[0].values.any(axis=1).reshape(len(cells), -1).T
        return found, np.where(flat, self.own["mcse"][:, cells], 0.0)

    def _paired(
        self, cells: Sequence[int], weights: np.ndarray, mean: np.ndarray, apart: np.ndarray
    ) -> Estimate:
        stretches, grains = self._stretches(cells)
        errors = []
        for gaps in stretches:
            stacked = gaps.values.reshape(len(cells), len(self.names), -1)
            errors.append(gaps.like(np.einsum("c,cij->ij", weights, stacked)).error())
        error = settled(errors)
        centres, spreads = (np.nan_to_num(self.own[key][:, cells]) for key in ("mean", "sd"))
        sizes = np.where(self.own["mcse"][:, cells] > 0, np.maximum(np.abs(centres), spreads), 0)
        rounding = tables.ROUNDING * sizes @ np.abs(weights)
        same = (error.mcse <= rounding) & (mean == 0) & (rounding > 0)
        error = error._replace(
            mcse=np.maximum(error.mcse, rounding),
            carriers=np.where(error.mcse > rounding, error.carriers, np.nan),
        )
        grain = np.abs(weights * grains).max(axis=1)
        with np.errstate(all="ignore"):
            gain = np.where(apart == 0, 1.0, (apart / np.maximum(error.mcse, grain)) ** 2)
        found = tables.rows(self.names, mean, error, grain, self.level, gain=gain)
        message = (
            "No sample differs between these cells. Either the parameter has no effect, or it acts "
            f"only through an event whose chance is below about {min(1, 3 / gaps.count):.1g}."
        )
        notes = [
            Finding("no_effect", self.names[i], message, True)
            for i in np.flatnonzero(same).tolist()
        ]
        return Estimate(found.table, [*found.findings, *notes])

    def finish(self, parts: Sequence[Estimate], design: Design) -> pd.DataFrame:
        return tables.finish(parts, design, self.inherited, tables.effort(self.record))


def _weighted_levels(cells: Sequence[Cell], names: list[str]) -> Iterator[Gaps]:
    """What each stretch adds, to first order, to these rows of importance sampling."""
    layout = cells[0].record.layout
    weight, places = layout.columns[WEIGHT].start, {LOG_Z: layout.columns[WEIGHT].start}
    for variable in layout.variables:
        first = layout.columns[variable.name].start
        places |= {name: first + i for i, name in enumerate(cells[0].names(variable))}
    columns = np.array([places[name] for name in names])

    def gaps_of(i: int, means: np.ndarray) -> np.ndarray:
        total = cells[i].total
        centre = total.mean[columns, None]
        with np.errstate(all="ignore"):
            relative = means[weight] / total.mean[weight]
            if cells[i].settings["normalized"]:
                gaps = unscaled(means[columns] - centre, total.exponent[columns, None])
            else:
                gaps = (means[columns] - centre * relative) / total.mean[weight]
            gaps[columns == weight] = relative - 1
        return np.where(np.isfinite(gaps).all(axis=1, keepdims=True), gaps, 0.0)

    nodes = [rescaled(cell.record.moments[cell.index], cell.total.exponent) for cell in cells]
    return streamed_levels(nodes, gaps_of, independent=True)
