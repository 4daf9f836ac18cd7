"""The estimator of kind "replicates": a mean over independent copies of a set of points."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from mcdist.analysis.estimators import mean, singles
from mcdist.analysis.estimators.base import Cell, Estimate, Request
from mcdist.analysis.estimators.mean_rows import heavy_tails
from mcdist.analysis.findings import Finding
from mcdist.stats.intervals import lengthened, proportion_interval
from mcdist.stats.tail_fit import FEWEST_SAMPLES, too_heavy, unseen_by_design

_ENOUGH = 30
_NEAR_NORMAL = 16  # points, whose mean makes Student's interval sound with few replicates
_PLENTY = 2000
_LEAST_WORTH = 400  # with few replicates, Student's interval is wide enough for a mild tail
_ROUNDING = 1e-13  # by which sums of the same values differ in another order


def estimate(cell: Cell, request: Request) -> Estimate:
    """The plain mean's rows, mended where it takes a replicate for one evaluation."""
    found = mean.estimate(cell, request)
    if found.table.empty:
        return found
    frame, count, points = found.table.copy(), cell.count, cell.cost
    volume = cell.settings["volume"]
    layout = cell.record.layout
    wanted = np.concatenate([np.full(v.size, request.wants(v.name)) for v in layout.variables])
    if points > 2:
        found = _by_single_values(cell, found, wanted, request)
        frame = found.table.copy()
    centre = frame["mean"].to_numpy()
    mcse, low, high = (frame[name].to_numpy(copy=True) for name in ("mcse", "ci_low", "ci_high"))

    unseen = frame.index.isin([f.variable for f in found.findings if f.code == "no_hits"])
    mcse[unseen] *= volume
    high[unseen] *= volume
    # Replicates can agree by chance if f has a jump, since few points lie near enough to cross it.
    grain, events = grains(cell)[wanted], _hits(cell)[wanted] > 0
    counted = (grain > 0) & ~unseen & (count > 1)
    reach = grain * count * proportion_interval(0.0, count, request.level)[1]
    mcse[counted] = np.maximum(mcse, grain)[counted]
    low[counted] = np.minimum(low, np.maximum(centre - reach, np.where(events, 0, -np.inf)))[
        counted
    ]
    high[counted] = np.maximum(high, centre + reach)[counted]
    frame = frame.assign(mcse=mcse, ci_low=low, ci_high=high)
    if points == 1:
        return Estimate(frame, found.findings)

    floored, values = (
        set(frame.index[counted & events]),
        dict(zip(frame.index, centre / volume, strict=True)),
    )
    few = count == 1 or points >= _NEAR_NORMAL
    told = {finding.variable for finding in found.findings if finding.code == "constant"}
    rounded = [
        Finding("constant", name, "", note=True)
        for name in frame.index[_agreed(cell)[wanted]]
        if name not in told
    ]
    findings = [
        _reworded(finding, cell, values.get(finding.variable, 0.0), finding.variable in floored)
        for finding in (*found.findings, *rounded)
        if not (few and finding.code == "too_short")
    ]
    return Estimate(frame, [*findings, *_on_the_count(cell)])


def _by_single_values(
    cell: Cell, found: Estimate, wanted: np.ndarray, request: Request
) -> Estimate:
    """The tails judged by the values of f, of which there are many even with few replicates."""
    count, points = cell.count, cell.cost
    figures = {name: values[wanted] for name, values in singles.tails(cell).items()}
    findings = [f for f in found.findings if f.code != "tails_unjudged"]
    if count < 100:  # where few replicates differ, the grain sets the error
        findings = [f for f in findings if f.code != "few_hits"]
    if not figures or count * points < FEWEST_SAMPLES:
        if cell.record.spec.nets:  # a linear scramble gives wild tails to the means of any f
            findings = [f for f in findings if f.code != "heavy_tails"]
        message = (
            "The tails of f were not judged: that needs about 30 of its values, at most 64 columns "
            "of outputs, and a store that holds the extremes of every batch."
        )
        return Estimate(found.table, [*findings, Finding("tails_unjudged", None, message, True)])
    frame = found.table
    # A replicate's error is less skewed than a single value, but more than a mean of so many.
    worth = max(count * np.sqrt(points), min(count * points, _LEAST_WORTH))
    heavy = too_heavy(figures, request.chance / len(frame), worth, wary=request.wary)
    heavy &= frame["sd"].to_numpy() > 0
    mine = set(frame.index if count < _PLENTY else frame.index[heavy])
    findings = [f for f in findings if f.code != "heavy_tails" or f.variable not in mine]
    for i in np.flatnonzero(heavy).tolist():
        findings.append(heavy_tails(frame.index[i], figures, i, "The tail of f"))
    unseen = np.where(heavy, 0.0, unseen_by_design(figures))
    low, high = lengthened((frame["ci_low"].to_numpy(), frame["ci_high"].to_numpy()), unseen)
    return Estimate(frame.assign(ci_low=low, ci_high=high), findings)


def grains(cell: Cell) -> np.ndarray:
    """The least error of each column's mean, where its replicates could agree by chance; else 0."""
    hits = _hits(cell)
    # The height of a step is unknown, so each replicate may be out by one point's share.
    guess = np.abs(cell.total.mean) / cell.cost
    guess = np.where((hits == 0) & _agreed(cell) & (cell.count < _ENOUGH), guess, hits)
    return np.maximum(guess, singles.jumps(cell) * (cell.cost >= _NEAR_NORMAL))


def _agreed(cell: Cell) -> np.ndarray:
    """The columns, other than of zeros, whose replicates of many points differ only by rounding."""
    total = cell.total
    with np.errstate(all="ignore"):
        close = total.high - total.low < _ROUNDING * np.abs(total.mean)
    return close & (total.nonfinite == 0) & (cell.count > 1 and cell.cost >= _NEAR_NORMAL)


def _hits(cell: Cell) -> np.ndarray:
    """What one more hit would add to each column's mean, if it looks like an event's; else 0."""
    total, points, volume = cell.total, cell.cost, cell.settings["volume"]
    with np.errstate(all="ignore"):
        hits = np.stack([total.low, total.high, total.mean * cell.count]) / volume * points
        whole = np.isclose(hits, np.round(hits), rtol=1e-13, atol=1e-9).all(axis=0)
    event = whole & (hits[0] >= 0) & (hits[0] < points - 0.5) & (hits[1] < points + 0.5)
    event &= (hits[1] > 0.5) & (points >= _NEAR_NORMAL)
    return np.where(event, volume / points / cell.count, 0.0)


def _reworded(finding: Finding, cell: Cell, value: float, floored: bool) -> Finding:
    """A finding that speaks of values, made to speak of replicates."""
    if finding.code != "constant":
        message = finding.message.replace(" values ", " replicates ")
        if finding.code == "no_hits" and cell.settings["method"] == "antithetic":
            message += " Pairs also cancel exactly if f is odd about the centre."
        return dataclasses.replace(finding, message=message.replace("One value ", "One replicate "))
    points, message = cell.cost, f"All {cell.count:,} replicates agree exactly"
    if floored:
        message += ". For an indicator that may be chance, so the error is that of one hit."
    elif cell.count < _ENOUGH and points >= _NEAR_NORMAL:
        message += (
            ", which so few can do by chance if f is a step function, so the error is a guess: one "
            f"point's share of the mean. {_cure(cell, 10 * _ENOUGH)}."
        )
        if not value.is_integer():
            return Finding("too_short", finding.variable, message)
    else:
        message += ", so the error is 0 unless f has a step that none of them noticed."
    return dataclasses.replace(finding, message=message)


def _cure(cell: Cell, replicates: int) -> str:
    if cell.record.spec.nets:
        return f"Raise nets to {_ENOUGH} or more"
    return f"Run n = {replicates * cell.cost:,} or more" + ", or lower points" * (cell.cost > 2)


def _on_the_count(cell: Cell) -> Iterator[Finding]:
    count, points, cure = cell.count, cell.cost, _cure(cell, _ENOUGH)
    if count == 1:
        message = (
            f"There is one replicate of {points:,} points, and the error is taken between "
            f"replicates, so it is unknown. {cure}."
        )
        yield Finding("too_short", None, message)
    elif count < _ENOUGH:
        message = (
            f"There are only {count} replicates of {points:,} points. The interval is Student's "
            f"with {count - 1} degree{'s' * (count > 2)} of freedom, which allows for that, but "
            f"mcse is rough. {cure}."
        )
        yield Finding("few_replicates", None, message, note=True)
    elif count >= _PLENTY and cell.settings["method"] == "sobol":
        message = (
            f"{count:,} replicates are more than the error needs. Larger nets would do better for "
            "the same n: pass nets=32 in place of points, and they grow with n."
        )
        yield Finding("small_nets", None, message, note=True)
