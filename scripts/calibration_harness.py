"""What the calibration scripts share: rates held to a target, chosen by name, and tabled.

A row is a function of the number of repeats that yields `Rate`s:

    def normal(repeats):
        tables = (mcdist.run(job, 100, seed=seed, workers=1).summary() for seed in range(repeats))
        yield Rate("normal, n = 100", [covers(table, 0.0) for table in tables])

    sys.exit(main({"normal": normal}))

This file cannot be called coverage.py: Numba imports a module of that name if it finds one.
"""

import argparse
import fnmatch
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

import mcdist

COVERAGE = (0.935, 0.975)


@dataclass(frozen=True)
class Rate:
    """How often something happened, the range it should lie in, and how other methods did."""

    label: str
    outcomes: ArrayLike
    target: tuple[float, float] | None = COVERAGE
    beside: Mapping[str, ArrayLike] = field(default_factory=dict)

    @property
    def passed(self):
        return self.target is None or self.target[0] <= np.mean(self.outcomes) <= self.target[1]

    def __str__(self):
        target = "none" if self.target is None else "{:.1%} to {:.1%}".format(*self.target)
        others = ", ".join(f"{name} {np.mean(hits):.1%}" for name, hits in self.beside.items())
        cells = [self.label, f"{np.size(self.outcomes):,}", f"{np.mean(self.outcomes):.1%}"]
        return f"| {' | '.join(cells)} | {target}{'' if self.passed else ' MISSED'} | {others} |"


def covers(table, truth):
    """For each row of a summary, whether its interval holds the truth."""
    return ((table["ci_low"] <= truth) & (truth <= table["ci_high"])).to_numpy()


def ar1_paths(rng, r, shape):
    """Stationary chains of variance 1, along the last axis."""
    noise = rng.standard_normal(shape)
    noise[..., 1:] *= np.sqrt(1 - r * r)
    return lfilter([1], [1, -r], noise)


def chosen(rows, repeats, argv=None):
    """The names of the rows that the command line asks for, and its repeats or else these."""
    parser = argparse.ArgumentParser(epilog=f"rows: {', '.join(rows)}")
    parser.add_argument("names", nargs="*", default=["*"], help="rows, or patterns such as 'ar*'")
    parser.add_argument("--repeats", type=int, default=repeats)
    options = parser.parse_args(argv)
    for pattern in options.names:
        if not fnmatch.filter(rows, pattern):
            parser.error(f"no row matches {pattern!r}; the rows are {', '.join(rows)}")
    names = [name for name in rows if any(fnmatch.fnmatch(name, p) for p in options.names)]
    return names, options.repeats


def main(rows: Mapping[str, Callable[[int], Iterable[Rate]]], argv=None):
    """Print the rows that the command line names as Markdown. Returns 1 if any missed."""
    names, repeats = chosen(rows, 1000, argv)
    print("| case | trials | mcdist | target | beside |\n| --- | --- | --- | --- | --- |")
    passed = True
    with warnings.catch_warnings(action="ignore", category=mcdist.MonteCarloWarning):
        for name in names:
            for rate in rows[name](repeats):
                print(rate, flush=True)
                passed &= bool(rate.passed)
    return int(not passed)
