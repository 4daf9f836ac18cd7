"""What resampling jobs share: the user's data, and a statistic of it or of data like it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from mcdist.arguments import flag, function
from mcdist.errors import InputError, OutputError
from mcdist.jobs.base import Coords, Dims, check_call
from mcdist.jobs.iid import IID
from mcdist.jobs.params import accepted, check_taken
from mcdist.records.meanings import Meant
from mcdist.records.outputs import Arrays, Layout, as_array, named, stack

_BATCH_NUMBERS = 2**17  # in a batch of data sets, so that it stays near the cache
_MOST_BATCH = 1024

Samples = tuple[Any, ...]
"""Arrays or pandas objects with observations along axis 0."""

Stacks = Sequence[Sequence[Any]]
"""For each sample, its version in each of several data sets: an array, or a list of frames."""

Draw = Callable[[Generator, int, Mapping[str, Any]], Stacks]


def as_samples(data: Any, what: str = "data") -> Samples:
    """A tuple, or a list of arrays, is several samples. Anything else is one. They are copied."""
    several = isinstance(data, tuple | list) and len(data) > 0
    several = several and all(
        getattr(part, "ndim", 0) > 0
        or (isinstance(data, tuple) and isinstance(part, list | tuple | range))
        for part in data
    )
    samples = []
    for part in data if several else [data]:
        if isinstance(part, np.ma.MaskedArray):
            raise InputError(f"{what} is a masked array. Drop or fill the masked values first.")
        try:
            sample = part.copy() if hasattr(part, "iloc") else np.array(part)
        except ValueError:
            sample = np.array(None)
        if sample.ndim == 0 or len(sample) == 0:
            raise InputError(
                f"{what} must be an array or DataFrame with observations along axis 0, or a tuple "
                f"of these for several samples, not {part!r:.80}."
            )
        samples.append(sample)
    return tuple(samples)


def check_paired(samples: Samples) -> None:
    if len({len(sample) for sample in samples}) > 1:
        lengths = [len(sample) for sample in samples]
        raise InputError(f"Paired samples must have one length, but they have {lengths}.")


def rows(sample: Any, index: np.ndarray) -> Sequence[Any]:
    """The versions of a sample that the rows of `index` pick."""
    if hasattr(sample, "iloc"):  # repeated labels would break pandas' alignment
        return [sample.take(row).reset_index(drop=True) for row in index]
    return sample.take(index, axis=0)


@dataclass(frozen=True, eq=False)
class Simulated:
    """Data sets from the user's ``simulate(rng)``."""

    simulate: Callable[..., Any]
    samples: int

    def __call__(self, rng: Generator, n: int, params: Mapping[str, Any]) -> Stacks:
        given = accepted(self.simulate, params)
        sets = [as_samples(self.simulate(rng, **given), "What simulate returns") for _ in range(n)]
        for found in sets:
            if len(found) != self.samples:
                raise OutputError(
                    f"simulate returned {len(found)} samples, but data has {self.samples}. It must "
                    "return one data set in the form of data."
                )
        return list(zip(*sets, strict=True))


@dataclass(frozen=True, eq=False)
class Statistic:
    """The user's statistic, applied to several data sets at once."""

    fn: Callable[..., Any]
    vectorized: bool
    takes_axis: bool
    last: frozenset[str] = frozenset()  # outputs whose last axis counts the data sets, as in SciPy

    def __call__(self, stacks: Stacks, params: Mapping[str, Any]) -> Arrays:
        """Each output, with the data sets along axis 0."""
        given = accepted(self.fn, params)
        if not self.vectorized:
            axis = {"axis": 0} if self.takes_axis else {}
            outputs = (self.fn(*one, **axis, **given) for one in zip(*stacks, strict=True))
            return stack([_arrays(output, alone=True) for output in outputs])
        try:
            arrays = [np.asarray(versions) for versions in stacks]
        except ValueError:
            raise OutputError(
                "The simulated data sets differ in size. Pass vectorized=False."
            ) from None
        if self.takes_axis:
            given["axis"] = -1 if all(array.ndim == 2 for array in arrays) else 1
        found = _arrays(self.fn(*arrays, **given))
        return {k: np.moveaxis(v, -1, 0) if k in self.last else v for k, v in found.items()}


def _arrays(output: Any, alone: bool = False) -> Arrays:
    """The statistic of many data sets, or a copy of that of one `alone`."""
    found = {name: as_array(name, value, int(not alone)) for name, value in named(output).items()}
    return {name: array.copy() for name, array in found.items()} if alone else found


@dataclass(frozen=True, eq=False)
class Replicates:
    """The function of a resampling job: the statistic of n new data sets, or of one."""

    draw: Draw
    statistic: Statistic

    def __call__(self, rng: Generator, n: int | None = None, /, **params: Any) -> Arrays:
        found = self.statistic(self.draw(rng, n or 1, params), params)
        if n:
            return found
        # A lone number would lose its unit, which an array with no axes keeps.
        return {k: v[0, ...] if type(v) is Meant else v[0] for k, v in found.items()}


class Resampling(IID):
    """A statistic of data sets that `draw` makes."""

    _fn: Replicates

    def __init__(
        self,
        statistic: Callable[..., Any],
        samples: Samples,
        draw: Draw,
        *,
        vectorized: bool | None,
        batch_size: int | None,
        keep: bool,
        dims: Dims | None,
        coords: Coords | None,
    ) -> None:
        function("statistic", statistic)
        axis = _axis_parameter(statistic)
        if vectorized is None:
            flat = all(isinstance(sample, np.ndarray) and sample.ndim == 1 for sample in samples)
            # A simulator's data sets may differ in size.
            vectorized = axis is not None and flat and not isinstance(draw, Simulated)
        vectorized = flag("vectorized", vectorized)
        takes_axis = axis is not None and (vectorized or axis.default is axis.empty)
        if vectorized and batch_size is None:
            numbers = max(1, sum(np.size(sample) for sample in samples))
            batch_size = min(_MOST_BATCH, max(1, _BATCH_NUMBERS // numbers))
        fn = Replicates(draw, Statistic(statistic, vectorized, takes_axis))
        super().__init__(
            fn, vectorized=vectorized, batch_size=batch_size, keep=keep, dims=dims, coords=coords
        )
        self._samples = samples

    def __repr__(self) -> str:
        name = getattr(self._fn.statistic.fn, "__name__", "statistic")
        sizes = [len(sample) for sample in self._samples]
        return f"{type(self).__name__}({name}, sizes={sizes}, vectorized={self._vectorized})"

    def _check(self, params: Mapping[str, Any]) -> None:
        statistic, draw, count = self._fn.statistic, self._fn.draw, len(self._samples)
        used = accepted(statistic.fn, params)
        usage = f"statistic({', '.join(['sample'] * count)})"
        hint = "It gets one argument for each sample in data."
        # NumPy's functions show their signatures only through the ones that they wrap.
        fn = statistic.fn if inspect.isfunction(statistic.fn) else inspect.unwrap(statistic.fn)
        check_call(fn, usage, count, used | ({"axis": 0} if statistic.takes_axis else {}), hint)
        simulate = draw.simulate if isinstance(draw, Simulated) else None
        if simulate is not None:
            check_call(simulate, "simulate(rng)", 1, accepted(simulate, params))
        check_taken(params, [statistic.fn, simulate])

    def _observe(self, params: Mapping[str, Any]) -> Arrays:
        """The statistic of the data. This also learns the layout of a vectorized one."""
        statistic = self._fn.statistic
        one = statistic([[sample.copy()] for sample in self._samples], params)
        if statistic.vectorized:
            last = _batch_last(statistic, self._samples, one, params)
            statistic = Statistic(statistic.fn, True, statistic.takes_axis, last)
            self._fn = Replicates(self._fn.draw, statistic)
            one = {k: np.moveaxis(v, -1, 0) if k in last else v for k, v in one.items()}
        Layout.of(one, 1).validate()
        if not isinstance(self._fn.draw, Simulated):
            _check_labels_unused(statistic, self._samples, one, params)
        return {name: array[0] for name, array in one.items()}


def _check_labels_unused(
    statistic: Statistic, samples: Samples, one: Arrays, params: Mapping[str, Any]
) -> None:
    """Refuse a statistic that reads pandas' row labels, which resampled data do not have."""
    if statistic.vectorized or not any(hasattr(sample, "iloc") for sample in samples):
        return

    def agrees(stacks: Stacks) -> bool:
        other = statistic(stacks, params)
        return other.keys() == one.keys() and all(
            other[name].shape == value.shape
            and np.allclose(other[name], value, 1e-6, 1e-12, equal_nan=True)
            for name, value in one.items()
        )

    try:
        unlabelled = agrees([rows(s, np.arange(len(s))[np.newaxis]) for s in samples])
    except Exception:  # the resamples will raise it too, and say where
        return
    # A statistic that draws random numbers of its own does not agree even with itself.
    if not unlabelled and agrees([[sample.copy()] for sample in samples]):
        raise InputError(
            "The statistic depends on the data's row labels, but resampled rows are numbered "
            "afresh. Make the labels a column, with reset_index(), and put paired samples in one "
            "order."
        )


def _axis_parameter(fn: Any) -> inspect.Parameter | None:
    try:
        return inspect.signature(fn).parameters.get("axis")
    except (TypeError, ValueError):
        return None


def _batch_last(
    statistic: Statistic, samples: Samples, one: Arrays, params: Mapping[str, Any]
) -> frozenset[str]:
    """The outputs that count data sets along their last axis. One that mixes them is refused."""
    # The second data set has the first observation in place of every other one.
    index = [np.arange(len(sample)) * [[1], [1]] for sample in samples]
    for pair in index:
        pair[1, ::2] = 0
    with np.errstate(all="ignore"):
        two = statistic([rows(s, i) for s, i in zip(samples, index, strict=True)], params)
    last = set()
    for name, single in one.items():
        double = two.get(name, single)
        if single.ndim and double.shape == (2, *single.shape[1:]):
            first = double[:1]
        elif single.ndim and double.shape == (*single.shape[:-1], 2):
            first = double[..., :1]
            last.add(name)
        else:
            first = None
        scale = max([1e-300, *np.abs(double[np.isfinite(double)], dtype=float)])
        if first is None or first.shape != single.shape:
            fault = f"has shape {single.shape} for one data set and {double.shape} for two"
        elif not np.allclose(first, single, 1e-5, 1e-5 * scale, equal_nan=True):
            fault = "of one data set changes when another is stacked with it"
        else:
            continue
        raise OutputError(
            f"The statistic {name!r} {fault}. A vectorized statistic gets arrays shaped (data set, "
            "observation, ...) and must reduce only along axis 1. Or pass vectorized=False."
        )
    return frozenset(last)


def as_json(arrays: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """Flat lists of numbers as text, since JSON has neither NaN nor infinity."""
    return {k: [repr(x) for x in np.ravel(v).astype(float).tolist()] for k, v in arrays.items()}
