"""In a sweep, a cell with failures has the diagnostics of that cell when it is run alone."""

import numpy as np
import pytest

import mcdist

pytestmark = pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")


def draw(rng, a, size=2):
    if rng.random() < a:
        raise ValueError("on purpose")
    return rng.normal(size=size)


JOBS = {
    "replicates": mcdist.IID(lambda rng, a: draw(rng, 20 * a), vectorized=False),
    "batches": mcdist.IID(lambda rng, n, a: draw(rng, 50 * a, (n, 2)), batch_size=7, keep=True),
    "chains": mcdist.Chains(lambda rng, x, a: draw(rng, a), np.zeros(2), chains=8, warmup=0),
}
FIGURES = [
    mcdist.rhat,
    mcdist.ess,
    mcdist.autocorr_time,
    lambda result: mcdist.mcse(result, "sd"),
    lambda result: mcdist.batch_means(result).rename(mcse="x"),
]


@pytest.mark.parametrize("n", [200, lambda a: 200 if a else 300], ids=["even", "uneven"])
@pytest.mark.parametrize("name", JOBS)
def test_a_cell_with_failures_is_judged_by_what_did_not_fail(name, n):
    options = {"seed": 1, "workers": 1, "on_error": "record"}
    swept = mcdist.run(JOBS[name], n, sweep={"a": [0.0, 0.003]}, **options)
    alone = mcdist.run(JOBS[name], 200, params={"a": 0.003}, **options)
    assert {failure.cell for failure in swept.failures} == {1}
    for figure in FIGURES:
        found = figure(swept)["x"]
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found.sel(a=0.003), figure(alone)["x"], rtol=1e-12)
