"""Kernel densities in one or more dimensions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.distributions import streamed_density
from mcdist.analysis.distributions.gather import numbers_of, samples_of
from mcdist.analysis.distributions.samples import FEW, Samples
from mcdist.analysis.distributions.streamed import Streamed
from mcdist.analysis.draws.inputs import choose
from mcdist.analysis.estimators.cells import refuse_clash
from mcdist.analysis.findings import listed
from mcdist.arguments import limits, whole
from mcdist.errors import InputError
from mcdist.stats.distributions import smoothing
from mcdist.stats.distributions.bandwidth import choose_kernel
from mcdist.stats.distributions.empirical import Empirical
from mcdist.stats.distributions.sample import Sample

_OUTPUTS = ("density", "mcse", "bandwidth", "kernel", "mass", "name", "other", "point", "value")
_MOST_DIMENSIONS = 10
_MOST_GRID = 2**22
_SCALES = (1e-140, 1e140)  # a kernel's variance must fit in a float


def density(
    x: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    at: Any = None,
    low: Any = None,
    high: Any = None,
    bounds: Any = None,
    bandwidth: Any = None,
    points: int | None = None,
    weights: Any = None,
    log_weights: Any = None,
    independent: bool | None = None,
) -> xr.Dataset:
    """The density of one column, or the joint density of several, by a Gaussian kernel.

    The bandwidth follows the roughness of the draws, so separate modes stay sharp. It allows for
    weights, repeated draws and correlation, and in several dimensions the kernel may be slanted.

    Parameters
    ----------
    x, var_names, weights, log_weights, independent
        As for `ecdf`. Up to 3 columns on a grid, and up to 10 with `at`. Streamed quantiles give
        one column at a time.
    at : array_like, optional
        Points shaped (point,) or (point, column), in place of a grid. Each costs a pass over the
        draws.
    low, high : float, or a list or dict with one for each column, optional
        Where the distribution ends, with None for no end. No mass is put beyond.
    bounds : (low, high), or a list or dict of these, optional
        Another way to give `low` and `high`.
    bandwidth : float or list of float, optional
        The kernel's standard deviation along each column, in its own units.
    points : int, optional
        Along each axis of the grid. By default enough to resolve the kernel.

    Returns
    -------
    xarray.Dataset
        ``density`` and its standard error ``mcse``, which does not count the blur from the kernel.
        They lie along ``value`` for one column, and otherwise along the columns' names, or along
        ``point`` with `at`. Also ``bandwidth``; for several columns the ``kernel``'s covariance;
        and for a grid, which leaves off long thin tails, the ``mass`` that it holds.

    Examples
    --------
    >>> import numpy as np, mcdist
    >>> rng = np.random.default_rng(1)
    >>> draws = rng.normal(rng.choice([-10, 10, 10], 10_000))
    >>> found = mcdist.density(draws)
    >>> round(float(found.bandwidth), 1), round(float(found.density.integrate("value")), 3)
    (0.2, 1.0)
    """
    samples = samples_of(x, var_names, weights, log_weights, independent)
    names, dim = samples.names, len(samples.names)
    if dim > 1 and isinstance(samples, Streamed):
        raise InputError(
            f"A joint density of {listed(names)} needs kept draws. Choose one column, as in "
            f"var_names={names[0]!r}, or run the job with keep=True."
        )
    if dim > (3 if at is None else _MOST_DIMENSIONS):
        raise InputError(
            f"This would be the joint density of {dim:,} columns ({listed(names)}). Choose up to 3 "
            f"with var_names, as in var_names={names[0]!r}, or up to {_MOST_DIMENSIONS} with `at`."
        )
    if points is not None:
        points = whole("points", points, 8, int(_MOST_GRID ** (1 / dim) + 1e-9))
        if at is not None:
            raise InputError("Pass `at` for given points or `points` for a grid, not both.")
    dims = [f"{n}_value" if n in _OUTPUTS else n for n in names] if dim > 1 else ["value"]
    if not samples.present.all():
        raise InputError(f"Some cells of the sweep have no {listed(names)}. Use mcdist.ecdf.")
    refuse_clash(samples.design.names, [*_OUTPUTS, *dims])
    if (given := limits(bounds, low, high, (None, None))) is not bounds:
        bounds = list(
            zip(_each("low", given[0], names), _each("high", given[1], names), strict=True)
        )
    ends, widths = _bounds(bounds, names), _widths(bandwidth, dim)
    at = None if at is None else _points(at, dim)
    counted = streamed_density.histograms(samples) if isinstance(samples, Streamed) else []
    draws = map(samples.joint, np.ndindex(samples.shape))
    draws = map(streamed_density.stand_ins, counted) if counted else draws
    cells = [_checked(cell, names, ends) for cell in draws]
    kernels = [_kernel(samples, cell, ends, widths) for cell in cells]
    if counted and widths is None:
        kernels = list(map(streamed_density.narrowed, counted, kernels))

    coords: dict[str, Any]
    if at is None:
        axes = _grid(cells, kernels, ends, points)
        coords = dict(zip(dims, axes, strict=True))
    else:
        coords = {name: ("point" if dim > 1 else name, at[:, i]) for i, name in enumerate(dims)}
        dims = ["point"] if dim > 1 else dims

    def smooth(sample: Sample, kernel: np.ndarray) -> streamed_density.Smoothed:
        if at is None:
            return smoothing.on_grid(sample, kernel, ends, axes)
        return (*smoothing.at_points(sample, kernel, ends, at), kernel)

    found = [
        streamed_density.smoothed(c, k, smooth) for c, k in zip(counted, kernels, strict=False)
    ]
    found = found or list(map(smooth, cells, kernels))
    if any(
        (smoothing.finest(used) > 1.5 * smoothing.finest(kernel)).any()
        for (_, _, used), kernel in zip(found, kernels, strict=True)
    ):
        samples.doubt(
            listed(names),
            "The grid is too coarse for the detail in the draws, so the kernel was widened. Raise "
            "`points`, pass `at`, or transform the draws, as by a logarithm.",
        )
    samples.warn()
    return _labelled(samples, found, dims, coords, gridded=at is None)


def _labelled(
    samples: Samples, found: list[Any], dims: list[str], coords: dict[str, Any], gridded: bool
) -> xr.Dataset:
    sweep, names = list(samples.sweep), samples.names
    values, errors, kernels = (
        np.reshape(part, (*samples.shape, *part[0].shape)) for part in zip(*found, strict=True)
    )
    out = xr.Dataset(
        {
            "density": ((*sweep, *dims), values),
            "mcse": ((*sweep, *dims), errors),
            "bandwidth": ((*sweep, "name"), np.sqrt(kernels.diagonal(0, -2, -1))),
        },
        samples.design.coords | coords | {"name": names},
    )
    if gridded:
        out["mass"] = out["density"].integrate(dims)
    if len(names) > 1:
        return out.assign(kernel=((*sweep, "name", "other"), kernels)).assign_coords(other=names)
    out["value"].attrs["long_name"] = names[0]
    return out.isel(name=0, drop=True)


def _grid(
    cells: list[Sample], kernels: list[np.ndarray], bounds: np.ndarray, points: int | None
) -> list[np.ndarray]:
    """One grid for all the cells of a sweep."""
    spans = np.array([smoothing.extent(c, k, bounds) for c, k in zip(cells, kernels, strict=True)])
    ends = np.column_stack([spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)])
    return smoothing.grid_for(ends, np.min([smoothing.finest(k) for k in kernels], axis=0), points)


def _kernel(
    samples: Samples, sample: Sample, bounds: np.ndarray, widths: np.ndarray | None
) -> np.ndarray:
    for name, x in zip(samples.names, sample.values.T, strict=True):
        column = Sample(x, sample.weights, sample.lengths)
        if sample.lengths is not None and Empirical(column).central_ess() < min(FEW, len(x) / 2):
            message = f"The draws are worth under {FEW} independent ones, so the shape, and the "
            samples.doubt(name, f"{message}weights of any modes, are rough. See mcdist.check.")
        if widths is None and np.ptp(x[sample.shares > 1e-12]) == 0:
            value = x[sample.shares.argmax()]
            raise InputError(f"Every draw of {name} that counts is {value:g}: it has no density.")
    if widths is not None:
        return np.diag(widths**2)
    try:
        kernel, choices = choose_kernel(sample, bounds)
    except np.linalg.LinAlgError:
        raise InputError(
            f"One of {listed(samples.names)} is a linear function of the others, so they have no "
            "joint density. Leave one out with var_names."
        ) from None
    for name, choice in zip(samples.names, choices, strict=True):
        if choice.atom is not None:
            value, share = choice.atom
            message = f"The single value {value:g} holds {share:.0%} of the draws, and shows as a "
            samples.doubt(name, f"{message}peak whose height means nothing. See mcdist.ecdf.")
        elif choice.step and choice.distinct < 10:
            message = f"There are only {choice.distinct} distinct values, which have no density "
            samples.doubt(name, f"{message}and are shown smoothed. See mcdist.ecdf.")
    return kernel


def _checked(sample: Sample, names: list[str], bounds: np.ndarray) -> Sample:
    for name, x, (low, high) in zip(names, sample.values.T, bounds, strict=True):
        if count := np.count_nonzero(np.isinf(x)):
            raise InputError(
                f"{name} has {count:,} infinite draws, so no density. Use mcdist.ecdf."
            )
        if x.min() < low or x.max() > high:
            raise InputError(
                f"{name} has draws from {x.min():g} to {x.max():g}, outside its bounds "
                f"({low:g}, {high:g}). Bounds say where the distribution ends; to see a part of "
                "it, pass `at`."
            )
        span = x.max() / 2 - x.min() / 2
        if span and not _SCALES[0] < span < _SCALES[1]:
            raise InputError(f"The draws of {name} span {2 * span:.1e}. Change their units first.")
    return sample


def _each(name: str, end: Any, names: list[str]) -> list[Any]:
    """`low` or `high`, as one value for each column."""
    if isinstance(end, Mapping):
        choose(names, list(end) or None)
        return [end.get(column) for column in names]
    try:
        return list(np.broadcast_to(np.array(end, object), len(names)))
    except ValueError:
        raise InputError(
            f"{name} must be a number, or a list or dict for {listed(names)}; not {end!r:.100}."
        ) from None


def _bounds(bounds: Any, names: list[str]) -> np.ndarray:
    """Shaped (column, 2), and infinite where there is none."""
    pairs = [None] * len(names) if bounds is None else bounds
    if isinstance(bounds, Mapping):
        choose(names, list(bounds) or None)
        pairs = [bounds.get(name) for name in names]
    try:
        if len(names) == 1 and len(pairs) == 2:
            pairs = [pairs]
        ends = np.array([(None, None) if pair is None else tuple(pair) for pair in pairs], object)
        ends = np.where(ends == None, [-np.inf, np.inf], ends).astype(float)  # noqa: E711
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape != (len(names), 2) or not (ends[:, 0] < ends[:, 1]).all():
        raise InputError(
            f"The bounds must give each of {listed(names)} a low below its high, or None for no "
            f"end, as in low={{{names[0]!r}: 0}}; they are {bounds!r}."
        )
    return ends


def _widths(bandwidth: Any, dim: int) -> np.ndarray | None:
    if bandwidth is None:
        return None
    widths = numbers_of("bandwidth", bandwidth)
    if (
        widths.shape not in ((), (dim,))
        or not ((widths > _SCALES[0]) & (widths < _SCALES[1])).all()
    ):
        raise InputError(
            f"bandwidth must be a positive number, or one for each of the {dim} columns, "
            f"not {bandwidth!r}."
        )
    return np.broadcast_to(widths, dim)


def _points(at: Any, dim: int) -> np.ndarray:
    array = numbers_of("at", at)
    points = array.reshape(-1, 1) if dim == 1 and array.ndim < 2 else np.atleast_2d(array)
    if points.shape[1:] != (dim,) or not np.isfinite(points).all():
        raise InputError(f"at must be finite and shaped (point, {dim}), not {array.shape}.")
    return points
