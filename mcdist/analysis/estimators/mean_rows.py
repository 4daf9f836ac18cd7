"""What the rows of a plain mean share, whether from independent samples or from chains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcdist.analysis.estimators.base import Request
from mcdist.analysis.findings import Finding
from mcdist.stats.chains.series import Figures
from mcdist.stats.intervals import proportion_interval, t_interval
from mcdist.stats.tail_fit import too_heavy

_FEW_HITS = 10
_PLENTY = 1000  # samples, short of which a long tail need not be a power law


@dataclass(frozen=True, eq=False)
class Rows:
    """The name of each column, the number of its variable, and whether that holds bools."""

    names: list[str]
    variable: np.ndarray
    is_bool: np.ndarray

    @classmethod
    def of(cls, variables: Sequence[tuple[Sequence[str], bool]]) -> Rows:
        """From each variable's row names, and whether it holds bools."""
        sizes = [len(names) for names, _ in variables]
        return cls(
            [name for names, _ in variables for name in names],
            np.repeat(np.arange(len(sizes)), sizes),
            np.repeat([is_bool for _, is_bool in variables], sizes),
        )

    def where(self, mask: np.ndarray, worst: np.ndarray | None = None) -> Iterator[tuple[int, str]]:
        """The index and name of each row in the mask; those with the least `worst` first."""
        found = np.flatnonzero(mask)
        if worst is not None:
            found = found[np.argsort(worst[found], kind="stable")]
        return ((int(i), self.names[i]) for i in found)

    def unseen(self, figures: Figures) -> np.ndarray:
        """Which constant columns are events that never, or always, happened.

        Zeros count, unless other elements of the variable show it to be a quantity, as in a path
        that starts at 0 or a triangular matrix.
        """
        constant = figures["low"] == figures["high"]
        zero = constant & (figures["low"] == 0)
        quantity = ~(zero | figures["binary"] | (constant & (figures["low"] == 1)))
        fixed = np.bincount(self.variable, ~constant) == 0
        quantity |= fixed[self.variable] & ~zero
        return (constant & self.is_bool) | (
            zero & (np.bincount(self.variable, quantity) == 0)[self.variable]
        )


def estimates(rows: Rows, figures: Figures, count: float, request: Request) -> Figures:
    """The summary's common columns, from `count` draws.

    Two-valued columns get an interval for a proportion. An event never seen gets the error that
    one hit would have given, since an error of 0 would claim certainty.
    """
    mean, df = figures["mean"], figures["df"]
    unseen = rows.unseen(figures)
    constant = (figures["low"] == figures["high"]) & (figures["nonfinite"] == 0) & (count > 1)
    mcse = np.where(unseen, 1 / count, np.where(constant, 0.0, figures["mcse"]))
    low, high = t_interval(mean, mcse, np.where(constant, 1, df), request.level, figures["skew"])
    # Any few draws from a discrete distribution may happen to take only two values.
    binary = figures["binary"] & ((figures["high"] == 1) | (count >= 100)) & (mcse > 0)
    if (shares := binary | unseen).any():
        top = np.where(unseen, 1.0, figures["high"])[shares]
        trials = np.where(unseen, count, figures["ess"])[shares]
        # A proportion fixes its own variance. Only that from correlation is an estimate.
        freedom = np.where(np.isnan(df) | (df == count - 1), np.inf, df)[shares]
        ends = proportion_interval(mean[shares] / top, trials, request.level, freedom)
        # Hits that come in runs are more skewed than a binomial count.
        skew = figures["skew"][shares] * np.clip(1 - trials / count, 0, 1)
        skewed, plain = (
            np.array(t_interval(0, mcse[shares], np.inf, request.level, s)) for s in (skew, 0)
        )
        low[shares], high[shares] = np.clip(np.array(ends) * top + (skewed - plain), 0, top)
    return dict(mean=mean, sd=figures["sd"], mcse=mcse, ci_low=low, ci_high=high)


def counted_nonfinite(figures: Figures) -> Figures:
    """The summary's column `nonfinite`, if there is anything to put in it."""
    counts = figures["nonfinite"]
    return {"nonfinite": counts.astype(np.int64)} if counts.any() else {}


def value_findings(rows: Rows, figures: Figures, count: float) -> Iterator[Finding]:
    """Non-finite values, events never seen, and constants."""
    for i, name in rows.where(figures["nonfinite"] > 0):
        yield Finding(
            "nonfinite",
            name,
            f"{figures['nonfinite'][i]:,.0f} of {count:,.0f} values are NaN or infinite, so there "
            "is no estimate. Find what causes them. nan='omit' leaves them out, which can bias "
            "the rest.",
        )
    unseen = rows.unseen(figures)
    for i, name in rows.where(unseen):
        event, outcome = ("false", "true") if figures["low"][i] else ("true", "false")
        event, outcome = (event, outcome) if rows.is_bool[i] else ("non-zero", "zero")
        yield Finding(
            "no_hits",
            name,
            f"All {count:,.0f} values are {outcome}. That bounds the chance of a {event} one only "
            f"by about {min(1, 3 / count):.1g}, and by less if draws are correlated. Run longer or "
            "use importance sampling; if it is so by design, leave it out with var_names.",
        )
    constant = (figures["low"] == figures["high"]) & (figures["nonfinite"] == 0) & ~unseen
    for i, name in rows.where(constant & (count > 1)):
        message = f"Every value is {figures['low'][i]:g}, so there is nothing to judge."
        yield Finding("constant", name, message, note=True)


def heavy_tails(name: str, figures: Figures, i: int, whose: str = "Its tail") -> Finding:
    """The finding for column i, whose tail `too_heavy` has refused."""
    hill, free, samples = (figures[key][i] for key in ("shape", "free_shape", "samples"))
    shape = max(0.5, free, (hill + free) / 2) if samples >= _PLENTY else free
    if samples < _PLENTY and shape < 0.9:
        message = (
            f"{whose} is too long for {samples:,.0f} independent values: rarer ones than were "
            "drawn may hold much of the mean, so the error bar cannot be trusted. Run longer."
        )
    else:
        message = (
            f"{whose} falls off like a power with index {1 / shape:.1f} (Pareto k {shape:.2f}), so "
            f"its {'mean' if shape > 0.9 else 'variance'} may be infinite and the error bar cannot "
            "be trusted. More draws may not help: estimate a quantile (quantiles=True in the job "
            "streams them), transform it, or sample the tail by importance."
        )
    return Finding("heavy_tails", name, message)


def tail_findings(
    rows: Rows, figures: Figures, count: float, chance: float, judged: np.ndarray | bool = True
) -> Iterator[Finding]:
    """Error bars that rest on a handful of samples, in the columns that are to be `judged`."""
    heavy = too_heavy(figures, chance) & judged
    for i, name in rows.where(heavy, -figures["shape"]):
        yield heavy_tails(name, figures, i)
    binary = figures["binary"]
    lone = (figures["top_share"] > 0.9) & (count >= 100)
    sparse = (figures["hits"] < min(_FEW_HITS, count / 10)) & (count >= 30)
    for i, name in rows.where((lone | sparse) & ~heavy & ~binary & judged):
        what = (
            f"Only about {figures['hits'][i]:.0f} of {count:,.0f} values differ from the rest"
            if sparse[i]
            else f"One value in {count:,.0f} makes {figures['top_share'][i]:.0%} of the variance"
        )
        message = (
            f"{what}, so the error bar is a guess. Run far longer, or use importance sampling."
        )
        yield Finding("few_hits", name, message)
    with np.errstate(all="ignore"):
        share = figures["mean"] / figures["high"]
        hits = np.minimum(share, 1 - share) * count
    for i, name in rows.where(binary & (hits < _FEW_HITS - 0.5) & (count >= 100)):
        times = "once" if hits[i] < 1.5 else f"{hits[i]:.0f} times"
        message = (
            f"The rarer outcome came only {times}. The interval allows for that, but mcse is rough."
        )
        yield Finding("few_hits", name, message, note=True)
