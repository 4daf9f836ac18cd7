"""Choosing a member of a family, by pilot runs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcdist.errors import InputError, OutputError
from mcdist.jobs.base import Pilot
from mcdist.jobs.method_outputs import take, values_of
from mcdist.jobs.params import bound
from mcdist.methods.weighting.families import Family
from mcdist.methods.weighting.fitting import fit
from mcdist.methods.weighting.meter import Metered
from mcdist.methods.weighting.proposals import (
    Density,
    Function,
    Proposal,
    evaluate,
    log_ratio,
)
from mcdist.methods.weighting.weighted import RESERVED
from mcdist.stats.weights import effective_size, scaled, times

_FIRST_STREAM = 16  # earlier pilot streams serve the weighted job itself
_MOST_ROUNDS = 100
_SETTLED_ROUNDS = 3
_FEWEST_HITS = 10
_ELITE = 0.05


class Round(NamedTuple):
    x: Any
    logq: np.ndarray
    log_weight: np.ndarray
    log_ideal: np.ndarray  # the log of the ideal proposal's density over q, up to a constant
    log_terms: np.ndarray  # the log of each sample's part in each estimate, shaped (sample, column)

    @property
    def hits(self) -> int:
        return int((self.log_ideal > -np.inf).sum())


class Tuner:
    """Tunes a family for one cell of a sweep."""

    def __init__(
        self,
        family: Family,
        f: Function | None,
        logp: Density,
        normalized: bool,
        params: Mapping[str, Any],
        pilot: Pilot,
    ) -> None:
        self.family, self.f, self.logp, self.normalized = family, f, logp, normalized
        self.params, self.pilot, self.size = params, pilot, int(family.pilot)
        self.member = bound(family.member, "member(theta, **params)", 1, params)
        self.score = family.score and bound(family.score, "score(x, **params)", 1, params)
        self.start, self.low, self.high = family._box()
        self.rounds = self.drawn = 0
        # The fit of each parameter needs some effective samples of its own.
        self.wanted = min(30 + 10 * len(self.start), self.size * _ELITE)
        self.seen: Callable[[np.ndarray, Round], object] = lambda theta, found: None

    def shaped(self, theta: np.ndarray) -> Any:
        shape = np.shape(self.family.start)
        return theta.reshape(shape).copy() if shape else float(theta[0])

    def proposal(self, theta: np.ndarray) -> Proposal:
        return Proposal.of(self.member(self.shaped(theta)), self.params)

    def tune(self) -> tuple[Proposal, dict[str, Any]]:
        """The proposal, and JSON on how it was found."""
        theta, settled = self.start, 0
        first = now = self.draw(theta)
        if not now.hits and self.score is None:
            theta, now = self.search()
        last = self.rounds + _MOST_ROUNDS
        while self.rounds < last:
            climbing = self.score is not None and now.hits < max(_FEWEST_HITS, 2 * len(theta))
            aim = self.elite(now) if climbing else now.log_ideal
            if not (aim > -np.inf).any():
                break
            aim, softened = soften(aim, self.wanted)
            settled = 0 if climbing or softened else settled + 1
            by_variance = settled > 1 and self.family.by == "variance"
            before, theta = theta, self.refit(theta, now.x, aim, by_variance)
            if settled == _SETTLED_ROUNDS:
                break
            now = self.draw(theta)
            if softened and not climbing and (not self.normalized or self.f is None):
                theta, now = self.leap(before, theta, now)
        if not now.hits:
            raise self.no_hit()
        proposal = self.proposal(theta)
        self.check_support(proposal, theta, first)
        return proposal, {
            "theta": np.asarray(self.shaped(theta)).tolist(),
            "by": self.family.by,
            "samples": self.rounds * self.size,
            "settled": settled == _SETTLED_ROUNDS,
        }

    def draw(self, theta: np.ndarray, size: int | None = None, most_calls: int = 0) -> Round:
        found = self.sample(self.proposal(theta), size or self.size, theta, most_calls)
        self.seen(theta, found)
        return found

    def calls(self, theta: np.ndarray, n: int) -> int:
        """How often a member calls its generator to draw n points."""
        rng = Metered(self.pilot(_FIRST_STREAM))
        self.proposal(theta).sample(rng, n)
        return rng.calls

    def sample(self, proposal: Proposal, n: int, theta: np.ndarray, most_calls: int = 0) -> Round:
        self.rounds, self.drawn = self.rounds + 1, self.drawn + n
        rng = self.pilot(_FIRST_STREAM + self.rounds)
        x = proposal.sample(Metered(rng, most_calls) if most_calls else rng, n)
        logq = proposal.logq(x, n)
        log_weight = log_ratio(self.logp(x, n), logq, x)
        output = evaluate(self.f, take(x, np.arange(n)), log_weight)
        columns = [v.reshape(n, -1) for v in values_of("f", output, n, RESERVED).values()]
        values = np.hstack([np.zeros((n, 0)), *columns])
        values[log_weight == -np.inf] = 0.0
        if not np.isfinite(values).all():
            raise InputError(
                f"f gave NaN or infinity in a pilot run at the parameters {self.shaped(theta)}, "
                "so the proposal cannot be tuned."
            )
        log_terms = log_weight[:, None]
        if self.normalized and values.shape[1]:
            with np.errstate(divide="ignore"):
                log_terms = log_terms + np.log(np.abs(values))
        log_ideal = _log_ideal(values, log_weight, self.normalized)
        return Round(x, logq, log_weight, log_ideal, log_terms)

    def elite(self, now: Round) -> np.ndarray:
        """The log weights of the points with the best scores, and -inf for the rest."""
        assert self.score is not None
        score = np.asarray(self.score(take(now.x, np.arange(self.size))))
        if score.shape != (self.size,) or score.dtype.kind not in "biuf" or np.isnan(score).any():
            raise OutputError(
                f"score must give one number, not NaN, for each of the {self.size} points, but "
                f"gave {score.dtype} of shape {score.shape}."
            )
        level = np.sort(score)[int(self.size * (1 - _ELITE))]
        # Where scores tie, only those above the tie make progress.
        best = score > level if (score > level).any() else score >= level
        # A target with a bounded support may give none of them any weight.
        aim = now.log_weight if (now.log_weight[best] > -np.inf).any() else np.zeros(self.size)
        return np.where(best, aim, -np.inf)

    def leap(self, before: np.ndarray, theta: np.ndarray, now: Round) -> tuple[np.ndarray, Round]:
        """Double a step while typical weights grow, since each fit moves only about one sd."""
        for _ in range(20):
            further = np.clip(2 * theta - before, self.low, self.high)
            found = self.attempt(further)
            if not found or not np.median(found.log_weight) > np.median(now.log_weight) + 1:
                break
            theta, now = further, found
        return theta, now

    def attempt(self, theta: np.ndarray) -> Round | None:
        """A round at parameters that may not be those of any member."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.draw(theta)
        except (ValueError, ArithmeticError):
            return None

    def search(self) -> tuple[np.ndarray, Round]:
        """The first parameters, going outwards from the start, at which there are hits."""
        for theta in self.outwards():
            if (found := self.attempt(theta)) and found.hits:
                return theta, found
        raise self.no_hit()

    def outwards(self) -> Iterator[np.ndarray]:
        size, unit = len(self.start), np.where(self.start == 0, 1.0, np.abs(self.start))
        ways = np.vstack([np.ones(size), np.eye(size)[: 4 * (size > 1)]])
        seen = {self.start.tobytes()}
        for distance in 2.0 ** np.arange(-2, 7):
            for way in (sign * way for way in ways for sign in (1, -1)):
                moved = self.start + distance * unit * way
                # Many parameters, such as rates and tilts, must not cross a limit.
                ends = np.where(way > 0, self.high, self.low)
                beyond = (way != 0) & ((moved - ends) * way >= 0)
                gaps = np.where(beyond, ends - self.start, 0.0)
                theta = np.where(beyond, self.start + gaps * (1 - 0.5 / (1 + distance) ** 2), moved)
                if theta.tobytes() not in seen:
                    seen.add(theta.tobytes())
                    yield theta

    def refit(self, theta: np.ndarray, x: Any, aim: np.ndarray, variance: bool) -> np.ndarray:
        weight = scaled(aim)[0]
        used = np.flatnonzero(weight > 1e-12)
        x = take(x, used)

        def log_density(trial: np.ndarray) -> np.ndarray:
            return self.proposal(trial).logq(x, len(used))

        return fit(log_density, theta, self.low, self.high, weight[used], variance)

    def check_support(self, proposal: Proposal, theta: np.ndarray, first: Round) -> None:
        with np.errstate(all="ignore"):
            logq = proposal.logq(first.x, self.size)
        if (lost := (logq == -np.inf) & (first.log_weight > -np.inf)).any():
            raise InputError(
                f"The member at {self.shaped(theta)} has no density at x = "
                f"{take(first.x, int(lost.argmax()))!s:.200}, which the one at start drew. Tuning "
                "a support would bias the estimate: use a family whose members all share one."
            )

    def no_hit(self) -> InputError:
        cure = "Check that score grows towards the event" if self.score else "Give Family a score"
        return InputError(
            f"In {self.rounds} pilot runs of {self.size:,} samples, f was 0 wherever the target "
            f"has weight, so there is nothing to tune. {cure}, or a start nearer to the event."
        )


def _log_ideal(values: np.ndarray, log_weight: np.ndarray, normalized: bool) -> np.ndarray:
    """Its square sums the columns' relative variances, and the weights' if self-normalised."""
    if not normalized or not values.shape[1]:
        weight = scaled(log_weight)[0]
        if weight.any() and effective_size(weight) > _FEWEST_HITS:
            values = values - times(weight, values).sum(axis=0) / weight.sum()
        else:
            values = values[:, :0]
        values = np.column_stack([values, np.ones(len(values))])
    with np.errstate(divide="ignore"):
        terms = np.log(np.abs(values)) + log_weight[:, None]
    totals = np.logaddexp.reduce(terms, axis=0)
    seen = totals > -np.inf
    return np.logaddexp.reduce(2 * (terms[:, seen] - totals[seen]), axis=1) / 2


def soften(aim: np.ndarray, wanted: float) -> tuple[np.ndarray, bool]:
    """Log weights, flattened if fewer than `wanted` samples count; and whether they were."""
    hits = int((aim > -np.inf).sum())
    if effective_size(scaled(aim)[0]) >= min(wanted, max(hits / 2, _FEWEST_HITS)):
        return aim, False
    # A fit to only the outermost few would shrink the proposal, and so stall it.
    aim, power, least = aim - aim.max(), 1.0, max(min(wanted, hits / 2), hits / 5)
    while power > 1e-15 and effective_size(scaled(aim * power)[0]) < least:
        power *= math.sqrt(0.5)
    return aim * power, True
