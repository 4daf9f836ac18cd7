"""A simulation study: what does a wrong baseline hazard do to an estimated treatment effect?

The design and the published figures are those of the vignette "B-relhaz" of the R package rsimsum,
by Alessandro Gasparini and Ian R. White, which ran 100 replicates of each scenario:
https://ellessenne.github.io/rsimsum/articles/B-relhaz.html
Its third model, a spline, is left out here.
"""

import numpy as np
import pandas as pd

import mcdist

EFFECT, RATE, FOLLOW_UP = -0.5, 0.5, 5.0


def cox(treated, time, died):
    """Newton's method on the partial likelihood."""
    order = np.argsort(-time)
    treated, died = treated[order], died[order]
    ones, zeros = np.cumsum(treated)[died], np.cumsum(~treated)[died]  # at risk, at each death
    effect = 0.0
    for _ in range(25):
        chance = ones * np.exp(effect) / (ones * np.exp(effect) + zeros)
        information = (chance * (1 - chance)).sum()
        effect += (step := (treated[died].sum() - chance.sum()) / information)
        if abs(step) < 1e-8:
            return effect, information**-0.5
    return np.nan, np.nan


def exponential(treated, time, died):
    deaths, exposure = np.bincount(treated, died), np.bincount(treated, time)
    return np.diff(np.log(deaths / exposure))[0], np.sqrt((1 / deaths).sum())


def trial(rng, patients, shape):
    """Weibull survival times, which are exponential if the shape is 1."""
    treated = rng.random(patients) < 0.5
    time = (rng.exponential(size=patients) / (RATE * np.exp(EFFECT * treated))) ** (1 / shape)
    data = treated, np.minimum(time, FOLLOW_UP), time < FOLLOW_UP
    effect, se = zip(cox(*data), exponential(*data), strict=True)
    return {"effect": effect, "se": se}


job = mcdist.IID(
    trial,
    vectorized=False,
    dims={"effect": "model", "se": "model"},
    coords={"model": ["cox", "exponential"]},
)

# For each model in turn: 50 patients with each shape, then 250.
PUBLISHED = {
    "bias": [0.0215, -0.0282, -0.0215, -0.0120, 0.0239, 0.1509, -0.0214, 0.1482],
    "empirical_se": [0.3285, 0.3115, 0.1488, 0.1333, 0.3258, 0.2041, 0.1506, 0.0929],
    "model_se": [0.3185, 0.3052, 0.1396, 0.1320, 0.3127, 0.2888, 0.1381, 0.1281],
    "coverage": [0.95, 0.97, 0.93, 0.94, 0.94, 0.99, 0.92, 0.85],
    "power": [0.36, 0.43, 0.98, 0.97, 0.38, 0.09, 0.99, 0.86],
}

if __name__ == "__main__":
    result = mcdist.run(job, 1000, seed=1, sweep={"patients": [50, 250], "shape": [1.0, 1.5]})
    table = mcdist.performance(result, "effect", EFFECT, se="se", nan="omit")
    table = pd.concat({measure: table.loc[measure] for measure in PUBLISHED})
    table["published"] = np.concatenate(list(PUBLISHED.values()))
    # The published figures' errors are those of 100 replicates.
    table["z"] = (table["published"] - table["mean"]) / (table.mcse * np.sqrt(1 + result.n / 100))
    print(table[["mean", "mcse", "published", "z"]].round(4).to_string())
    print(f"The largest of {len(table)} differences is {table.z.abs().max():.1f} standard errors.")
    assert table.z.abs().max() < 4
