"""Finding the regions that a tuned proposal leaves out, and covering them by a mixture.

Tuning climbs towards one region, and the sample that follows cannot show that there are others.
So the tuned member is tried against the hits of every pilot, and of scouts: small pilots as far
from the start as it is, in other directions. Each region that it neglects gets a member of its own.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcdist.jobs.method_outputs import take
from mcdist.methods.weighting.mixtures import mixture
from mcdist.methods.weighting.proposals import Proposal
from mcdist.methods.weighting.tuning import Round, Tuner, soften
from mcdist.stats.weights import effective_size, scaled

_KEPT = 500  # hits of each pilot, and samples in a scout
_NEGLECT = 100.0  # a weight this many times those that make up the estimate is never drawn
_MATTERS = 1e-3  # of the answer
_MOST_MEMBERS = 32
_REFITS = 3
_PATIENCE = 100  # a scout that takes this many times the usual work may never end
_DEFENCE = 0.1  # the start's share of a mixture


class _Hits(NamedTuple):
    """Some of a pilot's hits. `log_terms` sum to its estimates."""

    theta: np.ndarray
    x: Any
    logq: np.ndarray
    log_terms: np.ndarray
    size: int


class _Yardstick(NamedTuple):
    """From a proposal's own sample: its log estimates, and the log weight that it never draws."""

    proposal: Proposal
    totals: np.ndarray
    limit: float

    def parts(self, log_terms: np.ndarray) -> np.ndarray:
        """The log of each sample's part of the answer, averaged over the columns."""
        seen = self.totals > -np.inf
        return np.logaddexp.reduce(log_terms[:, seen] - self.totals[seen], 1) - np.log(seen.sum())

    def neglected(self, hits: _Hits) -> np.ndarray:
        """Those parts, and -inf where the proposal serves a hit."""
        parts = self.parts(hits.log_terms)
        with np.errstate(all="ignore"):
            weights = parts + np.log(hits.size) + hits.logq - self.proposal.logq(hits.x, len(parts))
        return np.where(weights > self.limit, parts, -np.inf)


class Survey:
    """Tunes a family, and keeps its member unchanged unless that neglects a region."""

    def __init__(self, tuner: Tuner) -> None:
        self.tuner, self.pilots = tuner, list[_Hits]()
        tuner.seen = self._keep

    def _keep(self, theta: np.ndarray, found: Round) -> None:
        hits = np.flatnonzero((found.log_terms > -np.inf).any(axis=1))[: _KEPT + 1]
        size = int(hits[-1]) if len(hits) > _KEPT else len(found.logq)
        if len(hits := hits[:_KEPT]) > 0:
            terms = found.log_terms[hits] - np.log(size)
            self.pilots.append(_Hits(theta, take(found.x, hits), found.logq[hits], terms, size))

    def tune(self) -> tuple[Proposal, dict[str, Any]]:
        """The proposal, and JSON on how it was found."""
        tuner = self.tuner
        proposal, told = tuner.tune()
        thetas, masses = [np.ravel(told["theta"])], [0.0]  # the log of what each member serves
        with warnings.catch_warnings(action="ignore"):
            self._scout(thetas[0])
            if (stick := self._measure(proposal)) is None:
                return proposal, told  # the run will have next to no hits, and say so
            for _ in range(_MOST_MEMBERS - 1):
                if not (worst := self._worst(stick)):
                    break
                try:
                    if (member := self._member(worst[0], stick)) is None:
                        continue
                    theta, mass = member[0], member[1] + float(np.logaddexp.reduce(masses))
                    members = [tuner.proposal(t) for t in (*thetas, theta, tuner.start)]
                    wider = self._measure(mixture(members, _shares([*masses, mass])))
                except (ValueError, ArithmeticError):  # as when the members' points differ in shape
                    break
                if wider is None:
                    break
                stick, thetas, masses = wider, [*thetas, theta], [*masses, mass]
            worst = self._worst(stick)
        if len(thetas) > 1:
            shaped = [np.asarray(tuner.shaped(t)).tolist() for t in (*thetas, tuner.start)]
            told |= {"mixture": {"thetas": shaped, "shares": _shares(masses)}}
            told["samples"] = tuner.drawn
        if worst:
            told["missed"] = float(f"{np.exp(-np.logaddexp(0, -worst[1])):.2g}")
        return stick.proposal, told

    def _scout(self, theta: np.ndarray) -> None:
        tuner, size = self.tuner, min(_KEPT, self.tuner.size)
        usual = max(tuner.calls(place, size) for place in (tuner.start, theta))
        for step in _other_ways(theta - tuner.start):
            place = np.clip(tuner.start + step, tuner.low, tuner.high)
            try:
                tuner.draw(place, size, _PATIENCE * (usual + 10))
            except Exception:  # the parameters may be those of no member, or not suit the model
                continue

    def _measure(self, proposal: Proposal) -> _Yardstick | None:
        found = self.tuner.sample(proposal, self.tuner.size, self.tuner.start)
        terms = found.log_terms - np.log(self.tuner.size)
        stick = _Yardstick(proposal, np.logaddexp.reduce(terms, axis=0), np.inf)
        if not (stick.totals > -np.inf).any():
            return None
        # By Markov's inequality, weights over the limit hold at most 1% of a sound estimate.
        second = np.logaddexp.reduce(2 * stick.parts(terms)) + np.log(self.tuner.size)
        return stick._replace(limit=second + np.log(_NEGLECT))

    def _worst(self, stick: _Yardstick) -> tuple[_Hits, float] | None:
        """The pilot that best saw what is neglected, and the log of that over what is not."""
        found = []
        for hits in self.pilots:
            parts = stick.neglected(hits)
            if (mass := float(np.logaddexp.reduce(parts))) > np.log(_MATTERS):
                found.append((effective_size(scaled(parts)[0]), hits, mass))
        return max(found, key=lambda each: each[0])[1:] if found else None

    def _member(self, hits: _Hits, stick: _Yardstick) -> tuple[np.ndarray, float] | None:
        """A member for these hits, and the log of its mass. None if that proves to be slight."""
        tuner, before = self.tuner, len(self.pilots)
        aim = stick.neglected(hits)
        theta = tuner.refit(hits.theta, hits.x, aim, False)
        if effective_size(scaled(aim)[0]) < 10:  # a fit to so few could be far too narrow
            theta = (theta + hits.theta) / 2
        for _ in range(_REFITS):
            now = tuner.draw(theta)
            # Each point is shared between the proposal and the new member, as in EM.
            gain = now.logq - np.logaddexp(now.logq, stick.proposal.logq(now.x, tuner.size))
            mine = stick.parts(now.log_terms) - np.log(tuner.size) + gain
            if not (mine > -np.inf).any():
                raise ArithmeticError("The member has no hits.")
            theta = tuner.refit(theta, now.x, soften(mine, tuner.wanted)[0], False)
        slight = np.logaddexp.reduce(stick.neglected(self.pilots[-1])) < np.log(_MATTERS)
        left = stick._replace(proposal=tuner.proposal(theta)).neglected(hits)
        if slight and not ((left > -np.inf) & (aim > -np.inf)).any():
            # The member reaches those hits, and has weighed their region far better.
            self.pilots = [pilot for pilot in self.pilots[:before] if pilot is not hits]
            return None
        return theta, float(np.logaddexp.reduce(mine))


def _other_ways(step: np.ndarray) -> Iterator[np.ndarray]:
    """The opposite step, and one as long each way along each axis."""
    yield -step
    for axis in np.eye(len(step)) * np.linalg.norm(step) if len(step) > 1 else ():
        yield from (axis, -axis)


def _shares(log_masses: Sequence[float]) -> list[float]:
    """Mostly by mass, partly equal since masses are rough, and last the start's share.

    They are rounded, so that the last bits of a sum cannot change the proposal of a resumed run.
    """
    masses = scaled(np.array(log_masses))[0]
    shares = (0.8 * masses / masses.sum() + 0.2 / len(masses)) * (1 - _DEFENCE)
    return [*shares.round(3).tolist(), _DEFENCE]
