"""Monte Carlo tests: a statistic of the data, against its values under a null hypothesis."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.arguments import choice, function
from mcdist.errors import InputError
from mcdist.jobs.base import Coords, Dims, Job, Pilot
from mcdist.jobs.pilot import successes
from mcdist.methods.resampling.base import (
    Resampling,
    Samples,
    Simulated,
    Stacks,
    as_json,
    as_samples,
    check_paired,
    rows,
)
from mcdist.records.outputs import Arrays, Layout

_ALTERNATIVES = ("two-sided", "greater", "less")
_PILOT = 9  # null values that show the statistic's scale, for telling ties from rounding


def p_value(
    statistic: Callable[..., Any],
    data: Any,
    simulate: Callable[..., Any],
    *,
    alternative: str = "two-sided",
    vectorized: bool | None = None,
    batch_size: int | None = None,
    keep: bool = False,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> Job:
    """A job that compares the data's statistic with that of n data sets from a null hypothesis.

    Its summary has the rows ``x[observed]`` and ``x[p_value]``. The p-value is (hits + 1) /
    (n + 1), which is never 0 and is valid for any n. A hit is a value at least as extreme as the
    observed one, up to rounding. The row's interval is for the p-value that endless n would give.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, **params)`` gives one data set, in the form of `data`, under the null.
    alternative : {"two-sided", "greater", "less"}
        Which values are extreme. Use "greater" for a distance or a chi-square. A two-sided
        p-value is twice the smaller of the others, as in SciPy.
    keep : bool
        Keep the null values as draws.
    statistic, data, vectorized, batch_size, dims, coords
        As for `bootstrap`.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts simulated data sets.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> job = mcdist.methods.p_value(
    ...     np.mean, [4.1, 5.3, 4.7], lambda rng: rng.normal(size=3), alternative="greater"
    ... )
    >>> float(mcdist.run(job, 999, seed=1).summary().loc["x[p_value]", "mean"])
    0.001
    """
    function("simulate", simulate)
    samples = as_samples(data)
    options = dict(vectorized=vectorized, batch_size=batch_size, dims=dims, coords=coords)
    draw = Simulated(simulate, len(samples))
    return NullTest(alternative, statistic, samples, draw, keep=keep, **options)


def permutation_test(
    statistic: Callable[..., Any],
    data: Any,
    *,
    permute: str = "groups",
    alternative: str = "two-sided",
    vectorized: bool | None = None,
    batch_size: int | None = None,
    keep: bool = False,
    dims: Dims | None = None,
    coords: Coords | None = None,
) -> Job:
    """`p_value`, with null data sets made by rearranging the observations at random.

    Parameters
    ----------
    data : tuple of arrays
        Two or more samples.
    permute : {"groups", "pairings", "within_pairs"}
        "groups" deals all the observations out again: do the samples share one distribution?
        "pairings" shuffles each sample but the first: are paired samples independent?
        "within_pairs" swaps the members of each pair: does the treatment make no difference?
    statistic, alternative, vectorized, batch_size, keep, dims, coords
        As for `p_value`.

    Returns
    -------
    mcdist.IID
        A job for `mcdist.run`, whose n counts permutations.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.methods.permutation_test(
    ...     lambda a, b, axis: a.mean(axis) - b.mean(axis), ([1, 2, 3], [4, 5, 6])
    ... )
    >>> round(float(mcdist.run(job, 10**5, seed=1).summary().loc["x[p_value]", "mean"]), 2)
    0.1
    """
    samples = as_samples(data)
    if len(samples) < 2:
        raise InputError("A permutation test needs two or more samples. Pass data as a tuple.")
    if choice("permute", permute, ("groups", "pairings", "within_pairs")) != "groups":
        check_paired(samples)
    pool = None if permute == "pairings" else _pooled(samples)
    options = dict(vectorized=vectorized, batch_size=batch_size, dims=dims, coords=coords)
    draw = _Permuted(samples, pool, permute)
    return NullTest(alternative, statistic, samples, draw, keep=keep, **options)


def _pooled(samples: Samples) -> Any:
    if len({sample.shape[1:] for sample in samples}) > 1:
        shapes = [sample.shape for sample in samples]
        raise InputError(f"Samples shaped {shapes} cannot exchange observations along axis 0.")
    if all(hasattr(sample, "iloc") for sample in samples):
        import pandas as pd

        names = [list(getattr(sample, "columns", ())) for sample in samples]
        if len({frozenset(each) for each in names}) > 1:
            raise InputError(
                f"Tables with the columns {names} cannot exchange rows. Give them the same names."
            )
        return pd.concat(samples, ignore_index=True)
    return np.concatenate(samples)


@dataclass(frozen=True, eq=False)
class _Permuted:
    samples: Samples
    pool: Any
    permute: str

    def __call__(self, rng: Generator, n: int, params: Mapping[str, Any]) -> Stacks:
        sizes = [len(sample) for sample in self.samples]
        if self.permute == "pairings":
            index = np.tile(np.arange(sizes[0]), (n, 1))
            first, *others = self.samples
            return [rows(first, index), *(rows(s, rng.permuted(index, axis=1)) for s in others)]
        index = np.tile(np.arange(sum(sizes)), (n, 1))
        view = index if self.permute == "groups" else index.reshape(n, len(sizes), sizes[0])
        rng.permuted(view, axis=1, out=view)
        return [rows(self.pool, part) for part in np.split(index, np.cumsum(sizes)[:-1], axis=1)]


class NullTest(Resampling):
    """Streams the sign of each null value less the observed one, with 0 for a tie."""

    _observed: Arrays
    _slack: Arrays

    def __init__(self, alternative: str, *args: Any, **options: Any) -> None:
        self._alternative = choice("alternative", alternative, _ALTERNATIVES)
        super().__init__(*args, **options)

    def _prepare(self, params: Mapping[str, Any], pilot: Pilot) -> Job:
        job = copy.copy(self)
        job._observed, job._slack = job._observe(params), {}
        for name, value in job._observed.items():
            if np.isnan(value).any():
                raise InputError(
                    f"The statistic {name!r} of the data is NaN. Look for NaN in data."
                )
        trials = []
        for trial in successes(lambda i: job._fn(pilot(i), **params), _PILOT):
            Layout.of(job._observed, 0).join(Layout.of(trial, 0))
            trials.append(trial)
        for name, value in job._observed.items():
            nulls = np.array([trial[name] for trial in trials] or [value], float)
            with np.errstate(all="ignore"):
                spread = np.median(np.nan_to_num(np.abs(nulls - np.median(nulls, axis=0))), axis=0)
            # A tie summed in another order differs by rounding, even where it should be 0.
            eps = np.finfo(value.dtype).eps if value.dtype.kind == "f" else 0.0
            slack = 100 * eps * np.abs(value, dtype=float) + min(1e7 * eps, 1e-5) * spread
            job._slack[name] = np.where(slack < 1e290, slack, 0.0)
        return job

    def _tally(self, outputs: Arrays) -> tuple[Arrays, dict[str, int]]:
        signs = {}
        for name, values in outputs.items():
            observed = self._observed[name]
            with np.errstate(invalid="ignore", over="ignore"):
                gap = np.subtract(values, observed, dtype=float)
            tied = (values == observed) | (np.abs(gap) <= self._slack[name])
            signs[name] = np.where(tied, 0.0, np.sign(gap))
        return signs, {}

    def _estimator(self) -> dict[str, Any]:
        observed = as_json(getattr(self, "_observed", {}))
        return {"kind": "p_value", "alternative": self._alternative, "observed": observed}
