"""Five posteriors from posteriordb, each written for PyMC and for NumPyro.

Their data are not part of this project. They are read from ../shared/reference/posteriordb.
"""

import json
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "reference" / "posteriordb"
NAMES = ["eight_schools", "kidiq", "arK", "radon_mn", "irt_2pl"]


def data(name):
    raw = json.loads((FOLDER / f"{name}.json").read_text())
    found = {key: np.array(value, float) for key, value in raw.items()}
    if name == "arK":
        y, k = found["y"], raw["K"]
        return {"lags": np.column_stack([y[k - i : -i] for i in range(1, k + 1)]), "y": y[k:]}
    if name == "radon_mn":
        county = np.array(raw["county_idx"]) - 1
        return {"county": county, "floor": found["floor_measure"], "y": found["log_radon"]}
    if name == "kidiq":
        return {"iq": found["mom_iq"], "y": found["kid_score"]}
    return {"y": np.array(raw["y"])} if name == "irt_2pl" else {k: found[k] for k in ("y", "sigma")}


def published(name):
    """{label in a summary: (mean, its standard error)}, or nothing for the two large models."""
    entries = json.loads((FOLDER / "reference.json").read_text())
    entry = next((v for key, v in entries.items() if key.startswith(f"{name}-")), None)
    if entry is None:
        return {}
    parts = [label.rstrip("]").split("[") for label in entry["names"]]
    labels = [f"{p[0]}[{int(p[1]) - 1}]" if p[1:] else p[0] for p in parts]
    return dict(zip(labels, zip(entry["mean"], entry["mcse_mean"], strict=True), strict=True))


def for_pymc(name):
    import pymc as pm

    d = data(name)
    with pm.Model() as model:
        if name == "eight_schools":
            mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
            pm.Normal("y", theta, d["sigma"], observed=d["y"])
        elif name == "kidiq":
            beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
            pm.Normal("y", beta[0] + beta[1] * d["iq"], sigma, observed=d["y"])
        elif name == "arK":
            alpha, beta = pm.Normal("alpha", 0, 10), pm.Normal("beta", 0, 10, shape=5)
            pm.Normal("y", alpha + d["lags"] @ beta, pm.HalfCauchy("sigma", 2.5), observed=d["y"])
        elif name == "radon_mn":
            mu, b = pm.Normal("mu", 0, 10), pm.Normal("b", 0, 10)
            s_a, s_y, z = pm.HalfNormal("s_a"), pm.HalfNormal("s_y"), pm.Normal("z", shape=85)
            pm.Normal("y", mu + s_a * z[d["county"]] + b * d["floor"], s_y, observed=d["y"])
        else:
            s_t, s_a, s_b = (pm.HalfCauchy(label, 2) for label in ("s_t", "s_a", "s_b"))
            theta, a = pm.Normal("theta", 0, s_t, shape=100), pm.LogNormal("a", 0, s_a, shape=20)
            b = pm.Normal("b", pm.Normal("m", 0, 5), s_b, shape=20)
            pm.Bernoulli("y", logit_p=a[:, None] * (theta - b[:, None]), observed=d["y"])
    return model


def for_numpyro(name):
    """The model, which takes ``**data(name)``."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro import sample

    def eight_schools(y, sigma):
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
        theta = numpyro.deterministic("theta", mu + tau * sample("z", dist.Normal().expand([8])))
        sample("y", dist.Normal(theta, sigma), obs=y)

    def kidiq(iq, y):
        beta = sample("beta", dist.ImproperUniform(dist.constraints.real, (2,), ()))
        sigma = sample("sigma", dist.HalfCauchy(2.5))
        sample("y", dist.Normal(beta[0] + beta[1] * iq, sigma), obs=y)

    def arK(lags, y):
        alpha = sample("alpha", dist.Normal(0, 10))
        beta = sample("beta", dist.Normal(0, 10).expand([5]))
        sample("y", dist.Normal(alpha + lags @ beta, sample("sigma", dist.HalfCauchy(2.5))), obs=y)

    def radon_mn(county, floor, y):
        mu, b = sample("mu", dist.Normal(0, 10)), sample("b", dist.Normal(0, 10))
        s_a, s_y = sample("s_a", dist.HalfNormal()), sample("s_y", dist.HalfNormal())
        z = sample("z", dist.Normal().expand([85]))
        sample("y", dist.Normal(mu + s_a * z[county] + b * floor, s_y), obs=y)

    def irt_2pl(y):
        s_t, s_a, s_b = (sample(label, dist.HalfCauchy(2)) for label in ("s_t", "s_a", "s_b"))
        theta = sample("theta", dist.Normal(0, s_t).expand([100]))
        a = sample("a", dist.LogNormal(0, s_a).expand([20]))
        b = sample("b", dist.Normal(sample("m", dist.Normal(0, 5)), s_b).expand([20]))
        sample("y", dist.Bernoulli(logits=a[:, None] * (theta - b[:, None])), obs=y)

    return dict(zip(NAMES, [eight_schools, kidiq, arK, radon_mn, irt_2pl], strict=True))[name]
