"""The bridge network's mean shortest path in several ways, and what each costs."""

import numpy as np

import mcdist
from mcdist import methods


def routes(u):
    """The lengths of the routes that end on link 4 (less that link), and of the others."""
    t1, t2, t3, t5 = u[:, 0], 2 * u[:, 1], 3 * u[:, 2], 2 * u[:, 3]
    return np.minimum(t1, t2 + t3), np.minimum(t2, t1 + t3) + t5


def shortest_path(u):
    upper, lower = routes(u)
    return np.minimum(upper + u[:, 4], lower)


def conditioned(u):
    """The mean of the shortest path over link 4, in closed form: Rao-Blackwellisation."""
    upper, lower = routes(u)
    lead = np.clip(lower - upper, 0, 1)
    return np.minimum(upper, lower) + lead - lead**2 / 2


def with_control(u):
    """Without the middle link the network is simple enough to have a known mean, 15/16."""
    outer = np.minimum(u[:, 0] + u[:, 4], 2 * (u[:, 1] + u[:, 3]))
    return {"x": shortest_path(u), "outer": outer}


job = methods.sobol(conditioned, 4, points=2**14)

if __name__ == "__main__":
    jobs = {
        "crude": methods.crude(shortest_path, 5),
        "antithetic": methods.antithetic(shortest_path, 5),
        "stratified": methods.stratified(shortest_path, 5),
        "latin hypercube": methods.latin_hypercube(shortest_path, 5),
        "conditioned": methods.crude(conditioned, 4),
        "control": methods.crude(with_control, 5),
        "sobol": methods.sobol(shortest_path, 5, points=2**14),
        "sobol, conditioned": job,
    }
    results = {name: mcdist.run(jobs[name], 2**21, seed=i) for i, name in enumerate(jobs)}
    results["control"] = mcdist.control_variates(results["control"], "x", {"outer": 15 / 16})
    print(mcdist.compare(results).to_string())
    print(f"The exact mean is 1339/1440 = {1339 / 1440:.6f}.")
