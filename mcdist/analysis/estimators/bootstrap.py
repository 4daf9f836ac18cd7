"""The estimator of kind "bootstrap": several rows for each element of the statistic."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcdist.analysis.estimators.base import Cell, Estimate, Request, table
from mcdist.analysis.estimators.mean_iid import sample_findings
from mcdist.analysis.findings import Finding
from mcdist.stats.bootstrap import FIGURES, figures

_SMALL_SAMPLE = 15
# No relative tolerance suits a bias near 0, and the MSE is in other units.
_ASIDE = ("estimate", "bias", "mse")


def estimate(cell: Cell, request: Request) -> Estimate:
    """Rows named as in ``x[bias]``, from the kept replicates."""
    settings = cell.settings
    shown = FIGURES if "acceleration" in settings else FIGURES[:-2]
    names, rows, findings = [], [], list(_run_findings(settings))
    for variable in (v for v in cell.record.layout.variables if request.wants(v.name)):
        source = cell.source(variable.name)
        observed, truth, acceleration = (
            np.array(settings.get(key, {}).get(variable.name, ["nan"] * variable.size), float)
            for key in ("estimate", "truth", "acceleration")
        )
        columns = (column for series in source.series() for column in series.values)
        for i, (name, replicates) in enumerate(zip(source.names, columns, strict=True)):
            found = figures(replicates, observed[i], truth[i], acceleration[i], request.level)
            names += [f"{name}[{figure}]" for figure in shown]
            rows.append(found[: len(shown)])
            findings += _findings(name, replicates, observed[i], rows[-1], acceleration[i])
        findings += [
            dataclasses.replace(finding, variable=f"{finding.variable}[se]")
            for finding in sample_findings(cell, variable.name, request)
            if finding.code == "heavy_tails"
        ]
    value, mcse, low, high = np.concatenate([np.empty((0, 4)), *rows]).T
    frame = table(names, mean=value, mcse=mcse, ci_low=low, ci_high=high)
    aside = [name for name in names if name.endswith(tuple(f"[{key}]" for key in _ASIDE))]
    return Estimate(frame, findings, aside)


def _run_findings(settings: dict[str, Any]) -> Iterator[Finding]:
    if error := settings.get("jackknife_error"):
        message = (
            f"There is no BCa interval: with an observation left out, the statistic gave {error}"
        )
        yield Finding("no_bca", None, message, note=True)
    if (size := min(settings["sizes"])) < _SMALL_SAMPLE and not settings["parametric"]:
        message = (
            f"With only {size} observations in a sample, bootstrap intervals are too narrow, "
            "however many resamples are drawn."
        )
        yield Finding("small_sample", None, message, note=True)


def _findings(
    name: str, replicates: np.ndarray, observed: float, found: np.ndarray, acceleration: float
) -> Iterator[Finding]:
    count, row = len(replicates), f"{name}[se]"
    if bad := np.count_nonzero(~np.isfinite(replicates)):
        message = (
            f"{bad:,} of {count:,} replicates are NaN or infinite, so there are no figures. Define "
            "the statistic on every resample, even one that repeats a few observations."
        )
        yield Finding("nonfinite", row, message)
    elif count > 1 and (replicates == observed).all():
        message = "No resample changed the statistic, so the bootstrap cannot see its error."
        yield Finding("constant", row, message, note=True)
    elif count >= 100 and not replicates.min() < observed < replicates.max():
        side = "below" if observed <= replicates.min() else "above"
        message = (
            f"No replicate lies {side} the estimate. The bootstrap fails for a statistic at the "
            "edge of its range, such as a maximum: do not trust these intervals."
        )
        yield Finding("bootstrap_edge", row, message)
    elif count < 2 or np.isinf(found[4:, 2:]).any():
        message = (
            f"{count:,} resamples do not reach far enough into the tails to fix the intervals' "
            "ends. Run ten times as many."
        )
        yield Finding("too_short", row, message)
    elif len(found) == len(FIGURES) and np.isnan(found[-1, 0]):
        message = (
            f"BCa is undefined at this level, with an acceleration of {acceleration:.2g}. Use the "
            "percentile interval, and pass jackknife=0."
        )
        yield Finding("no_bca", f"{name}[bca_low]", message)
