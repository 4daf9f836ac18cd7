"""Every code that a finding can have, with its title in a verdict and its rank in a report."""

from __future__ import annotations

from typing import NamedTuple


class Code(NamedTuple):
    """Low ranks come first. Findings of equal rank stay in the order in which they were made."""

    title: str
    rank: int


_USUAL = 150  # after faults of the run, and before a mere shortage of draws

# Causes come before their consequences, since the verdict quotes the first.
CODES = {
    "no_draws": Code("no draws", 10),
    "failures": Code("failures left out", 20),
    "nonfinite": Code("values that are not finite", 30),
    "omitted": Code("values left out", 32),
    "warnings": Code("warnings from the job", 35),
    "hazard": Code("a misused generator", 40),
    "not_repeated": Code("not tested by repeating", _USUAL),
    "duplicate_chains": Code("duplicate chains", 50),
    "stuck": Code("stuck chains", 60),
    "long_spells": Code("chains that stick for long spells", 65),
    "drift": Code("drift from the start", 70),
    "bottleneck": Code("a bottleneck between modes", 80),
    "chains_disagree": Code("chains disagree", 90),
    "missing_mass": Code("mass that no chain reached", 93),
    "lost_mode": Code("tempering lost a mode", 95),
    "few_round_trips": Code("too few round trips in tempering", 100),
    "divergences": Code("divergences", 110),
    "low_energy_fraction": Code("a low energy fraction", 112),
    "saturated_depth": Code("trajectories cut short", _USUAL),
    "missed_region": Code("a region that the proposal misses", 115),
    "no_hits": Code("an event never seen", 120),
    "few_hits": Code("too few hits", 130),
    "heavy_tails": Code("tails too heavy for an error bar", 140),
    "antithetic": Code("antithetic", _USUAL),
    "bootstrap_edge": Code("bootstrap edge", _USUAL),
    "call_overhead": Code("call overhead", _USUAL),
    "coarse_grid": Code("coarse grid", _USUAL),
    "collapse": Code("collapse", _USUAL),
    "collinear_controls": Code("collinear controls", _USUAL),
    "constant": Code("constant", _USUAL),
    "few_batches": Code("few batches", _USUAL),
    "few_replicates": Code("few replicates", _USUAL),
    "few_visits": Code("few visits", _USUAL),
    "heavy_weights": Code("heavy weights", _USUAL),
    "least_p_value": Code("least p value", _USUAL),
    "lone_optimum": Code("lone optimum", _USUAL),
    "long_memory": Code("long memory", _USUAL),
    "modes": Code("modes", _USUAL),
    "modes_in_doubt": Code("the modes could not be weighed", _USUAL),
    "no_bca": Code("no bca", _USUAL),
    "no_effect": Code("no effect", _USUAL),
    "no_weight": Code("no weight", _USUAL),
    "nonlinear": Code("nonlinear", _USUAL),
    "not_normalized": Code("not normalized", _USUAL),
    "one_chain": Code("one chain", _USUAL),
    "optima": Code("optima", _USUAL),
    "out_of_range": Code("out of range", _USUAL),
    "partial_cover": Code("partial cover", _USUAL),
    "shared_start": Code("shared start", _USUAL),
    "small_nets": Code("small nets", _USUAL),
    "small_sample": Code("small sample", _USUAL),
    "streamed": Code("streamed", _USUAL),
    "tails_unjudged": Code("tails unjudged", _USUAL),
    "thinning": Code("thinning", _USUAL),
    "tuned": Code("tuned", _USUAL),
    "unequal_lengths": Code("unequal lengths", _USUAL),
    "uneven_replicates": Code("uneven replicates", _USUAL),
    "unfinished": Code("unfinished", _USUAL),
    "unstopped": Code("unstopped", _USUAL),
    "unused_control": Code("unused control", _USUAL),
    "weighted": Code("weighted", _USUAL),
    "wrong_control": Code("wrong control", _USUAL),
    "too_short": Code("too few draws to judge", 160),
    "low_ess": Code("too few effective draws", 170),
    "no_plateau": Code("the error has not levelled off", 180),
    "precision_unmet": Code("the precision was not reached", 190),
}


def lookup(code: str) -> Code:
    """The row for `code`. One from outside mcdist is its own title."""
    return CODES.get(code) or Code(code.replace("_", " "), _USUAL)
