"""The estimator of kind "importance": plain or self-normalised means of weighted samples."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from mcdist.analysis.estimators.base import Cell, Estimate, Request, table
from mcdist.analysis.estimators.curves import each_cell
from mcdist.analysis.estimators.mean_iid import FEWEST, too_few_for_tails
from mcdist.analysis.estimators.weighted import (
    Columns,
    Streamed,
    Tails,
    nonfinite,
    thin,
    too_few,
    weight_findings,
)
from mcdist.analysis.findings import Finding
from mcdist.records.kinds import LOG_Z, PEAKS, WEIGHT, helper, own
from mcdist.records.outputs import Variable
from mcdist.stats.intervals import lengthened, proportion_interval, t_interval
from mcdist.stats.tail_fit import FEWEST_SAMPLES
from mcdist.stats.weights import unscaled

Rows = tuple[list[str], dict[str, Any], list[Finding]]

_ENOUGH_BLOCKS = 16
_ROUNDING = 4 * np.finfo(float).eps
_LOG_RANGE = 690.0  # of a float, leaving room for the error's digits


def estimate(cell: Cell, request: Request) -> Estimate:
    """A row for each element of f, and one for the normalising constant if that is unknown."""
    streamed, plain = Streamed(cell), cell.settings["normalized"]
    weights, tails = weights_of(streamed)
    variables = own(cell.record.layout)
    parts = [
        _plain(streamed, v, tails, request)
        if plain
        else _ratio(streamed, v, weights, tails, request)
        for v in variables
        if request.wants(v.name)
    ]
    findings = [*too_few(cell.count), *_tuning(cell.settings.get("tuning"))]
    if plain and variables and not weights.zero[0]:
        findings += _raw_weights(weights, tails, cell.settings.get("density", False))
    else:
        findings += weight_findings(weights, tails, 0, None, request)
    if not (plain and variables):
        parts.append(_log_z(weights, tails, request))
    if FEWEST <= cell.count < FEWEST_SAMPLES:
        findings.append(too_few_for_tails(cell.count))
    elif request.thorough and len(weights.sizes) < _ENOUGH_BLOCKS <= cell.count:
        message = (
            f"Only {len(weights.sizes)} blocks of samples were streamed, too few to judge the "
            "tail of each weighted value. To have them judged, lower batch_size."
        )
        findings.append(Finding("tails_unjudged", None, message, note=True))
    names = [name for part in parts for name in part[0]]
    keys = parts[0][1] if parts else ()
    columns = {key: np.concatenate([part[1][key] for part in parts]) for key in keys}
    if "log_mean" in columns and not _beyond_floats(columns["log_mean"]).any():
        del columns["log_mean"]
    findings += [finding for part in parts for finding in part[2]]
    return Estimate(table(names, **columns), findings, [LOG_Z] if variables else [])


def weights_of(streamed: Streamed) -> tuple[Columns, Tails]:
    """The raw weights and their tail."""
    weights = streamed[WEIGHT]
    if PEAKS not in streamed:
        return weights, weights.tails()
    peaks = streamed.nodes.high[:, streamed.cell.record.layout.columns[PEAKS]]
    return weights, weights.tails(np.maximum(peaks, 0).reshape(-1, 1))


def _error(sd: np.ndarray, count: int) -> np.ndarray:
    return sd / np.sqrt(count - 1) if count > 1 else np.full_like(sd, np.nan)


def _beyond_floats(log_mean: np.ndarray) -> np.ndarray:
    return np.isfinite(log_mean) & (np.abs(log_mean) > _LOG_RANGE)


def _plain(streamed: Streamed, variable: Variable, raw: Tails, request: Request) -> Rows:
    """The mean of weight x value. Only the weights where the value is not 0 matter to it."""
    names, values = streamed.cell.names(variable), streamed[variable.name]
    count, ess, tails = values.count, streamed[helper("size", variable.name)].ess, values.tails()
    # With no hits the weights that matter are unseen, so not even a bound is known.
    error = np.where(values.zero, np.nan, _error(values.sd, count))
    heavy = tails.heavy_products(raw.suspect)
    ends = t_interval(values.mean, error, count - 1, request.level, values.skew)
    low, high = lengthened(ends, np.where(heavy, 0.0, tails.unseen * values.sd))
    found = dict(mean=values.mean, sd=error * np.sqrt(count), mcse=error, ci_low=low, ci_high=high)
    found = {key: unscaled(value, values.exponent) for key, value in found.items()}
    found |= {"ess": ess, "pareto_k": tails.shape, "log_mean": values.log_mean}

    findings = list(nonfinite(names, values))
    for i in np.flatnonzero(values.zero):
        message = (
            f"All {count:,} weighted values are 0, which gives no bound on the mean. Move the "
            "proposal to where it is not 0; if it is so by design, leave it out with var_names."
        )
        findings.append(Finding("no_hits", names[i], message))
    findings += _heavy(names, tails, heavy)
    for i in np.flatnonzero(thin(ess, count, request) & ~heavy):
        message = (
            f"The estimate rests on about {ess[i]:.0f} of the {count:,} samples, too few for an "
            "error bar. Run longer, or move the proposal towards where the value is large."
        )
        findings.append(Finding("low_ess", names[i], message))
    for i in np.flatnonzero(_beyond_floats(values.log_mean)):
        message = (
            f"The mean is {'-' * bool(values.mean[i] < 0)}exp({values.log_mean[i]:.6f}), with a "
            f"relative error of {error[i] / abs(values.mean[i]):.2g}, which a float cannot hold: "
            "see the column log_mean. If the density lacks its constant, pass normalized=False."
        )
        findings.append(Finding("out_of_range", names[i], message))
    return names, found, findings


def _heavy(names: list[str], tails: Tails, heavy: np.ndarray) -> Iterator[Finding]:
    for i in np.flatnonzero(heavy):
        yield Finding(
            "heavy_tails",
            names[i],
            f"Weight x value has a heavy tail: {tails.evidence(i)}. The estimate may be far off "
            "and its error too small. More samples may not help: use a proposal that goes more "
            "often where the value times the density is large, such as one with heavier tails.",
        )


def _ratio(
    streamed: Streamed, variable: Variable, weights: Columns, tails: Tails, request: Request
) -> Rows:
    """sum(w f) / sum(w), with the error sqrt(sum w^2 (f - mean)^2) / sum(w)."""
    name, settings = variable.name, streamed.cell.settings
    names, values, count = streamed.cell.names(variable), streamed[name], weights.count
    cross, square = (streamed[helper(role, name)].mean for role in ("cross", "square"))
    centre, ess = np.array(settings["centres"].get(name, 0.0)), weights.ess
    with np.errstate(all="ignore"):
        shift = values.mean / weights.mean
        size = np.hypot(values.mean, values.sd)
        unit = np.where(values.zero, 1.0, size)  # so that squares stay in range
        ratio = shift / unit
        terms = (size / unit) ** 2 + ratio**2 * (weights.mean**2 + weights.sd**2)
        variance = np.maximum(terms - 2 * ratio * cross / unit, _ROUNDING * terms)
        error = _error(unit * np.sqrt(variance) / weights.mean, count)
        sd = np.sqrt(np.maximum(square / weights.mean - shift**2, 0))
        pulls = (values.block_mean - shift * weights.block_mean) * weights.sizes[:, None] / unit
        skew = (pulls**3).sum(axis=0) / (count * variance) ** 1.5
    mean = centre + shift
    low, high = t_interval(mean, error, np.maximum(ess - 1, 1), request.level, skew)

    findings = list(nonfinite(names, values))
    constant, event = values.zero & (ess > 0), name in settings.get("events", ())
    unseen = constant & (event or not mean.any())
    if event:
        low, high = np.maximum(low, 0), np.minimum(high, 1)
    if unseen.any():
        error[unseen] = 1 / ess
        low[unseen], high[unseen] = proportion_interval(mean[unseen], ess, request.level)
    for i in np.flatnonzero(constant):
        message = f"Every value with any weight is {mean[i]:g}"
        if unseen[i]:
            message += (
                ", and the interval holds only if the proposal goes wherever it is not. Run longer "
                "or move the proposal; if it is so by design, leave it out with var_names."
            )
            findings.append(Finding("no_hits", names[i], message))
        else:
            findings.append(Finding("constant", names[i], f"{message}.", note=True))
    if not tails.heavy[0] and not thin(ess, count, request)[0]:
        products = values.tails()
        findings += _heavy(names, products, products.heavy_products(tails.suspect))
    found = dict(mean=mean, sd=sd, mcse=error, ci_low=low, ci_high=high)
    found |= {"ess": ess.repeat(len(names)), "pareto_k": tails.shape.repeat(len(names))}
    return names, found, findings


def _log_z(weights: Columns, tails: Tails, request: Request) -> Rows:
    error = _error(weights.cv, weights.count)
    low, high = t_interval(1.0, error, weights.count - 1, request.level, weights.skew)
    with np.errstate(divide="ignore"):
        low, high = (weights.log_mean + np.log(np.maximum(end, 0)) for end in (low, high))
    found = dict(mean=weights.log_mean, sd=[np.nan], mcse=error, ci_low=low, ci_high=high)
    return [LOG_Z], found | {"ess": weights.ess, "pareto_k": tails.shape}, []


def _raw_weights(weights: Columns, tails: Tails, density: bool) -> Iterator[Finding]:
    """The plain estimator does not rest on these, but they can show a missing constant."""
    log_mean, error = weights.log_mean[0], _error(weights.cv, weights.count)[0]
    mean = f"{np.exp(log_mean):.4g}" if abs(log_mean) < _LOG_RANGE else f"exp({log_mean:.6g})"
    margin = 5 * error + 1e-4 if weights.count >= 100 else np.inf
    # Weights whose mean is 1 average over 1,000 less than once in 1,000 runs, whatever their tail.
    if density and log_mean > min(margin, np.log(1000)):
        yield Finding(
            "not_normalized",
            None,
            f"The weights average {mean}, but cannot average over 1 if both densities are "
            "normalised. For a mean under logp, pass normalized=False. As it stands, the estimate "
            "is the integral of f x exp(logp).",
        )
    elif tails.heavy[0]:
        yield Finding(
            "heavy_weights",
            None,
            f"The raw weights have a heavy tail: {tails.evidence(0)}. That is usual in sampling a "
            "rare event, and harmless where f is 0, but this proposal would not suit another f.",
            note=True,
        )
    elif density and log_mean < -margin:
        yield Finding(
            "partial_cover",
            None,
            f"The weights average {mean}, not 1. Either the proposal leaves out part of the "
            "target, which is right only if f is 0 there, or logp lacks its constant and needs "
            "normalized=False.",
            note=True,
        )


def _tuning(tuning: dict[str, Any] | None) -> Iterator[Finding]:
    if tuning:
        theta = np.array2string(np.array(tuning["theta"]), precision=4, threshold=12)
        message = (
            f"The proposal's parameters were tuned to {theta}, by {tuning['by'].replace('_', '-')} "
            f"on {tuning['samples']:,} pilot samples."
        )
        if not tuning["settled"]:
            message += " They had not settled: a larger pilot or a richer family may do better."
        if mixture := tuning.get("mixture"):
            message += (
                f" That member left out regions that the pilots hit, so the proposal is a mixture "
                f"of {len(mixture['shares'])} members, the start among them."
            )
        yield Finding("tuned", None, message, note=True)
        if share := tuning.get("missed"):
            yield Finding(
                "missed_region",
                None,
                f"Pilot runs hit regions that the tuned proposal hardly ever reaches, and which "
                f"hold about {100 * share:.2g}% of the answer. The error does not allow for them. "
                "Make the members wider, or mixtures that cover every way to the event.",
            )


def weight_stats(result: Any) -> xr.Dataset:
    """The raw weights of a run of `methods.importance` or `methods.weighted`, kept draws or not.

    Returns
    -------
    xarray.Dataset
        With the dimensions of any sweep:

        ``ess``, ``cv``
            Kish's effective sample size, and the weights' standard deviation over their mean.
        ``pareto_k``
            The shape of their tail, by Hill's estimator on the maxima of blocks: near 0 for
            bounded weights, and 0.5 or more where their variance is infinite.
        ``log_z``, ``log_z_mcse``
            The log of their mean, which estimates the normalising constant, and its error.
        ``tuned``
            If the proposal was a `methods.Family`, the parameters that were chosen.

    Examples
    --------
    >>> import mcdist
    >>> from scipy import stats
    >>> job = mcdist.methods.importance(None, lambda x: -(x**2) / 2, stats.t(5), normalized=False)
    >>> found = mcdist.weight_stats(mcdist.run(job, 10**5, seed=1))
    >>> round(float(found["log_z"]), 2), round(float(found["cv"]), 1)
    (0.92, 0.2)
    """
    return each_cell(
        "weight_stats", result, lambda kind: kind.weighted and kind.sample, _weight_figures
    )


def _weight_figures(cell: Cell) -> xr.Dataset:
    weights, tails = weights_of(Streamed(cell))
    error = weights.cv / np.sqrt(cell.count - 1 or np.nan)
    figures = dict(ess=weights.ess, cv=weights.cv, pareto_k=tails.shape)
    figures |= dict(log_z=weights.log_mean, log_z_mcse=error)
    found = xr.Dataset({name: value[0] for name, value in figures.items()})
    if tuning := cell.settings.get("tuning"):
        theta = np.array(tuning["theta"])
        found["tuned"] = [f"tuned_dim_{i}" for i in range(theta.ndim)], theta
    return found
