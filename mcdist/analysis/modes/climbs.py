"""The climbs of `methods.find_modes`, read from its result and grouped by where they ended."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcdist.records.kinds import CLIMB
from mcdist.records.record import Record
from mcdist.stats.modes.climb import LEVEL, Peak


@dataclass(frozen=True, eq=False)
class Climbs:
    """Each array has a row for each climb."""

    variables: dict[str, np.ndarray]
    points: np.ndarray  # the variables side by side, or a model's unconstrained point
    lp: np.ndarray
    width: np.ndarray
    flat: np.ndarray
    converged: np.ndarray

    @classmethod
    def of(cls, record: Record, cell: int = 0) -> Climbs:
        arrays = {n: np.asarray(a[cell : cell + 1, :1, :])[0, 0] for n, a in record.draws.items()}
        done = np.isfinite(arrays[CLIMB.lp])
        arrays[CLIMB.lp] = np.where(done, arrays[CLIMB.lp], -np.inf)
        variables = {name: array for name, array in arrays.items() if name not in CLIMB}
        # Beside a failed climb, which is NaN, bools are kept as floats.
        flat, converged = (arrays[name] == 1 for name in (CLIMB.flat, CLIMB.converged))
        rows = [array.reshape(len(array), -1) for array in variables.values()]
        points = arrays[CLIMB.point] if CLIMB.point in arrays else np.hstack(rows)
        return cls(variables, points, arrays[CLIMB.lp], arrays[CLIMB.width], flat, converged)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The highest climb at each distinct place, the highest first, and how many ended there."""
        free = np.argsort(-self.lp, kind="stable")[: np.isfinite(self.lp).sum()]
        leaders, counts = [], []
        while len(free):
            leader, near = free[0], np.arange(len(free))
            for column, width in zip(self.points.T, self.width.T, strict=True):
                reach = 0.5 * np.minimum(width[free[near]], width[leader])
                near = near[np.abs(column[free[near]] - column[leader]) <= reach]
            leaders.append(leader)
            counts.append(len(near))
            free = np.delete(free, np.r_[0, near])
        return np.array(leaders, int), np.array(counts, int)

    @cached_property
    def optima(self) -> tuple[np.ndarray, np.ndarray]:
        """The best climb of each optimum, and how many reached it.

        Climbs end anywhere on a flat top, so there all places of one height count as one.
        """
        leaders, counts = self._places
        label = np.arange(len(leaders))
        edges = np.flatnonzero(np.diff(self.lp[leaders]) < -LEVEL) + 1
        for level in np.split(label.copy(), edges):
            if len(level) < 2:
                continue
            if self.flat[np.abs(self.lp - self.lp[leaders[level[0]]]) <= LEVEL].mean() > 0.25:
                label[level] = level[0]
        first = np.unique(label)
        return leaders[first], np.bincount(label, counts)[first].astype(int)

    def peaks(self, columns: np.ndarray) -> list[Peak]:
        """One for each distinct place, with its coordinates in the order of `columns`."""
        points, width = self.points[:, columns], self.width[:, columns]
        return [
            Peak(points[k], float(self.lp[k]), width[k], self.flat[k], self.converged[k])
            for k in self._places[0]
        ]
