"""The estimator of kind "smc": replicates pooled in proportion to their normalising constants."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcdist.analysis.estimators.base import Cell, Estimate, Request
from mcdist.analysis.estimators.curves import Curve, along, axes_of
from mcdist.analysis.estimators.weighted import Columns, Streamed, nonfinite, too_few
from mcdist.analysis.findings import Finding
from mcdist.records.kinds import LOG_Z, WEIGHT, helper, own
from mcdist.records.outputs import Variable
from mcdist.stats.weights import LN2, Jackknife, jackknife

_FEWEST_PARTICLES, _FEWEST_REPLICATES = 20, 8  # effective ones
_UNEVEN = 0.5  # a coefficient of variation among the replicates' constants


def estimate(cell: Cell, request: Request) -> Estimate:
    """A row for each mean at each time, and one for the last normalising constant."""
    streamed = Streamed(cell)
    weights = streamed[WEIGHT]
    *means, log_z = _curves(streamed)
    last = Jackknife(*(part.ravel()[-1:] for part in log_z.found))
    frames = [curve.rows(request.level) for curve in means if request.wants(curve.name)]
    frames.append(
        Curve(LOG_Z, {}, last, log_z.df.ravel()[-1], log_z.ess.ravel()[-1]).rows(request.level)
    )
    findings = [*too_few(cell.count, "replicate"), *_run_findings(streamed, weights)]
    for curve in means:
        findings += nonfinite(curve.names, streamed[curve.name])
        findings += _unseen(curve, cell)
    return Estimate(pd.concat(frames), findings, [LOG_Z] if means else [])


def dataset(cell: Cell) -> xr.Dataset:
    streamed, steps = Streamed(cell), {"step": cell.record.spec.coords["step"]}
    arrays = {k: v for curve in _curves(streamed) for k, v in curve.labelled().items()}
    for name in ("ess", "resampled"):
        arrays[name] = along(steps, streamed[helper("figure", name)].mean)
    return xr.Dataset(arrays)


def _curves(streamed: Streamed) -> Iterator[Curve]:
    """Each mean, and then log_z."""
    cell, weights = streamed.cell, streamed[WEIGHT]
    w, sizes = weights.block_mean, weights.sizes
    lead = next(v.shape for v in cell.record.layout.variables if v.name == WEIGHT)

    def curve(variable: Variable, found: Jackknife) -> Curve:
        ess = weights.ess.reshape(lead + (1,) * (len(variable.shape) - len(lead)))
        found = Jackknife(*(part.reshape(variable.shape) for part in found))
        df = np.maximum(np.minimum(ess, len(sizes)) - 1, 1)
        return Curve(variable.name, axes_of(cell, variable), found, df, ess)

    for variable in own(cell.record.layout):
        products = streamed[variable.name].block_mean.reshape(*w.shape, -1)
        mean = curve(variable, jackknife(np.divide, sizes, products, w[..., None]))
        error = np.where(_never(mean, cell), np.nan, mean.found.error)
        yield dataclasses.replace(mean, found=mean.found._replace(error=error))
    found = jackknife(lambda w: np.log(w) + weights.exponent * LN2, sizes, w)
    # Replicates that agree exactly may yet all have missed a rare death of a particle.
    floor = 1 / (weights.count * cell.settings["particles"])
    yield curve(
        Variable(LOG_Z, lead, "float64"), found._replace(error=np.maximum(found.error, floor))
    )


def _never(curve: Curve, cell: Cell) -> np.ndarray:
    """Which means are of an event that no particle saw."""
    zero = curve.found.value == 0
    return zero & (zero.all() or curve.name in cell.settings["events"])


def _unseen(curve: Curve, cell: Cell) -> Iterator[Finding]:
    names = curve.names
    for i in np.flatnonzero(_never(curve, cell)):
        message = (
            "It was 0 for every particle, so its error is unknown. Steer the particles towards "
            "the event; if it is so by design, leave it out with var_names or times."
        )
        yield Finding("no_hits", names[i], message)


def _run_findings(streamed: Streamed, weights: Columns) -> Iterator[Finding]:
    settings, count = streamed.cell.settings, weights.count
    particles, steps = settings["particles"], streamed.cell.record.spec.coords["step"]
    ess = streamed[helper("figure", "ess")].mean
    if weights.zero.any():
        yield Finding(
            "no_weight",
            None,
            f"By step {steps[int(ess.argmin())]}, every particle of every replicate had weight 0. "
            "Use more particles, or a step that keeps more of them alive.",
        )
        return
    if not settings["threshold"]:  # weights that are never acted on matter only where they are used
        times = streamed.cell.record.spec.coords.get("time", steps[-1:])
        used = np.isin(np.arange(len(steps)), np.searchsorted(steps, times, side="right") - 1)
        ess = np.where(used, ess, np.inf)
    least, uneven = ess.min(), weights.cv.max() > _UNEVEN
    if least < particles / 10 and (
        least < _FEWEST_PARTICLES or (uneven and least < particles / 100)
    ):
        cure = "more particles, or a step" if settings["threshold"] else "resampling, or a step"
        yield Finding(
            "collapse",
            None,
            f"At step {steps[int(ess.argmin())]} the {particles:,} particles were on average worth "
            f"{least:.1f}, so estimates may be biased and their errors too small. Use {cure} that "
            "proposes closer to the target.",
        )
    worth = weights.ess.min()
    if worth < count / 2 and (worth < _FEWEST_REPLICATES or weights.tails().heavy.any()):
        yield Finding(
            "uneven_replicates",
            None,
            f"The replicates' normalising constants differ so much that {count:,} are worth "
            f"{worth:.1f}, and the errors may be too small. Use more particles in each, which "
            "helps more than more replicates do.",
        )
    name = helper("figure", "unstopped")
    if name in streamed and (share := streamed[name].mean[0] / weights.mean[-1]):
        yield Finding(
            "unstopped",
            None,
            f"After {settings['steps']:,} steps, particles with {share:.2g} of the weight had not "
            "stopped, and count as they then stood. Raise steps.",
        )
