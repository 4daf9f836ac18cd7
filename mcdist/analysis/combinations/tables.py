"""Tables of quantities that are derived from a run's means."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcdist.analysis.checks.summary import with_notes
from mcdist.analysis.combinations.joint_means import Origin
from mcdist.analysis.estimators.assess import assess, stacked
from mcdist.analysis.estimators.base import Estimate, Request, table
from mcdist.analysis.findings import Finding
from mcdist.errors import InputError, warn
from mcdist.records.cells import Design
from mcdist.records.kinds import traits
from mcdist.records.record import Record
from mcdist.stats.combinations import Error
from mcdist.stats.intervals import t_interval

ROUNDING = 2.0**-52

_FEW_CARRIERS = 5
_FEW_DEGREES = 5


def need_means(origin: Origin, who: str) -> None:
    if not traits(origin.kind).plain_mean:
        raise InputError(
            f"{who} needs a result whose estimates are plain means, and this one's are of the "
            f"kind {origin.kind!r}. Return the quantities from an mcdist.IID job instead."
        )


def rows(
    names: Sequence[str],
    mean: np.ndarray,
    error: Error,
    grain: np.ndarray,
    level: float,
    **columns: Any,
) -> Estimate:
    """A summary's rows. `grain` is what one more hit of an event would change each mean by.

    Indicators that never disagreed seem to cancel exactly, so the error is at least one hit's, and
    the interval reaches as far as the rule of three.
    """
    known = np.isfinite(mean)
    mcse = np.where(known, np.maximum(error.mcse, grain), np.nan)
    low, high = t_interval(mean, mcse, error.df, level, error.skew)
    reach = -np.log1p(-level) * grain
    frame = table(
        names,
        mean=mean,
        sd=np.where(known, error.sd, np.nan),
        mcse=mcse,
        ci_low=np.minimum(low, mean - reach),
        ci_high=np.maximum(high, mean + reach),
        **columns,
    )
    return Estimate(frame, list(_doubts(names, error, known, grain)))


def _doubts(
    names: Sequence[str], error: Error, known: np.ndarray, grain: np.ndarray
) -> Iterator[Finding]:
    cure = "Run longer, keep the draws, or lower batch_size."
    if (known & np.isnan(error.mcse)).any():
        yield Finding("too_short", None, f"There are too few batches for an error. {cure}")
    elif (few := known & (error.df < _FEW_DEGREES) & (error.mcse > 0)).any():
        message = (
            f"The error has only {error.df[few].min():.0f} degrees of freedom. The interval allows "
            f"for that, but mcse is rough. {cure}"
        )
        yield Finding("few_batches", None, message, note=True)
    for i in np.flatnonzero(known & (error.carriers < _FEW_CARRIERS)).tolist():
        message = "A handful of samples make up its variance, so mcse is a guess. Run longer."
        yield Finding("few_hits", names[i], message, note=bool(grain[i] > 0))


def problems(origin: Origin, var_names: Iterable[str]) -> list[Finding]:
    """What `summary` would warn of in these variables or rows."""
    names = tuple(dict.fromkeys(var_names))
    return [f for f in assess(origin.x, Request(names)).findings if not f.note]


def effort(record: Record | None) -> dict[str, float]:
    """The evaluations, or draws of all chains, and the seconds that one cell took on average."""
    if record is None:
        return {}
    spec, seconds = record.spec, record.notes.get("seconds") or np.nan
    n = sum(record.lengths) if spec.nets else float(record.moments.count.sum()) * spec.cost
    n /= spec.cells
    return {"n": n, "seconds": seconds / spec.cells} | ({"uneven": True} if record.extents else {})


def joined(parts: Sequence[Estimate], design: Design) -> Estimate:
    """The cells' rows as one table, and their findings marked with their cells."""
    findings = [
        dataclasses.replace(finding, cell=design.labels(cell))
        for cell, part in enumerate(parts)
        for finding in part.findings
    ]
    return Estimate(stacked([part.table for part in parts], design), findings)


def finish(
    parts: Sequence[Estimate],
    design: Design,
    inherited: Sequence[Finding],
    spent: dict[str, float],
) -> pd.DataFrame:
    """The cells' rows as one table, with their findings as its notes and as warnings."""
    found = joined(parts, design)
    frame, findings = found.table, [*inherited, *found.findings]
    _warn_of(findings)
    frame.attrs.update(spent)
    return with_notes(frame, findings)


def _warn_of(findings: Sequence[Finding]) -> None:
    """Once for each kind of problem. No hits already shows in the interval."""
    faults = [finding for finding in findings if not finding.note and finding.code != "no_hits"]
    for code, count in Counter(finding.code for finding in faults).items():
        first = next(finding for finding in faults if finding.code == code)
        warn(str(first) + f" Likewise {count - 1:,} more: see attrs['notes']." * (count > 1))
