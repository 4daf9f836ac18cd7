"""The bootstrap, as a job."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.arguments import flag, function, whole
from mcdist.errors import InputError
from mcdist.jobs.base import Coords, Dims, Job, Pilot
from mcdist.methods.resampling.base import (
    Draw,
    Resampling,
    Samples,
    Simulated,
    Stacks,
    as_json,
    as_samples,
    check_paired,
    rows,
)
from mcdist.records.outputs import Arrays, as_array, named

_FEWEST_GROUPS = 20


def bootstrap(
    statistic: Callable[..., Any],
    data: Any,
    *,
    paired: bool = False,
    simulate: Callable[..., Any] | None = None,
    truth: Any = None,
    jackknife: int = 1000,
    vectorized: bool | None = None,
    batch_size: int | None = None,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> Job:
    """A job that recomputes a statistic on n resamples of the data.

    Its summary has the rows ``x[estimate]``, ``x[bias]``, ``x[se]``, ``x[mse]``,
    ``x[percentile_low]``, ``x[percentile_high]``, ``x[bca_low]`` and ``x[bca_high]``. Each figure
    is in the column ``mean``, and ``mcse``, ``ci_low`` and ``ci_high`` give its error from using
    only n resamples. ``summary(level=0.9)`` gives 90% intervals. The replicates are kept as draws.

    Parameters
    ----------
    statistic : callable
        ``statistic(*samples, **params)`` gives a number, an array or a dict of them.
    data : array, DataFrame, or tuple of these
        Independent observations along axis 0. A tuple is several samples, resampled separately.
        Resampled rows do not keep pandas' labels.
    paired : bool
        Resample the same rows of every sample.
    simulate : callable, optional
        For the parametric bootstrap: ``simulate(rng, **params)`` gives one data set, in the form
        of `data`, from the fitted model.
    truth : optional
        What the statistic estimates, in the world that is resampled; in the form of its output.
        Bias and MSE are measured from it. By default it is the statistic of the data.
    jackknife : int
        BCa needs the statistic with each observation left out, which is computed in this process
        before the run. A larger sample is cut into this many random groups. 0 does without BCa.
    vectorized : bool, optional
        Whether `statistic` takes many data sets at once, shaped (data set, observation, ...). It
        is given ``axis`` if it names it. By default True if it does, and the samples are 1-d
        arrays and not simulated.
    batch_size, dims, coords
        As for `IID`.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts resamples.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> data = np.random.default_rng(1).exponential(size=50)
    >>> result = mcdist.run(mcdist.methods.bootstrap(np.mean, data), 10_000, seed=1)
    >>> se = result.summary().loc["x[se]"]
    >>> bool(se.ci_low < data.std() / np.sqrt(50) < se.ci_high)
    True
    """
    samples = as_samples(data)
    if flag("paired", paired):
        check_paired(samples)
    if simulate is None:
        if min(map(len, samples)) < 2:
            raise InputError("Resampling needs at least 2 observations in each sample of data.")
        draw: Draw = _Resampled(samples, paired)
    else:
        function("simulate", simulate)
        draw = Simulated(simulate, len(samples))
    if 0 < whole("jackknife", jackknife, 0) < _FEWEST_GROUPS:
        raise InputError(f"jackknife must be 0, or at least {_FEWEST_GROUPS}, not {jackknife}.")
    job = Bootstrap(
        statistic,
        samples,
        draw,
        vectorized=vectorized,
        batch_size=batch_size,
        keep=True,
        dims=dims,
        coords=coords,
    )
    job._paired, job._truth, job._groups = paired, truth, int(jackknife)
    return job


@dataclass(frozen=True, eq=False)
class _Resampled:
    samples: Samples
    paired: bool

    def __call__(self, rng: Generator, n: int, params: Mapping[str, Any]) -> Stacks:
        sizes = [len(sample) for sample in self.samples[: 1 if self.paired else None]]
        picks = [rng.integers(size, size=(n, size)) for size in sizes]
        return [rows(sample, picks[i % len(picks)]) for i, sample in enumerate(self.samples)]


class Bootstrap(Resampling):
    """See `bootstrap`."""

    _paired: bool
    _truth: Any
    _groups: int
    _settings: dict[str, Any]

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> Job:
        job = copy.copy(self)
        estimate = job._observe(params)
        for name, value in estimate.items():
            if not np.isfinite(value).all():
                raise InputError(
                    f"The statistic {name!r} of the data itself is {value}. Look for NaN in data."
                )
        parametric = isinstance(self._fn.draw, Simulated)
        job._settings = {
            "estimate": as_json(estimate),
            "truth": as_json(estimate if self._truth is None else self._checked_truth(estimate)),
            "sizes": [len(sample) for sample in self._samples],
            "parametric": parametric,
        }
        if self._groups and min(map(len, self._samples)) > 1:
            try:
                with np.errstate(all="ignore"):
                    acceleration = job._acceleration(estimate, params, pilot(0))
            except Exception as error:  # a fixed design cannot lose a row, but needs no jackknife
                job._settings["jackknife_error"] = f"{type(error).__name__}: {error}"[:200]
            else:
                job._settings["acceleration"] = as_json(acceleration)
        return job

    def _estimator(self) -> dict[str, Any]:
        return {"kind": "bootstrap"} | getattr(self, "_settings", {})

    def _checked_truth(self, estimate: Arrays) -> Arrays:
        truth = {name: as_array(name, value) for name, value in named(self._truth).items()}
        shapes = [{name: a.shape for name, a in arrays.items()} for arrays in (estimate, truth)]
        if shapes[0] != shapes[1] or not all(np.isfinite(a).all() for a in truth.values()):
            raise InputError(
                f"truth must be finite and have the statistic's names and shapes, {shapes[0]}, "
                f"but it is {self._truth!r:.80}."
            )
        return truth

    def _acceleration(self, estimate: Arrays, params: Mapping[str, Any], rng: Generator) -> Arrays:
        """A sixth of the skewness of the statistic's linear part, from the jackknife."""
        everyone = range(len(self._samples))
        units = [list(everyone)] if self._paired else [[i] for i in everyone]
        parts = [self._left_out(unit, params, rng) for unit in units]
        found = {}
        for name in estimate:
            values = [part[name].astype(float) for part in parts]
            gaps = np.concatenate([(v.mean(axis=0) - v) * (1 - 1 / len(v)) for v in values])
            reach = np.abs(gaps).max(axis=0)
            # A median of tied data may not move at all, which leaves only rounding in the gaps.
            still = reach <= 1e-14 * np.abs(estimate[name], dtype=float)
            gaps = gaps / reach
            skew = (gaps**3).sum(axis=0) / (gaps**2).sum(axis=0) ** 1.5
            found[name] = np.where(still, 0.0, skew / 6)
        return found

    def _left_out(self, unit: list[int], params: Mapping[str, Any], rng: Generator) -> Arrays:
        """The statistic without each observation, or group of them, of the samples in `unit`."""
        size = len(self._samples[unit[0]])
        width = math.ceil(size / self._groups)
        order = np.arange(size) if width == 1 else rng.permutation(size)
        groups = order[: size // width * width].reshape(-1, width)
        found = []
        for first in range(0, len(groups), self._batch_size):
            kept = np.array(
                [np.delete(np.arange(size), g) for g in groups[first : first + self._batch_size]]
            )
            stacks = [
                rows(sample, kept if i in unit else np.tile(np.arange(len(sample)), (len(kept), 1)))
                for i, sample in enumerate(self._samples)
            ]
            found.append({k: v.copy() for k, v in self._fn.statistic(stacks, params).items()})
        return {name: np.concatenate([part[name] for part in found]) for name in found[0]}
