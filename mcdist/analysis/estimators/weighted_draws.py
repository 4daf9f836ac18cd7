"""Means of another tool's weighted sample: a reweighted chain, importance or nested sampling."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy import special

from mcdist.analysis.draws.columns import Source
from mcdist.analysis.draws.weights import Weighting
from mcdist.analysis.estimators.base import Estimate, Request, table
from mcdist.analysis.estimators.mean_rows import Rows
from mcdist.analysis.findings import Finding
from mcdist.stats.chains.batch_means import mean_error
from mcdist.stats.chains.series import SHORTEST, Figures, Series, joined, spread_out
from mcdist.stats.intervals import proportion_interval, t_interval
from mcdist.stats.tail_fit import too_heavy
from mcdist.stats.tails import Blocks, tail_figures
from mcdist.stats.weights import effective_size, lopsided, volume_variance

_FEW_HITS = 10


def from_draws(sources: Sequence[Source], draws: xr.Dataset, request: Request) -> Estimate:
    """The rows and findings for these variables of a Dataset that has `log_weight`."""
    weighting = Weighting.of(draws)
    rows = Rows.of([(source.names, source.is_bool) for source in sources])
    found = joined([_figures(part, weighting) for source in sources for part in source.series()])
    mean, mcse = found["mean"], found["mcse"]
    low, high = t_interval(mean, mcse, found["df"], request.level, found["skew"])
    worth, unseen = effective_size(weighting.shares), rows.unseen(found)
    mcse[unseen] = 1 / worth
    if (events := unseen | found["binary"]).any():
        trials = np.where(unseen, worth, found["ess"])[events]
        least, most = proportion_interval(mean[events].clip(0, 1), trials, request.level)
        low[events] = np.fmin(low[events], least).clip(0, 1)
        high[events] = np.fmax(high[events], most).clip(0, 1)
    frame = table(
        rows.names, mean=mean, sd=found["sd"], mcse=mcse, ci_low=low, ci_high=high, ess=found["ess"]
    )
    findings = [*_rare(rows, found, worth), *_findings(rows.names, found, weighting, request)]
    return Estimate(frame, findings)


def _figures(series: Series, weighting: Weighting) -> Figures:
    """To first order, the error of a weighted mean is the sum of weight x deviation."""
    shares, size = weighting.shares, series.total
    pivot = series.values[:, shares.argmax(), None]
    with np.errstate(all="ignore"):
        values = np.where(shares > 0, series.values - pivot, 0.0)
        shift = values @ shares
        deviations = np.where(shares > 0, values - shift[:, None], 0.0)
        sd = np.sqrt(deviations**2 @ shares)
    varies = sd > 0
    terms = deviations[varies] / sd[varies, None] * shares
    variance = (terms**2).sum(axis=1)
    with np.errstate(all="ignore"):
        skew = (terms**3).sum(axis=1) / variance**1.5
        df = np.maximum(variance**2 / (terms**4).sum(axis=1), 1) * 2
    apart, heavy = np.ones(len(terms)), np.zeros(len(terms))
    if weighting.shrinkage is not None:
        variance = variance + volume_variance(terms, weighting.shrinkage)
    elif len(terms) and series.longest >= SHORTEST:
        standard = Series(terms, series.lengths).standardised()[0]
        error = mean_error(standard)
        time = np.fmax(error.variance, 1)
        variance, df = variance * time, np.fmin(df, error.df)
        tails = tail_figures(Blocks.of_series(standard), size / time)
        heavy = too_heavy(tails, Request.chance / len(terms)) * 1.0
        apart = _disagreement(terms, series.lengths)
    figures = dict(mcse=sd[varies] * np.sqrt(variance), ess=1 / variance, df=df, skew=skew)
    figures = spread_out(figures | {"apart": apart, "heavy": heavy}, varies)
    figures["mcse"][sd == 0], figures["df"][sd == 0] = 0.0, 1.0
    counted = series.values[:, shares > 0]
    low, high, hits = counted.min(axis=1), counted.max(axis=1), (counted != 0).sum(axis=1)
    binary = (low == 0) & (high == 1) & (hits == (counted == 1).sum(axis=1))
    figures |= {"low": low, "high": high, "hits": hits, "binary": binary}
    return figures | {"mean": pivot[:, 0] + shift, "sd": sd}


def _rare(rows: Rows, found: Figures, worth: float) -> Iterator[Finding]:
    for i, name in rows.where(rows.unseen(found)):
        yield Finding(
            "no_hits",
            name,
            f"Every draw that has weight is {found['low'][i]:g}. That bounds the chance of another "
            f"value only by about {min(1, 3 / worth):.1g}, and by less if it would weigh more. "
            "Sample nearer to it; if it is so by design, leave it out with var_names.",
        )
    for i, name in rows.where((found["sd"] > 0) & (found["hits"] < min(_FEW_HITS, worth / 10))):
        message = f"Only {found['hits'][i]} draws are not 0, so the error bar is a guess."
        yield Finding("few_hits", name, f"{message} Run far longer, or sample nearer to them.")


def _disagreement(terms: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The chance of chains' sums as far from 0 as these, given the variation within each."""
    parts = [part for part in np.split(terms, np.cumsum(lengths)[:-1], axis=1) if part.shape[1] > 9]
    if len(parts) < 2:
        return np.ones(len(terms))
    chances = np.ones((len(parts), len(terms)))
    for chance, part in zip(chances, parts, strict=True):
        chain = Series(part, np.array([part.shape[1]]))
        if (varies := chain.varies()).any():
            standard, mean, sd = chain[varies].standardised()
            error = mean_error(standard)
            score = np.abs(mean) / (sd * np.sqrt(np.fmax(error.variance, 1) / chain.total))
            chance[varies] = 2 * special.stdtr(error.df, -score)
    return chances.min(axis=0) * len(parts)


def _findings(
    names: list[str], found: Figures, weighting: Weighting, request: Request
) -> Iterator[Finding]:
    shares = weighting.shares
    for i in np.flatnonzero(~np.isfinite(found["mean"])):
        message = "Some draws that have weight are NaN or infinite, so there is no estimate."
        yield Finding("nonfinite", names[i], message)
    worth = f"{len(shares):,} weighted draws are worth at most {effective_size(shares):,.0f}"
    # Nested sampling gives most rows next to no weight by design.
    if lopsided(shares) and (weighting.shrinkage is None or effective_size(shares) < 50):
        yield Finding(
            "heavy_tails",
            None,
            f"A few draws carry the weights: the {worth}, and the errors cannot be trusted. "
            "Sample from a distribution closer to the target.",
        )
    if not request.thorough:
        return
    for i in np.flatnonzero(found["apart"] < request.chance / len(names)):
        message = "The chains' weighted means differ by more than their errors allow. Run longer."
        yield Finding("chains_disagree", names[i], message)
    for i in np.flatnonzero(found["heavy"] > 0):
        message = "Weight x value has a heavy tail, so the error bar cannot be trusted."
        yield Finding("heavy_tails", names[i], message)
    for i in np.flatnonzero(found["ess"] < request.min_ess):
        yield Finding(
            "low_ess",
            names[i],
            f"The weighted draws are worth only {int(found['ess'][i]):,} independent ones, and "
            f"{request.min_ess:,.0f} are needed. Run longer, or with more live points.",
        )
    if not (found["sd"] != 0).any():
        yield Finding("stuck", None, "Nothing differs among the draws that have weight.")
    counted = "the correlation of successive rows"
    if weighting.shrinkage is not None:
        counted = "the unknown volumes of nested sampling, but not for points that are correlated"
    yield Finding(
        "weighted",
        None,
        f"The {worth}. The errors allow for {counted}. R-hat, drift and burn-in were not judged, "
        "as they need unweighted chains.",
        note=True,
    )
