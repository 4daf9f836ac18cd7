"""Whether a search finds the modes that the chains missed, and missing_mass weighs them honestly.

    python scripts/calibrate_search.py --repeats 20 [row ...]

Every chain is in one light mode. A score is an estimate's distance from the truth in its own
standard errors. A run is wrong if it has the wrong modes or misses a weight by over 0.02.
"""

import time
import warnings

import numpy as np
import search_targets as targets
from calibration_harness import chosen

import mcdist

SHAPES = {"normal": targets.Normal, "t5": targets.T5, "banana": targets.Banana}
ROWS = {
    f"{name}-{dim}": (lambda rng, shape=shape, dim=dim: targets.ThreeModes(shape, dim, rng), 60)
    for dim in (2, 20, 100)
    for name, shape in SHAPES.items()
} | {
    "mirror": (targets.MirrorModes, 100),
    "egg-box": (lambda rng: targets.EggBox(), 600),
    "one-skewed": (lambda rng: targets.OneMode(targets.skewed, 5, 0.0), 20),
    "one-banana": (lambda rng: targets.OneMode(targets.Banana.logp, 2, 0.0), 20),
    "one-funnel": (lambda rng: targets.OneMode(targets.funnel, 5, 0.0), 20),
    "one-ring": (lambda rng: targets.OneMode(targets.ring, 2, 1.5 * np.log(2 * np.pi)), 20),
}


def run(job, n, rng):
    return mcdist.run(job, n, seed=int(rng.integers(2**32)), workers=1, progress=False)


def stuck_chains(target, rng):
    """Random walks from the lightest mode. In 100 dimensions, exact draws of it save time."""
    if target.dim > 20:
        return target.stuck(rng)
    start = target.centers[target.weights.argmin()] + 0.01
    return run(mcdist.Chains(mcdist.kernels.RandomWalk(target.logp, True), start), 2000, rng)


def trial(target, starts, rng):
    """What came of one run, or None if no start fell in some basin."""
    search = run(mcdist.methods.find_modes(target.logp, target.init), starts, rng)
    ends = mcdist.optima(search)["x"].values
    count = len(target.weights)
    if len(set(np.linalg.norm(ends[:, None] - target.centers, axis=2).argmin(axis=1))) < count:
        return None
    chains, seed = stuck_chains(target, rng), int(rng.integers(2**32))
    found = mcdist.missing_mass(chains, target.logp, search=search, seed=seed)
    nearest = np.linalg.norm(found["center"].values[:, None] - target.centers, axis=2).argmin(1)
    right = sorted(nearest) == list(range(count))
    miss = found["weight"].values - target.weights[nearest]
    scores = {"weight": miss / found["weight_se"].values if right and count > 1 else []}
    for name in ("mean", "log_mass"):
        truth = getattr(target, name)
        scores[name] = [] if truth is None else (found[name] - truth) / found[f"{name}_se"]
    worst = float(found["missing"]) if count == 1 else np.abs(miss).max()
    return right, bool(found["trusted"]), worst, scores


def row(name, repeats):
    (make, starts), began = ROWS[name], time.process_time()
    rngs = (np.random.default_rng([seed, list(ROWS).index(name)]) for seed in range(repeats))
    trials = [found for rng in rngs if (found := trial(make(rng), starts, rng))]
    if not trials:
        return f"| {name} | {repeats} | 0 |"
    right, trusted, worst, scores = zip(*trials, strict=True)
    wrong = np.array(trusted) & (~np.array(right) | (np.array(worst) > 0.02))
    cells = [name, repeats, len(trials), sum(right), sum(trusted), wrong.sum(), f"{max(worst):.4f}"]
    for kind in scores[0]:
        found = np.abs(np.concatenate([np.ravel(each[kind]) for each in scores]))
        cells.append(
            f"{np.mean(found**2) ** 0.5:.2f}, {np.mean(found < 1.96):.0%}" if len(found) else ""
        )
    cells.append(f"{(time.process_time() - began) / repeats:.1f}")
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    names, repeats = chosen(ROWS, 20)
    print("| target | runs | every basin hit | right modes | trusted | trusted and wrong ", end="")
    print("| worst miss | weight scores | mean scores | log mass scores | seconds a run |")
    print("| --- " * 11 + "|")
    with warnings.catch_warnings(action="ignore", category=mcdist.MonteCarloWarning):
        for name in names:
            print(row(name, repeats), flush=True)
