"""Choosing a proposal from a family, by pilot runs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from mcdist.arguments import choice, function, limits, refuse_pairs, whole
from mcdist.errors import InputError, OutputError
from mcdist.jobs.base import Pilot
from mcdist.jobs.method_outputs import take, values_of
from mcdist.jobs.params import bound
from mcdist.methods.weighting.fitting import fit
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


@dataclass(frozen=True, eq=False, init=False)
class Family:
    """Proposals with parameters, which `importance` tunes by pilot runs before it samples.

    Parameters
    ----------
    member : callable
        ``member(theta, **params)`` returns a proposal, in any form that `importance` takes. All
        members must have the same support.
    start : float or array
        The parameters to start from, of which there may be up to 100. `theta` has this shape.
    by : {"variance", "cross_entropy"}
        Minimise the estimator's variance, or the divergence from the ideal proposal.
    score : callable, optional
        ``score(x, **params)``: how near each point came to a rare event. While a pilot sees few
        hits, the proposal moves towards the best scores. Without it, parameters ever further from
        `start` are tried until there are hits.
    low, high : float or array, optional
        Limits on `theta`. By default there are none.
    bounds : (low, high), optional
        Another way to give `low` and `high`.
    pilot : int
        Samples in each round, of which there are 3 to about 100. They use streams of their own,
        and count towards neither n nor the estimate.

    Notes
    -----
    ``mcdist.weight_stats(result)["tuned"]`` holds the parameters that were chosen.

    Examples
    --------
    >>> import mcdist
    >>> from scipy import stats
    >>> shifts = mcdist.methods.Family(lambda mean: stats.norm(mean), 0.0, score=lambda x: x)
    >>> job = mcdist.methods.importance(lambda x: x > 6, stats.norm(), shifts)
    >>> round(float(mcdist.weight_stats(mcdist.run(job, 10**4, seed=1))["tuned"]), 1)
    6.1
    """

    member: Function
    start: Any
    _: KW_ONLY
    by: str = "variance"
    score: Function | None = None
    bounds: Any = None
    pilot: int = 10_000

    def __init__(
        self,
        member: Function,
        start: Any,
        *,
        by: str = "variance",
        score: Function | None = None,
        low: Any = None,
        high: Any = None,
        bounds: Any = None,
        pilot: int = 10_000,
    ) -> None:
        # A store knows its job by the attributes, so both spellings must leave the same ones.
        bounds = limits(bounds, low, high, (-np.inf, np.inf))
        vars(self).update(
            member=member, start=start, by=by, score=score, bounds=bounds, pilot=pilot
        )
        function("member", self.member)
        if self.score is not None:
            function("score", self.score)
        choice("by", self.by, ("variance", "cross_entropy"))
        whole("pilot", self.pilot, 200, 10**7)
        self._box()

    def _box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start and its limits, as vectors."""
        refuse_pairs(self.bounds)
        try:
            start = np.array(self.start, float)
            ends = (-np.inf, np.inf) if self.bounds is None else self.bounds
            low, high = (np.broadcast_to(np.array(end, float), start.shape) for end in ends)
        except (TypeError, ValueError):
            raise InputError(
                "start must be a number or an array, and the bounds (low, high) two numbers or "
                f"arrays of its shape; they are {self.start!r:.100} and {self.bounds!r:.100}."
            ) from None
        if not (0 < start.size <= 100 and np.isfinite(start).all()):
            raise InputError(f"start must be 1 to 100 finite numbers, not {self.start!r:.100}.")
        if not ((low <= start) & (start <= high) & (low < high)).all():
            raise InputError("start must lie within bounds, whose low must be below their high.")
        return start.ravel(), low.ravel(), high.ravel()


class _Round(NamedTuple):
    x: Any
    logq: np.ndarray
    log_weight: np.ndarray
    log_ideal: np.ndarray  # the log of the ideal proposal's density over q, up to a constant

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
        self.rounds = 0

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
        # The fit of each parameter needs some effective samples of its own.
        wanted = min(30 + 10 * len(theta), self.size * _ELITE)
        last = self.rounds + _MOST_ROUNDS
        while self.rounds < last:
            climbing = self.score is not None and now.hits < max(_FEWEST_HITS, 2 * len(theta))
            aim = self.elite(now) if climbing else now.log_ideal
            if not (aim > -np.inf).any():
                break
            aim, softened = _soften(aim, wanted)
            settled = 0 if climbing or softened else settled + 1
            by_variance = settled > 1 and self.family.by == "variance"
            before, theta = theta, self.refit(theta, now, aim, by_variance)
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

    def draw(self, theta: np.ndarray) -> _Round:
        proposal, n = self.proposal(theta), self.size
        self.rounds += 1
        x = proposal.sample(self.pilot(_FIRST_STREAM + self.rounds), n)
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
        return _Round(x, logq, log_weight, _log_ideal(values, log_weight, self.normalized))

    def elite(self, now: _Round) -> np.ndarray:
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

    def leap(self, before: np.ndarray, theta: np.ndarray, now: _Round) -> tuple[np.ndarray, _Round]:
        """Double a step while typical weights grow, since each fit moves only about one sd."""
        for _ in range(20):
            further = np.clip(2 * theta - before, self.low, self.high)
            found = self.attempt(further)
            if not found or not np.median(found.log_weight) > np.median(now.log_weight) + 1:
                break
            theta, now = further, found
        return theta, now

    def attempt(self, theta: np.ndarray) -> _Round | None:
        """A round at parameters that may not be those of any member."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.draw(theta)
        except (ValueError, ArithmeticError):
            return None

    def search(self) -> tuple[np.ndarray, _Round]:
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

    def refit(self, theta: np.ndarray, now: _Round, aim: np.ndarray, variance: bool) -> np.ndarray:
        weight = scaled(aim)[0]
        used = np.flatnonzero(weight > 1e-12)
        x = take(now.x, used)

        def log_density(trial: np.ndarray) -> np.ndarray:
            return self.proposal(trial).logq(x, len(used))

        return fit(log_density, theta, self.low, self.high, weight[used], variance)

    def check_support(self, proposal: Proposal, theta: np.ndarray, first: _Round) -> None:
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


def _soften(aim: np.ndarray, wanted: float) -> tuple[np.ndarray, bool]:
    """Log weights, flattened if fewer than `wanted` samples count; and whether they were."""
    hits = int((aim > -np.inf).sum())
    if effective_size(scaled(aim)[0]) >= min(wanted, max(hits / 2, _FEWEST_HITS)):
        return aim, False
    # A fit to only the outermost few would shrink the proposal, and so stall it.
    aim, power, least = aim - aim.max(), 1.0, max(min(wanted, hits / 2), hits / 5)
    while power > 1e-15 and effective_size(scaled(aim * power)[0]) < least:
        power *= math.sqrt(0.5)
    return aim * power, True
