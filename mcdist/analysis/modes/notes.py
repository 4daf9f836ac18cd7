"""What `missing_mass` says in words: reasons for doubt, and how to read its figures."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mcdist.analysis.findings import listed
from mcdist.analysis.modes.search import Searched
from mcdist.analysis.modes.survey import Survey
from mcdist.records.kinds import traits
from mcdist.records.spec import Spec
from mcdist.stats.modes.cuts import MOST_PARTS
from mcdist.stats.modes.weights import PLENTY

_MATTERS = 1e-3  # a share of the mass


def _faults(found: Survey) -> Iterator[str]:
    """What is wrong with the draws within the modes."""
    health = [found.health[mode] for mode in found.order]
    for code in ("few", "unconverged", "overlap", "misfit"):
        modes = [k for k, mode in enumerate(health) if code in mode.faults()]
        if not modes:
            continue
        where = f"mode{'s' * (len(modes) > 1)} {listed(modes)}"
        if code == "few":
            least = min(health[k].effective for k in modes)
            yield (
                f"There are too few effective draws in {where} (down to {least:.0f}). "
                "Run the chains for longer."
            )
        elif code == "unconverged":
            worst = max(health[k].rhat for k in modes)
            yield (
                f"The chains have not converged within {where} (R-hat up to {worst:.2f}), which "
                "may hide further modes. Drop burn-in, or run them for longer."
            )
        elif code == "overlap":
            yield (
                f"The density fitted to {where} overlaps poorly with the draws, so bridge sampling "
                "is imprecise. Run for longer, or reparametrise so that modes are nearer normal."
            )
        else:
            yield (
                f"The draws in {where} are not distributed as logp says. Check that it is the log "
                "of the density that was sampled, Jacobians included, and that burn-in is over."
            )


def _search_doubts(found: Survey, searched: Searched) -> Iterator[str]:
    """With a search every mode is sampled afresh, so of the chains only a misfit matters."""
    if any(health.misfit for health in found.health):
        yield (
            "The draws are not distributed as logp says. Check that it is the log of the density "
            "that was sampled, Jacobians included, and that burn-in is over."
        )
    if len(modes := np.flatnonzero(searched.unsettled[found.order] > _MATTERS)):
        yield (
            f"Sampling did not settle in mode{'s' * (len(modes) > 1)} {listed(modes)}, so the "
            "weights may be far out. Reparametrise so that modes are nearer normal, and check "
            "that the density has a finite mass."
        )
    elif searched.drifting:
        yield (
            "Sampling near one optimum kept finding more mass and did not settle, so any amount "
            "may be missing. The optimum may be in the neck of a funnel: use a non-centred form."
        )
    if searched.left_out > 10 * _MATTERS:
        yield (
            f"Only the {MOST_PARTS} heaviest optima were sampled. The others hold roughly "
            f"{searched.left_out:.0%} of the mass."
        )
    if (
        lone := float(
            searched.weights.weight[searched.climbs == 1] @ ~searched.reached[searched.climbs == 1]
        )
    ) > 10 * _MATTERS:
        yield (
            f"Modes that only one climb found hold {lone:.0%} of the mass, so others as heavy "
            "may well have been missed. Run the search for longer."
        )


def _search_remarks(searched: Searched) -> Iterator[str]:
    missed, (missing, error) = int((~searched.reached).sum()), searched.missing
    if missed:
        yield (
            f"The search found {missed} mode{'s' * (missed > 1)} that no chain reached, with "
            f"{100 * missing:.3g}% ± {100 * error:.1g}% of the mass. kernels.ModeJump crosses "
            "between the modes."
        )
    else:
        yield "The chains reached every mode that the search found."
    yield "Weights and means are from fresh sampling in each mode, and are over the modes found."
    if searched.slight:
        yield f"{searched.slight:,} more optima hold too little mass to list."
    yield (
        "A search cannot rule out a mode whose basin no start fell in, and such a mode may hold "
        f"any mass. unseen is the Good-Turing chance that one more start like these "
        f"{searched.counts.sum():,} finds a new optimum, and unseen_upper its 95% upper bound. "
        "They say nothing of that optimum's mass, nor of places where init puts no starts."
    )


def _still(found: Survey) -> np.ndarray:
    """The labels of long chains that rest at one point, unless the target may be discrete."""
    chains, begins, lengths = np.unique(found.chain, return_index=True, return_counts=True)
    low, high = (end.reduceat(found.draws, begins) for end in (np.minimum, np.maximum))
    moving = low < high
    continuous = (moving & ((low != low.round()) | (high != high.round()))).any()
    still = ~moving.any(axis=1) & (lengths >= 200) & continuous
    return found.positions.variables["chain"].values[chains[still]]


def doubts(found: Survey, spec: Spec | None) -> Iterator[str]:
    """Reasons not to trust the weights or the means. Each is worth a warning."""
    weights, shares = found.weights, found.shares
    if found.moved is not None:
        yield (
            "Many draws are exact copies of far earlier ones, as when chains share their random "
            "numbers, a file is listed twice, or draws were resampled. Each was counted with its "
            "original, so starts, crossings and unseen may mislead. Pass independent chains."
        )
    if len(still := _still(found)):
        yield (
            f"Chain{'s' * (len(still) > 1)} {listed(still)} never moved. Check the start and the "
            "density there, and make the proposal narrower."
        )
    if found.searched is not None:
        yield from _search_doubts(found, found.searched)
    elif weights.source == "shares":
        # The shares' errors already count slow mixing, and need no bridge.
        yield from (fault for fault in _faults(found) if "logp" in fault)
    else:
        yield from _faults(found)
    if found.ignored:
        yield (
            f"logp does not depend on {found.ignored}, so it is not a density of the draws. "
            "Choose its variables with var_names, and have it return -inf outside their bounds."
        )
    # Another tool's lp may rightly differ, by the Jacobian of its own transforms.
    if found.lp_gap and spec is not None:
        yield (
            f"logp differs from the sampler's own lp by more than a constant (by up to "
            f"{found.lp_gap:.3g}), so it is not the density that was sampled."
            + " Bind the run's params into logp, or into the model's own data."
            * bool(spec.params)
        )
    if weights.source == "bridge sampling" and shares is not None:
        gaps = np.abs(weights.weight - shares.weight)
        if (gaps > 5 * np.hypot(weights.error, shares.error) + 0.005).any():
            yield (
                f"The chains cross often, yet their shares differ from the weights by up to "
                f"{gaps.max():.2g}. Either logp is not their density, or the sampler is biased."
            )
    lengths = np.bincount(found.chain, minlength=len(found.visited))
    # One far draw is no news in a chain of a few.
    if len(lost := np.flatnonzero((lengths >= 10) & ~found.visited.any(axis=1))):
        names = listed(found.positions.variables["chain"].values[lost])
        yield (
            f"Chain{'s' * (len(lost) > 1)} {names}"
            " never settled in any mode found: still burning in, or in a mode with too few "
            "effective draws to be told. Run for longer."
        )
    if found.positions.non_finite:
        total = found.positions.non_finite + len(found.draws)
        yield (
            f"{found.positions.non_finite:,} of the {total:,} draws read are NaN or infinite and "
            "were left out. Find their cause, or leave the variable out with var_names."
        )
    if found.modes.capped:
        yield f"The search stopped at its limit of {MOST_PARTS} modes, so some may be merged."
    if spec is not None and any(not traits(entry.get("kind")).direct for entry in spec.estimators):
        yield "This job's estimate is not a plain mean, and its draws were taken as unweighted."


def _weights(found: Survey) -> str:
    source = found.weights.source
    if source == "one mode":
        return "One mode was found, so its weight among those found is 1."
    if source == "bridge sampling":
        return "Weights are by bridge sampling, and sum to 1 over the modes found."
    if source == "shares":
        return "Weights are the shares of the draws, since the chains cross between modes often."
    if found.has_logp:
        return "The weights and means cannot be known from these draws, and are NaN."
    return (
        f"The weights and means are NaN: the chains do not all cross freely (each mode needs "
        f"{PLENTY} crossings into it), so the shares reflect where they started. Pass logp."
    )


def remarks(found: Survey, spec: Spec | None) -> Iterator[str]:
    """How the figures were reached, and what they do not say."""
    if found.searched is not None:
        yield from _search_remarks(found.searched)
        return
    yield _weights(found)
    if early := int((found.modes.label < 0).sum()):
        share = early / len(found.draws)
        yield f"{100 * share:.2g}% of the draws came before a chain had settled, and are left out."
    if found.positions.stride > 1:
        yield f"One draw in {found.positions.stride} was read, so there may be more crossings."
    if found.lp_gap and spec is None:
        yield (
            "logp differs from the sampler's own lp by more than a constant, as it should only "
            "if the sampler transformed the variables."
        )
    yield "missing is NaN: to find modes that no chain reached, pass a run of find_modes as search."
    if spec is not None and spec.kind == "iid":
        yield "Independent samples have no starts, so unseen is NaN."
        return
    yield (
        "unseen is the Good-Turing chance that one more start finds a new mode, and unseen_upper "
        "its 95% upper bound. It says nothing of that mode's mass, and it needs starts drawn "
        "independently."
    )
    if spec is not None and spec.starts == "given":
        yield (
            "These starts were given, not drawn by init: unless they were drawn independently "
            "from one distribution, unseen and its bound have no such meaning."
        )


def shared_start(spec: Spec | None) -> Iterator[str]:
    if spec is not None and spec.starts == "shared" and spec.chains > 1:
        yield (
            "All chains shared one start, so unseen is only the chance that another chain from "
            "that point finds a new mode, and says nothing of modes elsewhere. Give Chains an "
            "init(rng) that scatters the starts."
        )
