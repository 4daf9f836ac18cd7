"""Several means of one run together, from which the error of any combination follows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcdist.analysis.draws.columns import Source, sources
from mcdist.analysis.draws.inputs import as_dataset, choose, record_of
from mcdist.analysis.estimators import replicates
from mcdist.analysis.estimators.base import Cell, axis_labels, every_row
from mcdist.analysis.estimators.mean_rows import Rows
from mcdist.errors import InputError
from mcdist.records.cells import Design, words
from mcdist.records.kinds import traits
from mcdist.records.record import Record
from mcdist.stats.chains.series import Series
from mcdist.stats.combinations import Error, Gaps, normalised
from mcdist.stats.profile import describe
from mcdist.stats.streaming.moments import Form, Moments, measure

_MOST_VALUES = 2**24  # of kept draws that are held at once; beyond it streamed stretches serve
_CANCELLED = 1e-10  # a share of the variance that streamed correlations cannot resolve


class Origin:
    """A result or anyone's chains, as cells of named columns."""

    def __init__(self, x: Any) -> None:
        self.x, self.record = x, record_of(x)
        self._sources: dict[str, Source] = {}
        self.axes: dict[str, dict[Any, Sequence[Any]]]  # each variable's, with their labels
        if (record := self.record) is None:
            draws = as_dataset(x)
            self._sources = {source.name: source for source in sources(draws)}
            self.axes = {
                k: dict(zip(draws[k].dims[2:], s.labels, strict=True))
                for k, s in self._sources.items()
                if k in draws
            }
            self.rows = {name: source.names for name, source in self._sources.items()}
            self.shapes = {k: tuple(map(len, s.labels)) for k, s in self._sources.items()}
            bools = {name for name, source in self._sources.items() if source.is_bool}
            counts = [source.lengths.sum() for source in self._sources.values()]
        else:
            self.rows = every_row(record)
            self.axes = {
                v.name: dict(zip(record.spec.axes(v), axis_labels(record.spec, v), strict=True))
                for v in record.layout.variables
            }
            self.shapes = {v.name: v.shape for v in record.layout.variables}
            bools = {v.name for v in record.layout.variables if v.dtype == "bool"}
            counts = list(record.moments.count.sum(axis=(1, 2)))
        if record is not None and any(counts) and not all(counts):
            raise InputError(
                f"The cell {words(record.spec.design.labels(counts.index(0)))} has no draws yet. "
                "Finish the run, or run it again on its store without that cell."
            )
        if not self.rows or not all(counts):
            raise InputError("The result has no draws yet.")
        self.all = Rows.of([(names, name in bools) for name, names in self.rows.items()])
        self.design = Design() if record is None else record.spec.design
        self.sweep, self.cells = self.design.factors, self.design.every()

    @cached_property
    def kind(self) -> str:
        return "mean" if self.record is None else Cell(self.record, 0).settings["kind"]

    def find(self, name: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        """The columns and shape of a variable, or of a row such as "theta[0]"."""
        if name not in self.rows and name in self.all.names:
            return np.array([self.all.names.index(name)]), ()
        place = list(self.rows).index(choose(self.rows, [name])[0])
        return np.flatnonzero(self.all.variable == place), self.shapes[name]

    def means(self, cell: int, columns: np.ndarray) -> Means:
        if self.record is not None and self.record.shapes:
            raise InputError(
                "The outputs differ in shape between the cells of this sweep, which this function "
                "cannot allow for. Run cells of one shape, or return outputs of a fixed shape."
            )
        return Means(self, cell, columns)

    def draws(self, cell: int, columns: np.ndarray) -> Series:
        """The kept draws of these columns, in their order."""
        values, lengths = np.empty((0, 0)), np.zeros(0, int)
        for place, name in enumerate(self.rows):
            if place not in self.all.variable[columns]:
                continue
            source = self._sources.get(name) or Cell(self.need_record(), cell).source(name)
            first = int(np.searchsorted(self.all.variable, place))
            for series in source.series():
                if not values.size:
                    values, lengths = np.empty((len(columns), series.total)), series.lengths
                here = (columns >= first) & (columns < first + series.columns)
                values[here] = series.values[columns[here] - first]
                first += series.columns
        return Series(values, lengths)

    def need_record(self) -> Record:
        assert self.record is not None
        return self.record


@dataclass(frozen=True, eq=False)
class Means:
    """Some columns of one cell. Weights are shaped (combination, column)."""

    origin: Origin
    cell: int
    columns: np.ndarray

    @cached_property
    def _series(self) -> Series:
        return self.origin.draws(self.cell, self.columns)

    @cached_property
    def _cell(self) -> Cell:
        return Cell(self.origin.need_record(), self.cell)

    @cached_property
    def _total(self) -> tuple[Moments, np.ndarray]:
        """All the draws as one node, and where the columns are in it."""
        if self.origin.record is not None:
            return self._cell.total, self.columns
        size = len(self.columns)
        return measure(Form(size, 1, False), self._series.values), np.arange(size)

    @cached_property
    def figures(self) -> dict[str, np.ndarray]:
        return describe(*self._total)

    @property
    def count(self) -> float:
        return float(self._total[0].count)

    @property
    def mean(self) -> np.ndarray:
        return self.figures["mean"]

    @property
    def finite(self) -> np.ndarray:
        return self.figures["nonfinite"] == 0

    @property
    def varies(self) -> np.ndarray:
        return self.finite & (self.figures["low"] < self.figures["high"])

    @property
    def independent(self) -> bool:
        return self.origin.record is not None and self.origin.record.spec.kind == "iid"

    @cached_property
    def grain(self) -> np.ndarray:
        """What one more hit would add to the mean of each column that counts events; else 0."""
        figures, rows = self.figures, self.origin.all
        chosen = Rows([], rows.variable[self.columns], rows.is_bool[self.columns])
        settings = {} if self.origin.record is None else self._cell.settings
        step = np.where(figures["binary"], figures["high"], 0.0)
        step[chosen.unseen(figures)] = settings.get("volume", 1.0)
        if traits(settings.get("kind")).replicated:
            return np.maximum(step / self.count, replicates.grains(self._cell)[self.columns])
        return step / self.count

    @cached_property
    def _corr(self) -> np.ndarray | None:
        total, where = self._total
        if not total.form.correlated:
            return None
        return np.where(np.outer(self.varies, self.varies), total.corr[np.ix_(where, where)], 0.0)

    @property
    def _sd(self) -> np.ndarray:
        return np.where(self.varies, self.figures["sd"], 0.0)

    @property
    def exact(self) -> bool:
        """Whether the streamed correlations give the covariance of the means."""
        return self.independent and self._corr is not None and self.count > 1

    @cached_property
    def gaps(self) -> Gaps:
        return next(levels([self], use_draws=not self.exact))

    def error(self, weights: np.ndarray) -> Error:
        """Columns that are constant or not finite count for nothing."""
        found = self.gaps.like(weights @ self.gaps.values).error()
        if self._corr is None:
            return found
        scaled, unit = normalised(weights * self._sd)
        share = ((scaled @ self._corr) * scaled).sum(axis=1)
        sd = unit * np.sqrt(np.maximum(share, 0))
        if not self.exact:
            return found._replace(sd=sd)
        df = np.full(len(sd), self.count - 1)
        exact = found._replace(mcse=sd / self.count**0.5, sd=sd, df=df)
        return exact.unless((share < _CANCELLED) & (found.mcse >= 0), found)

    def factor(self, least: int = 32) -> tuple[np.ndarray, float]:
        """F such that F @ F.T is the covariance of the means, and the batches behind it."""
        if self.exact:
            assert self._corr is not None
            spreads, axes = np.linalg.eigh(self._corr)
            root = axes * np.sqrt(np.where(spreads > 1e-14, spreads, 0.0))
            return root * (self._sd / self.count**0.5)[:, None], self.count
        factor = self.gaps.factor(least)
        return factor, factor.shape[1]


def levels(parts: Sequence[Means], use_draws: bool = True) -> Iterator[Gaps]:
    """The columns of these cells end to end, on stretches that match, from short ones to long."""
    first, record = parts[0], parts[0].origin.record
    values = sum(part.count * len(part.columns) for part in parts)
    if record is None or (
        use_draws and record.draws and not _uneven(record) and values <= _MOST_VALUES
    ):
        series = [part._series for part in parts]
        gaps = [_centred(part, one.values) for part, one in zip(parts, series, strict=True)]
        shares = np.full(series[0].total, 1 / first.count)
        lengths = None if first.independent else series[0].lengths
        yield Gaps(np.concatenate(gaps), shares, first.count, lengths)
        if not first.independent:
            return
    assert record is not None
    nodes = [record.moments[part.cell] for part in parts]

    def gaps_of(i: int, means: np.ndarray) -> np.ndarray:
        return _centred(parts[i], means[parts[i].columns])

    yield from streamed_levels(nodes, gaps_of, first.independent)


def streamed_levels(
    nodes: Sequence[Moments], gaps_of: Callable[[int, np.ndarray], np.ndarray], independent: bool
) -> Iterator[Gaps]:
    """The same from each cell's nodes, shaped (chain, node): on their slices, and then whole.

    `gaps_of(i, means)` turns the means of the i-th cell, shaped (column, stretch), into gaps.
    """
    sliced = independent and nodes[0].form.slices > 1
    for prefix in ("slice_", "") if sliced else ("",):
        counts = [getattr(one, f"{prefix}count") for one in nodes]
        most = np.max(counts, axis=0)
        used = most > 0 if independent else most == most.max()
        shares, gaps = most[used] / most.sum(), []
        for i, (one, count) in enumerate(zip(nodes, counts, strict=True)):
            means = np.moveaxis(getattr(one, f"{prefix}mean"), 2, 0)[:, used]
            # Where failures took draws from one cell, a stretch counts by what it has there.
            gaps.append(gaps_of(i, means) * (count[used] / count.sum() / shares))
        lengths = None if independent else used.sum(axis=1)[used.any(axis=1)]
        yield Gaps(np.concatenate(gaps), shares, float(most.sum()), lengths)


def _uneven(record: Record) -> bool:
    """Whether failures may have left holes in the draws of some cells."""
    return bool(record.failures) and record.spec.cells > 1


def _centred(part: Means, values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(part.varies[:, None], values - part.mean[:, None], 0.0)
