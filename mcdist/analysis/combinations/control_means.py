"""The known means of controls, in each of the forms that `control_variates` takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.combinations.joint_means import Means, Origin
from mcdist.analysis.draws.inputs import record_of
from mcdist.errors import InputError
from mcdist.jobs.base import check_call
from mcdist.jobs.params import accepted
from mcdist.records.cells import CELL
from mcdist.records.kinds import traits
from mcdist.stats.combinations import Error, norm


@dataclass(frozen=True, eq=False)
class Known:
    """One entry for each column of the controls."""

    mean: np.ndarray
    quoted: np.ndarray  # errors that came as bare numbers, whose correlations are unknown
    runs: list[tuple[np.ndarray, Means]]  # the entries that each other run gave, and its means

    def factor(self) -> np.ndarray:
        """F such that F @ F.T is the covariance of the known means."""
        parts = [np.diag(self.quoted)]
        for places, means in self.runs:
            factor = means.factor()[0]
            parts.append(np.zeros((len(self.mean), factor.shape[1])))
            parts[-1][places] = factor
        return np.hstack(parts)

    def added_to(self, error: Error, weights: np.ndarray) -> Error:
        """`error`, widened by that of these combinations of the known means."""
        others = [means.error(weights[:, places]) for places, means in self.runs]
        # Quoted errors add as they would if fully correlated, which is the worst case.
        parts = [error.mcse, *(other.mcse for other in others), np.abs(weights) @ self.quoted]
        mcse = norm(np.column_stack(parts))
        with np.errstate(all="ignore"):
            df = 1 / sum((part.mcse / mcse) ** 4 / part.df for part in (error, *others))
            skew = error.skew * (error.mcse / mcse) ** 3
        return error._replace(mcse=mcse, df=np.where(mcse > 0, df, error.df), skew=skew)


class Knowledge:
    """What the user said of the controls' means, for any cell of the sweep."""

    def __init__(self, origin: Origin, controls: Mapping[str, Any]) -> None:
        self.origin, self.controls = origin, controls
        self.others: dict[int, Origin] = {}
        seeds = [] if origin.record is None else [origin.record.spec.seed]
        for name, value in controls.items():
            if (record := record_of(value)) is None or id(value) in self.others:
                continue
            if record.spec.seed in seeds:
                raise InputError(
                    f"The run that gives the mean of {name!r} shares the seed {record.spec.seed} "
                    "with another of the runs, so their errors are not independent. Run it with "
                    "a seed of its own."
                )
            seeds.append(record.spec.seed)
            self.others[id(value)] = Origin(value)

    def used(self, other: Origin) -> list[str]:
        """The variables of another run that serve as known means."""
        return [_counterpart(other, k) for k, value in self.controls.items() if value is other.x]

    def at(self, cell: int) -> Known:
        where, quoted = self.origin.cells[cell], []
        means: list[np.ndarray] = []
        shared: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        for name, value in self.controls.items():
            columns, shape = self.origin.find(name)
            other, error = self.others.get(id(value)), np.zeros(len(columns))
            if other is not None and traits(other.kind).plain_mean:
                theirs, their_shape = other.find(_counterpart(other, name))
                if their_shape != shape:
                    raise InputError(
                        f"The control {name!r} has shape {shape}, but {their_shape} in the run "
                        "that gives its mean."
                    )
                places = sum(mean.size for mean in means) + np.arange(len(columns))
                shared.setdefault(id(value), []).append((places, theirs))
                value = other.means(_cell_of(other, name, where), theirs).mean.reshape(shape)
            elif other is not None or isinstance(value, pd.DataFrame):
                names = [self.origin.all.names[i] for i in columns]
                found = _rows(value if other is None else value.summary(), name, names, where)
                value = {key: found[key].to_numpy().reshape(shape) for key in ("mean", "mcse")}
            if isinstance(value, Mapping | pd.Series) and "mean" in value and "mcse" in value:
                error = np.abs(self._numbers(f"The error of {name!r}", value["mcse"], shape, cell))
                value = value["mean"]
            means.append(self._numbers(f"The known mean of {name!r}", value, shape, cell))
            quoted.append(error)
        runs = []
        for key, pairs in shared.items():
            places, theirs = map(np.concatenate, zip(*pairs, strict=True))
            other = self.others[key]
            runs.append((places, other.means(_cell_of(other, "", where), theirs)))
        return Known(np.concatenate(means), np.concatenate(quoted), runs)

    def _numbers(self, what: str, value: Any, shape: tuple[int, ...], cell: int) -> np.ndarray:
        where = self.origin.cells[cell]
        grid = self.origin.design.shape
        if isinstance(value, xr.DataArray):
            try:
                labels = where | ({CELL: cell} if self.origin.design.rows else {})
                value = value.sel({name: labels[name] for name in labels if name in value.dims})
            except (KeyError, IndexError, TypeError):
                raise InputError(f"{what} has no label for the cell {where}.") from None
        elif callable(value):
            check_call(value, "a function of the swept parameters", 0, accepted(value, where))
            value = value(**accepted(value, where))
        try:
            array = np.array(value, float)
        except (TypeError, ValueError):
            raise InputError(
                f"{what} must be a number, an array, a function of the swept parameters, another "
                f"run's result, or a row with a mean and an mcse, not {type(value).__name__}."
            ) from None
        if grid and array.shape == grid + shape:
            array = array[np.unravel_index(cell, grid)]
        if array.shape not in ((), shape):
            swept = f", or {grid + shape} with the sweep" if grid else ""
            raise InputError(
                f"{what} has shape {array.shape}, but the control has {shape}{swept}. A mean with "
                "an error of its own is written {'mean': ..., 'mcse': ...}."
            )
        if not np.isfinite(array).all():
            raise InputError(f"{what} must be finite, not {value!r}.")
        return np.broadcast_to(array, shape).ravel()


def _counterpart(other: Origin, name: str) -> str:
    """What a control is called in another run: the same, unless that has only one variable."""
    if len(other.rows) == 1 and name not in other.all.names:
        return next(iter(other.rows))
    return name


def _cell_of(other: Origin, name: str, where: dict[str, Any]) -> int:
    wanted = {key: where.get(key) for key in other.sweep}
    if wanted not in other.cells:
        raise InputError(
            f"The run that gives the mean of {name!r} sweeps {list(other.sweep)}, and has no cell "
            f"that matches {where or 'a run without a sweep'}. Sweep the same values in both."
        )
    return other.cells.index(wanted)


def _rows(frame: pd.DataFrame, name: str, names: list[str], where: dict[str, Any]) -> pd.DataFrame:
    """A control's rows in a summary of another run."""
    for level in frame.index.names[1:]:
        frame = frame[frame.index.get_level_values(level) == where.get(level)].droplevel(level)
    if set(names) <= set(frame.index):
        frame = frame.loc[names]
    if len(frame) != len(names) or not {"mean", "mcse"} <= set(frame.columns):
        raise InputError(
            f"The table for the control {name!r} must have the columns mean and mcse, and a row "
            f"{names[0]!r} for each cell of the sweep. Or pass just the row: table.loc[name]."
        )
    return frame
