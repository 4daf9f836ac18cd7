"""Weighted sums of the cells of a sweep."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcdist.analysis.combinations import tables
from mcdist.analysis.combinations.joint_means import Origin, levels, streamed_levels
from mcdist.analysis.estimators.assess import assess
from mcdist.analysis.estimators.base import COLUMNS, Cell, Estimate, Request, table
from mcdist.analysis.findings import Finding
from mcdist.arguments import names_asked
from mcdist.errors import InputError
from mcdist.records.kinds import LOG_Z, WEIGHT, traits
from mcdist.stats.combinations import Gaps, norm, settled
from mcdist.stats.streaming.moments import rescaled
from mcdist.stats.weights import unscaled


class Contrasts:
    """Combines the same rows of several cells, paired if the cells shared their streams."""

    def __init__(self, result: Any, var_names: Any, level: float) -> None:
        self.origin, self.level = Origin(result), level
        self.record = self.origin.need_record()
        if self.record.spec.common and not traits(self.origin.kind).pairable:
            raise InputError(
                f"Estimates of the kind {self.origin.kind!r} are not plain means, so their errors "
                "cannot be paired between cells. Run the sweep with common=False."
            )
        found = assess(result, Request(names_asked(var_names), level))
        self.inherited = [finding for finding in found.findings if not finding.note]
        self.names = list(dict.fromkeys(found.table.index.get_level_values("name")))
        whole = pd.MultiIndex.from_product([self.names, *self.origin.sweep.values()])
        frame = found.table if len(found.table) == len(whole) else found.table.reindex(whole)
        self.own = {key: frame[key].to_numpy(float).reshape(len(self.names), -1) for key in COLUMNS}

    def of(self, cells: Sequence[int], weights: np.ndarray) -> Estimate:
        """The rows of the sum of these cells times these weights, which sum to 0."""
        cells = [cell for cell, weight in zip(cells, weights, strict=True) if weight]
        weights = weights[weights != 0]
        own = {key: values[:, cells] for key, values in self.own.items()}
        with np.errstate(all="ignore"):
            mean = (own["mean"] - own["mean"][:, :1]) @ weights
            apart = norm(own["mcse"] * weights)
            if not self.record.spec.common:
                return self._independent(own, weights, mean, apart)
        return self._paired(cells, weights, mean, apart)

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

    def finish(self, parts: Sequence[Estimate], sweep: dict[str, list[Any]]) -> pd.DataFrame:
        return tables.finish(parts, sweep, self.inherited, tables.effort(self.record))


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
