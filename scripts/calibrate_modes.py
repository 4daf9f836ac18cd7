"""How often missing_mass finds the right modes, and whether its errors are honest.

    python scripts/calibrate_modes.py --repeats 20 [row ...]

Each target has modes of one shape, shifted and scaled. A score is an estimate's distance from the
truth in its own standard errors, so honest scores have a root mean square near 1.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from calibration_harness import chosen

import mcdist


def normal(z):
    return -0.5 * (z**2).sum(axis=-1)


def t5(z):
    return -(5 + z.shape[-1]) / 2 * np.log1p((z**2).sum(axis=-1) / 5)


def exponential(z):
    return np.where((z > -1).all(axis=-1), -z.sum(axis=-1), -np.inf)


def banana(z):
    return -0.5 * z[..., 0] ** 2 - 2 * (z[..., 1] - (z[..., 0] ** 2 - 1) / 2) ** 2


@dataclass(frozen=True)
class Case:
    label: str
    shape: Callable  # the log density of one mode, whose mean is 0
    dim: int
    draws: int
    step: float  # of the random walk, in widths of the mode that a chain starts in
    each: int = 4  # chains that start in each mode
    centers: tuple = (-12.0, 0.0, 20.0)  # in every coordinate
    widths: tuple = (1.0, 0.3, 2.0)
    weights: tuple = (0.9, 0.09, 0.01)
    give_logp: bool = True

    def logp(self, x):
        z = (x[..., None, :] - np.reshape(self.centers, (-1, 1))) / np.reshape(self.widths, (-1, 1))
        terms = self.shape(z) + np.log(self.weights) - self.dim * np.log(self.widths)
        return np.logaddexp.reduce(terms, axis=-1)

    def chains(self, rng, repeats, warmup=500):
        """Random-walk Metropolis, shaped (repeat, chain, draw, dim)."""
        start, width = (np.repeat(v, self.each)[:, None] for v in (self.centers, self.widths))
        x = start + np.zeros((repeats, 1, self.dim))
        here, out = self.logp(x), np.empty((self.draws, *x.shape))
        for at in range(-warmup, self.draws):
            y = x + self.step * width * rng.standard_normal(x.shape)
            there = self.logp(y)
            taken = -rng.exponential(size=here.shape) < there - here
            x[taken], here[taken] = y[taken], there[taken]
            out[max(at, 0)] = x
        return np.moveaxis(out, 0, 2)


CLOSE = {"each": 2, "centers": (-3.0, 3.0), "widths": (1.0, 1.0), "weights": (0.7, 0.3)}
CASES = {
    "normal": Case("normal, 10-d, 12 x 6,000", normal, 10, 6000, 0.75),
    "t5": Case("t5, 10-d, 12 x 6,000", t5, 10, 6000, 0.8),
    "short": Case("normal, 10-d, 3 x 3,000", normal, 10, 3000, 0.75, each=1),
    "bounded": Case("exponential, 3-d, 6 x 4,000", exponential, 3, 4000, 0.7, each=2),
    "banana": Case("banana, 2-d, 6 x 3,000", banana, 2, 3000, 1.0, each=2),
    "rare": Case("normals at -3 and 3, rare crossings, 4 x 5,000", normal, 1, 5000, 0.6, **CLOSE),
    "shares": Case("the same, mixing, no `logp`", normal, 1, 5000, 2.0, **CLOSE, give_logp=False),
}


def row(case, repeats):
    rng, right, trusted, misses, scores = np.random.default_rng(1), 0, 0, [], ([], [])
    for done in range(0, repeats, 25):
        for draws in case.chains(rng, min(25, repeats - done)):
            logp = case.logp if case.give_logp else None
            found = mcdist.missing_mass(draws, logp, seed=int(rng.integers(2**32)))
            if found.sizes["mode"] != len(case.weights):
                continue
            right, trusted = right + 1, trusted + bool(found["trusted"])
            if found["weight"].notnull().all():
                miss = found["weight"].values - case.weights
                misses.append(np.abs(miss).max())
                scores[0].extend(miss / found["weight_se"].values)
                off = found["mean"].values - np.dot(case.weights, case.centers)
                scores[1].extend(off / found["mean_se"].values)
    cells = [case.label, right, trusted, len(misses), f"{max(misses, default=np.nan):.4f}"]
    for found in map(np.abs, scores):
        cells.append(f"{np.sqrt(np.mean(found**2)):.2f}, {np.mean(found < 1.96):.0%}")
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    names, repeats = chosen(CASES, 20)
    print("| target, chains x draws | right modes | trusted | weighed | worst miss ", end="")
    print("| weight scores | mean scores |\n" + "| --- " * 7 + "|")
    with warnings.catch_warnings(action="ignore", category=mcdist.MonteCarloWarning):
        for name in names:
            print(row(CASES[name], repeats), flush=True)
