"""Everything that a summary or a check needs to know of each column of some chains.

`of_draws` and `of_nodes` give the same figures, from draws or from streamed statistics:

mean, sd, low, high, nonfinite, binary
    Of all draws. `binary` columns take two values, of which the lower is 0.
mcse, df, skew, length, plateau, climb, rise, power
    The error of the mean, and what `batch_means.mean_error` says of it.
ess, ess_most
    The ESS that follows from `mcse`; and from streamed batches, that if they were independent.
ess_bulk, ess_tail, rhat, first
    As R's posterior has them, and the correlation at lag 1.
signature
    See `symptoms.signatures`.

With `thorough` they add those of `symptoms.drift`, `spells.spell_figures` and
`tails.tail_figures`, and:

disagree_p, spread_p
    p-values for chains that differ in location and in spread; 1 where that is too slight to matter.
moves, resting, discrete
    For each chain, how often it moved and its first value; whether all values are whole numbers.
crossings, mode_low, mode_high
    See `symptoms.bottleneck`.

A figure that cannot be known, as for a constant, is NaN.
"""

from __future__ import annotations

import numpy as np

from mcdist.stats.chains import spells, symptoms
from mcdist.stats.chains.autocorrelation import memory
from mcdist.stats.chains.batch_means import are_calm, mean_error
from mcdist.stats.chains.convergence import Ranked, normal_scores, rhat_of
from mcdist.stats.chains.series import SHORTEST, Figures, Series, spread_out
from mcdist.stats.chains.skewness import skew_of_chain_mean
from mcdist.stats.streaming.moments import Moments
from mcdist.stats.tails import Blocks, tail_figures

RHAT_LIMIT = 1.01
_DRIFT_LENGTH = 10  # a chain's first tenth must hold something

_PLAIN = "mcse df skew length climb rise power ess ess_most ess_bulk ess_tail rhat first"
_THOROUGH = (
    "drift_p drift_shift disagree_p spread_p crossings mode_low mode_high "
    "carriers top_share hits samples side shape free_shape fitted depth start levelling"
)


def _blank(columns: int, chains: int, thorough: bool) -> Figures:
    names = _PLAIN.split() + ([*_THOROUGH.split(), *spells.NAMES] if thorough else [])
    figures = {name: np.full(columns, np.nan) for name in names}
    figures |= {name: np.zeros(columns, bool) for name in ("plateau", "discrete")}
    return figures | {"signature": np.full((columns, chains, 2), np.nan)}


def describe(total: Moments, columns: np.ndarray) -> Figures:
    """The figures of all draws, from one node."""
    count = float(total.count)
    mean, sd, low, high = (part[columns] for part in (total.mean, total.sd, total.low, total.high))
    with np.errstate(all="ignore"):
        # Only two values, at the ends, give a range and a mean their greatest variance.
        share = mean / high
        binary = (low == 0) & np.isclose((sd / high) ** 2, share * (1 - share), 1e-9, 0)
        sd = sd * np.sqrt(np.divide(count, count - 1))
    nonfinite = total.nonfinite[columns]
    return dict(mean=mean, sd=sd, low=low, high=high, nonfinite=nonfinite, binary=binary)


def of_draws(series: Series, thorough: bool = False) -> Figures:
    """The figures of chains that have at least one draw between them."""
    values, total = series.values, series.total
    low, high = values.min(axis=1), values.max(axis=1)
    finite = np.isfinite(low) & np.isfinite(high)
    varies = finite & (low < high)
    standard, mean, sd = series[varies].standardised()
    figures = _blank(series.columns, series.chains, thorough)
    figures |= spread_out({"mean": mean, "sd": sd * np.sqrt(total / max(1, total - 1))}, varies)
    figures |= dict(low=low, high=high, nonfinite=np.zeros(len(low)), binary=varies & (low == 0))
    with np.errstate(invalid="ignore"):
        figures["mean"][~varies] = low[~varies] / 2 + high[~varies] / 2
    figures["sd"][finite & ~varies] = 0.0 if total > 1 else np.nan
    figures["nonfinite"][~finite] = (~np.isfinite(values[~finite])).sum(axis=1)
    for column in np.flatnonzero(figures["binary"]):
        figures["binary"][column] = np.isin(values[column], (0, high[column])).all()
    if thorough:
        figures |= {"moves": symptoms.moves(series), "resting": values[:, series.starts]}
    if not varies.any() or (series.longest < SHORTEST and series.chains == 1):
        return figures

    raw = series[varies]
    found = _error(standard, sd, total)
    sample = raw.values[:, :: max(1, total // 1000)]
    found["discrete"] = (sample == np.round(sample)).all(axis=1) | figures["binary"][varies]
    found["signature"] = symptoms.signatures(standard, found["discrete"])
    if series.longest >= SHORTEST:
        ranked = Ranked(raw)
        bulk, folded = ranked.bulk(), ranked.folded()
        moving = bulk.varies()
        remembered = spread_out(memory(bulk[moving])._asdict(), moving)
        found["ess_bulk"] = bulk.total / np.nan_to_num(remembered["time"], nan=1.0)
        found |= {"first": remembered["first"], "ess_tail": ranked.ess_tail()}
        rhats = rhat_of(bulk), rhat_of(folded)
        found["rhat"] = np.maximum(*rhats)
        if thorough:
            found["disagree_p"] = _disagreement(bulk, rhats[0])
            found["spread_p"] = _disagreement(folded, rhats[1])
            found |= _symptoms_of_draws(standard, bulk, found)
    return figures | spread_out(found, varies)


def _error(
    standard: Series,
    sd: np.ndarray,
    draws: float,
    size: float = 1.0,
    share: np.ndarray | float = 1.0,
    calm: np.ndarray | bool = False,
) -> Figures:
    """The error of a mean of `draws`, from a series whose entries each average `size` of them.

    `sd` is that of the entries, and `share` is their variance over the draws'.
    """
    error = mean_error(standard, calm=calm)
    # Exact alternation can cancel within every batch. One draw's worth of doubt remains.
    variance = np.maximum(error.variance, 1 / standard.total)
    return {
        "mcse": sd * np.sqrt(variance * size / draws),
        "df": error.df,
        "skew": skew_of_chain_mean(standard, variance, variance * size * share),
        "length": error.length * size,
        "plateau": error.plateau,
        "climb": error.climb,
        "rise": error.rise,
        "power": error.power,
        "ess": draws / size / variance,
    }


def _disagreement(scores: Series, rhat: np.ndarray) -> np.ndarray:
    chance = np.ones(scores.columns)
    if (suspect := rhat > RHAT_LIMIT).any():
        chance[suspect] = symptoms.disagreement(scores[suspect])
    return chance


def _symptoms_of_draws(standard: Series, bulk: Series, found: Figures) -> Figures:
    effective = np.minimum(found["ess_bulk"], found["ess_tail"])
    more = tail_figures(Blocks.of_series(standard), effective)
    more |= spells.spell_figures(standard)
    if standard.longest >= _DRIFT_LENGTH:
        rejoined = Series(bulk.values, 2 * bulk.lengths[::2])
        more |= symptoms.drift(standard, rejoined)
    clusters = np.full((3, standard.columns), np.nan)
    slow = found["ess_bulk"] < min(1000, standard.total / 20)
    for column in np.flatnonzero(slow):
        clusters[:, column] = symptoms.bottleneck(standard[[column]], found["ess_bulk"][column])
    return more | dict(zip(("crossings", "mode_low", "mode_high"), clusters, strict=True))


def node_series(nodes: Moments, values: np.ndarray) -> tuple[Series, float]:
    """`values`, shaped (chain, node, column), at the nodes of full size; and that size."""
    size = float(nodes.count.max())
    full = nodes.count == size
    lengths = full.sum(axis=1)
    return Series(np.ascontiguousarray(values[full].T), lengths[lengths > 0]), size


def of_nodes(nodes: Moments, columns: np.ndarray, thorough: bool = False) -> Figures:
    """The figures of nodes shaped (chain, node), where no chain is empty.

    With no ranks to be had, `rhat` is the plain split R-hat, `ess_bulk` is the ESS of the mean,
    and `ess_tail` is unknown. `moves` is a lower bound.
    """
    chains = nodes.total(1)
    figures = _blank(len(columns), nodes.shape[0], thorough) | describe(chains.total(), columns)
    varies = (figures["nonfinite"] == 0) & (figures["low"] < figures["high"])
    if thorough:
        moved = nodes.low[..., columns] < nodes.high[..., columns]
        jumped = chains.low[:, columns] < chains.high[:, columns]
        figures["moves"] = np.maximum(moved.sum(axis=1), jumped).T
        figures["resting"] = chains.low[:, columns].T
    means, size = node_series(nodes, nodes.mean[..., columns[varies]])
    if not varies.any() or (means.longest < SHORTEST and means.chains == 1):
        return figures

    columns, draws = columns[varies], float(chains.count.sum())
    mean, sd = figures["mean"][varies], figures["sd"][varies]
    standard, _, spread = means.standardised()
    share = np.maximum(spread / sd, 1e-100) ** 2
    calm = are_calm(standard, share)
    found = _error(standard, spread, draws, size, share, calm)
    found["ess_most"] = draws / size / share
    found["mcse"] = np.maximum(found["mcse"], sd / draws)
    found["ess"] = (sd / found["mcse"]) ** 2
    found["ess_bulk"] = np.minimum(found["ess"], draws * max(1.0, np.log10(draws)))
    ends = np.concatenate([nodes.low[..., columns], nodes.high[..., columns]])
    found["discrete"] = (ends == np.round(ends)).all(axis=(0, 1)) | figures["binary"][varies]
    if means.chains == nodes.shape[0]:
        found["signature"] = symptoms.signatures(standard, found["discrete"])
    found["rhat"] = _rhat_of_nodes(nodes, columns, mean, sd)
    if thorough:
        blocks = Blocks.of_moments(nodes, columns).standardised(mean, sd)
        found |= tail_figures(blocks, found["ess_bulk"])
        if means.longest >= SHORTEST:
            gaps = (nodes.mean[..., columns] - mean) / sd
            widths = node_series(nodes, np.hypot(nodes.sd[..., columns] / sd, gaps))[0].split()
            scores = normal_scores(standard)
            found["disagree_p"] = _disagreement(scores.split(), found["rhat"])
            plain = calm & (found["rhat"] > RHAT_LIMIT)
            found["disagree_p"][plain] = symptoms.disagreement_of_batches(standard.split())[plain]
            # For a normal, the R-hat of distances from the centre is about this.
            folded = np.sqrt(1 + 1.75 * widths.between_variance())
            found["spread_p"] = _disagreement(normal_scores(widths), folded)
            if means.longest >= _DRIFT_LENGTH:
                found |= symptoms.drift(standard, scores)
                found["drift_shift"] = _early_shift(nodes, columns)
    return figures | spread_out(found, varies)


def _early_shift(nodes: Moments, columns: np.ndarray) -> np.ndarray:
    size = nodes.shape[1]
    early, late = (part.total().total() for part in (nodes[:, : size // 10], nodes[:, size // 2 :]))
    with np.errstate(all="ignore"):
        return ((early.mean - late.mean) / late.sd)[columns]


def _rhat_of_nodes(
    nodes: Moments, columns: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    half = nodes.shape[1] // 2
    halves = [nodes[:, :half].total(), nodes[:, half:].total()] if half else [nodes[:, 0]]
    count = np.concatenate([part.count for part in halves])[:, None]
    gaps = (np.concatenate([part.mean[:, columns] for part in halves]) - mean) / sd
    spreads = np.concatenate([part.sd[:, columns] for part in halves]) / sd
    total, parts = count.sum(), np.count_nonzero(count)
    squares = (count * spreads**2).sum(axis=0)
    between = (count * gaps**2).sum(axis=0) / total * parts / (parts - 1)
    with np.errstate(all="ignore"):
        return np.sqrt((squares / total + between) / (squares / (total - parts)))
