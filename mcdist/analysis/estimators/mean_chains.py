"""Means over chains, and what may be wrong with them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from mcdist.analysis.draws.columns import Source
from mcdist.analysis.estimators.base import CHAIN_COLUMNS, MIN_ESS, Estimate, Request, table
from mcdist.analysis.estimators.mean_rows import (
    Rows,
    counted_nonfinite,
    estimates,
    tail_findings,
    value_findings,
)
from mcdist.analysis.estimators.rounding import as_constants, only_rounding
from mcdist.analysis.estimators.visits import effective_visits, lengthened, visit_findings
from mcdist.analysis.findings import Finding, about, listed
from mcdist.stats.chains.batch_means import BELIEVED, ENOUGH_BATCHES
from mcdist.stats.chains.series import SHORTEST, Figures, joined
from mcdist.stats.chains.spells import too_sticky
from mcdist.stats.chains.symptoms import duplicates
from mcdist.stats.profile import RHAT_LIMIT, of_draws

# Beyond these chains disagree, whether or not their slowness explains it: with few effective
# draws, and with any number.
_RHAT_SLOW, _RHAT_GROSS = 1.05, 1.1
_MOVING = 20  # moves in other chains, beside which none at all is not chance
_FEWEST_BATCHES = 12
_STICKY = 0.05
_MODES = (
    "mcdist.missing_mass finds the modes and their true weights, and mcdist.kernels.Tempering "
    "crosses between them."
)


def from_draws(
    sources: Sequence[Source], chains: np.ndarray, request: Request, figures: Figures | None = None
) -> Estimate:
    """The rows and findings for these variables. `chains` holds the chains' labels."""
    rows = Rows.of([(source.names, source.is_bool) for source in sources])
    lengths = sources[0].lengths
    if not lengths.any():
        empty = table(rows.names, **dict.fromkeys(CHAIN_COLUMNS, np.nan))
        return Estimate(empty, [Finding("no_draws", None, "The chains have no draws.")])
    if figures is None:
        figures = joined([of_draws(one, request.thorough) for s in sources for one in s.series()])
    found = conclude(rows, figures, lengths[lengths > 0], chains[lengths > 0], request)
    return Estimate(found.table, [*found.findings, *_length_notes(lengths, chains)], found.aside)


def conclude(
    rows: Rows,
    figures: Figures,
    lengths: np.ndarray,
    chains: np.ndarray,
    request: Request,
    streamed: int = 0,
) -> Estimate:
    """Rows and findings from `stats.profile`, of the draws or of `streamed` batch means."""
    count = int(lengths.sum())
    rounded, low, high = only_rounding(figures), figures["low"], figures["high"]
    figures = as_constants(figures, rounded)
    columns = lengthened(estimates(rows, figures, count, request), figures, count, request.level)
    for name, values in (("mcse", figures["sd"]), ("ci_low", low), ("ci_high", high)):
        columns[name][rounded] = values[rounded]
    frame = table(
        rows.names,
        **columns,
        **{name: figures[name] for name in CHAIN_COLUMNS},
        **counted_nonfinite(figures),
    )
    aside = dict.fromkeys(name for _, name in rows.where(rounded))
    findings = [f for f in value_findings(rows, figures, count) if f.variable not in aside]
    findings += _duplicates(figures, chains)
    for i, name in rows.where(rounded):
        value = figures["mean"][i] if 2 * (high[i] - low[i]) < abs(high[i]) * 1e-3 else 0
        message = f"Every value is {value:g} up to rounding, so there is nothing to judge."
        findings.append(Finding("constant", name, message, note=True))
    varies = (figures["nonfinite"] == 0) & (figures["low"] < figures["high"])
    if lengths.max() < SHORTEST or np.isnan(figures["mcse"][varies]).any():
        findings.append(_too_short(int(lengths.max()), streamed))
    for i, name in rows.where(figures["first"] < -0.6):
        message = (
            f"Successive draws alternate (correlation {figures['first'][i]:.2f}), so the mean is "
            "better than from independent draws. mcse allows for all of that, and ess_bulk for "
            "no more than N log10(N)."
        )
        findings.append(Finding("antithetic", name, message, note=True))
    if request.thorough:
        findings += _faults(rows, figures, lengths, chains, request, streamed)
        findings += [*visit_findings(rows, figures, count), *_long_memory(rows, figures)]
    return Estimate(frame, findings, list(aside))


def _long_memory(rows: Rows, figures: Figures) -> Iterator[Finding]:
    for i, name in rows.where(figures["power"] > 0, -figures["power"]):
        power = figures["power"][i]
        message = (
            "Its error keeps growing with the batch length, as it would under long memory with a "
            f"Hurst exponent of {(1 + power) / 2:.2f}. mcse allows for that, but the ESS may be "
            "too high. More chains would help more than longer ones."
        )
        yield Finding("long_memory", name, message, note=True)


def _long_spells(rows: Rows, figures: Figures, judged: np.ndarray, wary: bool) -> Iterator[Finding]:
    for i, name in rows.where(too_sticky(figures, wary) & judged, -figures["spell_shape"]):
        side = "high" if figures["spell_side"][i] > 0 else "low"
        message = (
            f"The chains stick at {side} values, for up to {figures['spell_longest'][i]:,.0f} "
            f"draws. These spells have a heavy tail (Pareto k {figures['spell_shape'][i]:.2f}), so "
            "longer ones are still to come and the error is too small. Use a proposal with heavier "
            "tails, a less noisy density, or other coordinates."
        )
        yield Finding("long_spells", name, message)


def _too_short(longest: int, streamed: int) -> Finding:
    if streamed and longest >= SHORTEST:
        message = "Too few batches were streamed for an error. Run longer, or keep the draws."
    else:
        message = (
            f"Chains of {longest} draw{'s' * (longest > 1)} are too short for R-hat or an ESS, "
            f"which need {SHORTEST}. Run longer; and note that arrays are read as (chain, draw)."
        )
    return Finding("too_short", None, message)


def _length_notes(lengths: np.ndarray, chains: np.ndarray) -> Iterator[Finding]:
    if lengths.min() < lengths.max():
        message = (
            f"Chains have from {lengths.min():,} to {lengths.max():,} draws. Each counts by its "
            "length."
        )
        if lengths.min() < SHORTEST:
            message += f" R-hat and ESS leave out chain {listed(chains[lengths < SHORTEST])}."
        yield Finding("unequal_lengths", None, message, note=True)


def _duplicates(figures: Figures, chains: np.ndarray) -> Iterator[Finding]:
    if groups := duplicates(figures["signature"]):
        which = listed((" = ".join(map(str, chains[group][:8])) for group in groups), 3)
        yield Finding(
            "duplicate_chains",
            None,
            f"Some chains have identical draws ({which}), so the errors are too small and their "
            "agreement proves nothing. Give each chain its own random numbers (in mcdist, draw "
            "only from the rng passed in), and list no file twice.",
        )


def _faults(
    rows: Rows,
    figures: Figures,
    lengths: np.ndarray,
    chains: np.ndarray,
    request: Request,
    streamed: int,
) -> Iterator[Finding]:
    chance = request.chance / len(rows.names)
    ess = np.fmin(figures["ess_bulk"], figures["ess_tail"])
    few = ess < request.min_ess
    # An ESS from a few batch means is rough: among many columns, some will be low by chance.
    lucky = (chance < figures["climb"]) & (figures["climb"] < BELIEVED)
    few &= ~(lucky & (figures["ess_most"] > 2 * request.min_ess))
    drifts = figures["drift_p"] < chance
    proven = np.fmin(figures["disagree_p"], figures["spread_p"]) < chance / 2
    gross = figures["rhat"] > np.where(few, _RHAT_SLOW, _RHAT_GROSS)
    apart = proven | (gross & (lengths.sum() >= MIN_ESS))
    narrow = (figures["crossings"] > 0) & (few | apart) & ~drifts

    yield from _stuck(rows, figures, lengths, chains, few & (not streamed), request)
    for i, name in rows.where(drifts, figures["drift_p"]):
        yield Finding("drift", name, _drift_message(figures["drift_shift"][i]))
    for i, name in rows.where(narrow, figures["crossings"]):
        yield Finding("bottleneck", name, _bottleneck_message(figures, i))
    for i, name in rows.where(apart & ~narrow, -figures["rhat"]):
        if len(chains) > 1 or not drifts[i]:
            message = _disagreement_message(figures, i, bool(proven[i]), len(chains))
            if drifts[i] and figures["crossings"][i] != 0:
                message = (
                    f"R-hat is {figures['rhat'][i]:.3f}: the chains, or their halves, differ. The "
                    "drift may be the whole cause, so mend that first."
                )
            yield Finding("chains_disagree" if len(chains) > 1 else "drift", name, message)
    # An ESS says nothing of the draws needed while chains drift, or keep to separate modes.
    for i, name in rows.where(few & ~drifts & ~(apart & (figures["crossings"] == 0)), ess):
        yield Finding("low_ess", name, _ess_message(figures, i, lengths, request.min_ess))
    # With many chains their own means give a sound error, plateau or none.
    rising = ~figures["plateau"] & (figures["rise"] < chance) & (len(chains) < ENOUGH_BATCHES)
    rising &= np.isnan(figures["power"])
    for i, name in rows.where((rising | (~figures["plateau"] & few)) & ~apart & ~drifts):
        if len(chains) < ENOUGH_BATCHES:
            yield Finding(
                "no_plateau",
                name,
                f"Its error may not have levelled off with batches of {figures['length'][i]:,.0f} "
                "draws, so slower correlations may be missed. Run at least 4 times as long; "
                "mcdist.batch_means shows the curve.",
            )
    if 0 < streamed < _FEWEST_BATCHES and np.isfinite(figures["mcse"]).any():
        message = f"Only {streamed} batches were streamed. Run longer, or lower batch_size."
        yield Finding("too_short", None, message)
    settled = ~(drifts | narrow | proven)
    yield from _long_spells(rows, figures, ~drifts, request.wary)
    yield from tail_findings(rows, figures, int(lengths.sum()), chance, settled)
    if len(chains) == 1:
        message = "One chain cannot show modes that it never found. Run 4, from dispersed starts."
        yield Finding("one_chain", None, message, note=True)


def _stuck(
    rows: Rows,
    figures: Figures,
    lengths: np.ndarray,
    chains: np.ndarray,
    sticky: np.ndarray,
    request: Request,
) -> Iterator[Finding]:
    advice = "Check the start and the density there, and make the proposal narrower."
    moves, finite = figures["moves"], figures["nonfinite"] == 0
    if lengths.max() < SHORTEST or not finite.any():
        return
    still = (moves == 0) & (lengths >= min(lengths.max(), 10 * _MOVING))
    varies = finite & (figures["low"] < figures["high"])
    if not moves[finite].any():
        if varies.any() or (request.var_names is None and not rows.unseen(figures).all()):
            design = "" if varies.any() else " If it is constant by design, name it in var_names."
            message = f"Nothing recorded ever changes in any chain. {advice}{design}"
            yield Finding("stuck", None, message)
        return
    others = moves.sum(axis=1) / np.maximum((moves > 0).sum(axis=1), 1)
    # One visit to a rare event can make many moves, and a chain may have had no visit.
    others = np.minimum(others, effective_visits(figures) / max(1, len(lengths) - 1))
    frozen = still[varies].all(axis=0) & (others[varies] >= _MOVING).any()
    if frozen.any():
        message = f"Chain {listed(chains[frozen])} never moved, while others did. {advice}"
        yield Finding("stuck", rows.names[0] if len(rows.names) == 1 else None, message)
    # Resting at 0, or at a whole number, may be what the target asks for.
    resting = still & ~frozen & (figures["resting"] != 0) & ~figures["discrete"][:, None]
    resting = (resting & (others >= _MOVING)[:, None]) | (still & (others == 0)[:, None])
    for i, name in rows.where(varies & resting.any(axis=1)):
        message = f"It never changes in chain {listed(chains[resting[i]])}. See that it is updated."
        yield Finding("stuck", name, message)
    rate = moves.sum(axis=1) / lengths.sum()
    # If anything moves often, the sampler is not rejecting: a still column is just a rare event.
    if rate[finite].max() < _STICKY:
        for i, name in rows.where(sticky & ~figures["discrete"] & (rate > 0), rate):
            message = f"It moves at only {rate[i]:.1%} of draws. Make the proposal narrower."
            yield Finding("stuck", name, message)


def _drift_message(shift: float) -> str:
    evidence = "The first draws differ from the last half of the chains"
    if 0.1 < abs(shift) < 1e6:
        side = "above" if shift > 0 else "below"
        evidence = f"The first tenth of the draws lies {abs(shift):,.1f} sd {side} the last half"
    return (
        f"{evidence}, so the start is not forgotten. Lengthen the warm-up; mcdist.burn_in "
        "suggests by how much."
    )


def _modes(figures: Figures, i: int) -> str:
    low, high = (
        figures["mean"][i] + figures["sd"][i] * figures[f"mode_{end}"][i] for end in ("low", "high")
    )
    return f"near {low:.3g} and {high:.3g}"


def _bottleneck_message(figures: Figures, i: int) -> str:
    crossings = int(figures["crossings"][i])
    times = "once" if crossings == 1 else f"{crossings:,} times"
    return (
        f"The draws gather {_modes(figures, i)}, and the chains crossed between these only "
        f"{times}, too seldom to weigh them. {_MODES}"
    )


def _disagreement_message(figures: Figures, i: int, proven: bool, chains: int) -> str:
    rhat = figures["rhat"][i]
    evidence = f"R-hat is {rhat:.3f}, above {RHAT_LIMIT}"
    if chains == 1:
        return f"The chain's halves differ: {evidence}. Run longer, or lengthen the warm-up."
    if figures["crossings"][i] == 0:
        return (
            f"{evidence}: chains stay {_modes(figures, i)} and never cross, so the mean weighs "
            f"these modes by their starts. {_MODES}"
        )
    if not proven:
        many = " For many short chains see rhat(method='nested')." if chains >= 16 else ""
        return (
            f"{evidence}: the chains move too slowly to have met. Run longer or tune the "
            f"step.{many} If they stay apart, {_MODES}"
        )
    if not figures["disagree_p"][i] <= figures["spread_p"][i]:
        evidence = f"{evidence}, and the chains" if rhat > RHAT_LIMIT else "The chains"
        return f"{evidence} differ in spread. Run longer. If they stay apart, {_MODES}"
    return (
        f"{evidence}: the chains are in different places. Run longer. If they stay apart, {_MODES}"
    )


def _ess_message(figures: Figures, i: int, lengths: np.ndarray, least: float) -> str:
    bulk, tail = figures["ess_bulk"][i], figures["ess_tail"][i]
    ess, part = (tail, " in the tails") if tail < bulk else (bulk, "")
    needed = lengths.mean() * least / ess
    more = f"{about(needed - lengths.mean())} more"
    more = more if least < 10 * ess else f"{about(least / ess)} times as many"
    return (
        f"The draws are worth only {int(ess):,} independent ones{part}, and {least:,.0f} are "
        f"needed. Run at least {about(needed)} draws a chain ({more}), or improve the sampler."
    )
