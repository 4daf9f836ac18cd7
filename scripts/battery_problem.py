"""What a problem of the battery is, and what is measured of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import mcdist

SIZES = ("small", "large", "until")
MOST_WRONG, MOST_REFUSED, SOUND_COVERAGE, SOUND_ESS = 0.07, 0.05, 0.935, 800


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A mean that is known exactly. It makes a row for each of `SIZES`.

    Give either `job`, or `draws(rng, n)`, which returns anything that `mcdist.check` takes. Draws
    cannot be run until precise, so they have no `until`.
    """

    name: str
    answer: float
    source: str  # of the problem and its answer
    small: int
    large: int
    until: mcdist.Precision | None = None
    cap: int | None = None  # n under `until`; by default twice `large`
    job: Any = None
    draws: Callable[[np.random.Generator, int], Any] | None = None
    variable: str = "x"  # the row of the summary that estimates the answer
    finite_variance: bool = True
    held_out: bool = False  # it played no part in setting any threshold
    limits: Mapping[str, str] = field(default_factory=dict)  # for a size, why no method could tell

    def __post_init__(self):
        if (self.job is None) == (self.draws is None) or (self.draws and self.until):
            raise ValueError(f"{self.name} needs either a job, or draws and no until.")

    @property
    def sizes(self):
        return SIZES if self.until else SIZES[:2]

    def trial(self, size, seed):
        """One run, as its user would see it."""
        until = self.until if size == "until" else None
        n = (self.cap or 2 * self.large) if until else getattr(self, size)
        if self.draws:
            report = mcdist.check(self.draws(np.random.default_rng(seed), n))
        else:
            result = mcdist.run(self.job, n, seed=seed, until=until, workers=1, progress=False)
            report, n = result.check(), result.n
        row = report.table.loc[self.variable]
        return Trial(
            report.ok,
            bool(row["ci_low"] <= self.answer <= row["ci_high"]),
            n,
            float(np.fmin.reduce([row[c] for c in _ESS if c in row] or [n])),
            frozenset(finding.code for finding in report.problems),
        )


_ESS = ("ess", "ess_bulk", "ess_tail")


class Trial(NamedTuple):
    ok: bool
    covered: bool
    n: int
    ess: float
    codes: frozenset[str]

    @property
    def passed(self):
        """Whether `check` trusts the interval. Reaching the cap only says that it is still wide."""
        return self.ok or self.codes == {"precision_unmet"}


@dataclass(frozen=True)
class Row:
    """The trials of one problem at one size."""

    problem: Problem
    size: str
    trials: list[Trial]
    seconds: float = 0.0

    @property
    def wrong(self):
        """The share of runs that pass `check` and miss the answer."""
        return np.mean([trial.passed and not trial.covered for trial in self.trials])

    @property
    def coverage(self):
        return np.mean([trial.covered for trial in self.trials])

    @property
    def refused(self):
        return np.mean([not trial.passed for trial in self.trials])

    @property
    def sound(self):
        """Whether the interval covers, the variance is finite, and the ESS is twice `min_ess`."""
        ess = np.median([trial.ess for trial in self.trials])
        return self.problem.finite_variance and self.coverage >= SOUND_COVERAGE and ess >= SOUND_ESS

    def over(self, errors=0.0):
        """Whether a share is above its target by more than so many standard errors."""

        def above(share, target):
            return share > target + errors * np.sqrt(target * (1 - target) / len(self.trials))

        return above(self.wrong, MOST_WRONG) or (self.sound and above(self.refused, MOST_REFUSED))
