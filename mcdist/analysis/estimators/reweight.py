"""The estimator of kind "reweight": means and gradients for each of a family of targets."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.estimators.base import Cell, Estimate, Request
from mcdist.analysis.estimators.curves import Curve, along, axes_of
from mcdist.analysis.estimators.weighted import Streamed, nonfinite, too_few, weight_findings
from mcdist.analysis.findings import Finding
from mcdist.records.kinds import LOG_Z, WEIGHT, helper, own
from mcdist.records.outputs import Variable
from mcdist.stats.weights import LN2, Jackknife, jackknife, unscaled


def estimate(cell: Cell, request: Request) -> Estimate:
    """A row for each estimate at each value of the parameter."""
    streamed = Streamed(cell)
    found, weights = list(_curves(streamed)), streamed[WEIGHT]
    tails = weights.tails()
    frames = [c.rows(request.level, pareto_k=tails.shape.reshape(c.ess.shape)) for c in found]
    findings = too_few(cell.count)
    ((name, values),) = cell.settings["over"].items()
    for k, value in enumerate(values):
        findings += weight_findings(weights, tails, k, f"{name}={value}", request)
    judged = not findings
    for curve in (curve for curve in found if curve.name in streamed):
        findings += _value_findings(streamed, curve, judged)
    aside = [row for curve in found if curve.name not in streamed for row in curve.names]
    return Estimate(pd.concat(frames), findings, aside if own(cell.record.layout) else [])


def dataset(cell: Cell) -> xr.Dataset:
    streamed, over = Streamed(cell), cell.settings["over"]
    arrays = {k: v for curve in _curves(streamed) for k, v in curve.labelled().items()}
    weights = streamed[WEIGHT]
    figures = {"ess": along(over, weights.ess), "pareto_k": along(over, weights.tails().shape)}
    return xr.Dataset(arrays | figures)


def _curves(streamed: Streamed) -> Iterator[Curve]:
    cell, weights = streamed.cell, streamed[WEIGHT]
    over, plain, sizes = cell.settings["over"], cell.settings["normalized"], weights.sizes
    w, ws = weights.block_mean, streamed[helper("slope", LOG_Z)].block_mean
    blocks = sizes.sum() ** 2 / (sizes**2).sum()

    def curve(name: str, axes: dict[str, Any], found: Jackknife) -> Curve:
        shape = [len(labels) for labels in axes.values()]
        ess = weights.ess.reshape(-1, *[1] * (len(shape) - 1))
        found = Jackknife(*(part.reshape(shape) for part in found))
        return Curve(name, axes, found, np.maximum(np.minimum(blocks, ess) - 1, 1), ess)

    variables = own(cell.record.layout)
    for variable in variables:
        name, single = variable.name, Variable(variable.name, variable.shape[1:], variable.dtype)
        wf, wfs = (
            streamed[key].block_mean.reshape(*w.shape, math.prod(single.shape))
            for key in (name, helper("slope", name))
        )
        if plain:
            power = weights.exponent[:, None]
            mean, slope = (
                Jackknife(unscaled(value, power), unscaled(error, power), skew)
                for value, error, skew in (jackknife(np.asarray, sizes, m) for m in (wf, wfs))
            )
        else:
            mean = jackknife(np.divide, sizes, wf, w[..., None])
            slope = jackknife(_covariance, sizes, w[..., None], ws[..., None], wf, wfs)
        yield curve(name, over | axes_of(cell, single), mean)
        yield curve(f"{name}_gradient", over | axes_of(cell, single), slope)
    if plain and variables:
        return
    log_z = jackknife(lambda w: np.log(w) + weights.exponent * LN2, sizes, w)
    slope = jackknife(np.divide, sizes, ws, w)
    yield curve(LOG_Z, over, log_z)
    yield curve(f"{LOG_Z}_gradient", over, slope)
    if data := cell.settings.get("data"):
        for suffix, known, part in (("", data["logp"], log_z), ("_gradient", data["slope"], slope)):
            value, error = np.array(known) - data["count"] * part.value, data["count"] * part.error
            yield curve(f"log_likelihood{suffix}", over, Jackknife(value, error, -part.skew))


def _covariance(w: np.ndarray, ws: np.ndarray, wf: np.ndarray, wfs: np.ndarray) -> np.ndarray:
    """Of f and the slope of the log density, which is the slope of the mean of f."""
    return wfs / w - wf / w * (ws / w)


def _value_findings(streamed: Streamed, curve: Curve, judged: bool) -> Iterator[Finding]:
    values, names = streamed[curve.name], curve.names
    yield from nonfinite(names, values)
    for i in np.flatnonzero(
        streamed[helper("slope", curve.name)].nonfinite * ~(values.nonfinite > 0)
    ):
        yield Finding(
            "nonfinite",
            f"{curve.name}_gradient{names[i][len(curve.name) :]}",
            "logp has no slope in the parameter at some points, as when the support moves with "
            "it, so there is no gradient.",
        )
    for i in np.flatnonzero(values.zero & judged):
        message = (
            "Every weighted value is 0, which does not bound the mean. Move the proposal; if it is "
            "so by design, leave it out with var_names."
        )
        yield Finding("no_hits", names[i], message)
    tails = values.tails()
    for i in np.flatnonzero(tails.heavy_products(False) & judged):
        message = (
            f"Weight x value has a heavy tail: {tails.evidence(i)}. The error may be too small. "
            "Use a proposal that goes more often where the value times the density is large."
        )
        yield Finding("heavy_tails", names[i], message)
