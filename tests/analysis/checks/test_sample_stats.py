import numpy as np
import pytest
import xarray as xr
from known_chains import ar1, problems, run

import mcdist
from mcdist import Chains, Precision, check
from mcdist.kernels import Cycle, Independence, Kernel


class Hamiltonian(Kernel):
    stats = ("diverging",)

    def __init__(self, rate):
        self.rate = rate

    def mover(self, context):
        def move(rng, x, stats, memory, params):
            stats[0] = rng.random() < self.rate
            return rng.normal()

        return move


def normal(rng):
    return rng.normal()


def exponential_from(rate, **options):
    kernel = Independence(lambda x: -x, lambda rng: rng.exponential(1 / rate), lambda x: -rate * x)
    return Chains(kernel, lambda rng: rng.random(), warmup=0, **options)


@pytest.mark.parametrize("kernel", [Hamiltonian(0.1), Cycle([Hamiltonian(0), Hamiltonian(0.1)])])
def test_a_kernels_divergences_are_counted_with_or_without_draws(kernel):
    kept, streamed = (run(Chains(kernel, normal, warmup=9, keep=k), 500) for k in (True, False))
    count = int(kept.sample_stats.to_array().sum())
    for x in (kept, streamed, kept.to_datatree()):
        (finding,) = check(x).problems
        assert finding.message.startswith(f"{count} of 2,000 steps diverged")


@pytest.mark.parametrize("keep", [True, False])
def test_observed_divergences_count_and_none_is_good_news(keep):
    def step(rng, state, rate):
        return {"mu": rng.normal(), "diverging": rng.random() < rate}

    job = Chains(step, lambda rng: step(rng, None, 0), warmup=0, keep=keep)
    result = run(job, 500, sweep={"rate": [0, 0.1]})
    for report in (result.check(), result.check("mu")):
        assert [(f.code, f.cell) for f in report.problems] == [("divergences", {"rate": 0.1})]
    assert run(job, 10**4, params={"rate": 0}, until=Precision(atol=0.1)).n < 1000


@pytest.mark.parametrize("name", ["numerical_error", "is_divergent", "has_divergence"])
def test_other_tools_names_for_divergences(name):
    mu, noise = ar1(1, 0), ar1(2, 0)
    assert check({"mu": mu, name: 0.0 * mu}).ok
    assert problems(check({"mu": mu, name: noise > 2})) == {"divergences"}
    assert check({"mu": mu, name: noise}).ok  # a quantity that only shares the name
    own = xr.Dataset({"mu": (("chain", "draw"), mu), name: (("chain", "draw"), 1.0 * (noise > 2))})
    assert problems(check(own.assign_attrs(sample_stats=name))) == {"divergences"}


@pytest.mark.parametrize("keep", [True, False])
def test_weights_with_no_variance_fail(keep):
    assert "heavy_weights" in problems(check(run(exponential_from(3, keep=keep), 1000)))
    assert check(run(exponential_from(0.5, keep=keep), 1000)).ok


def test_gathered_figures_survive_a_resume(tmp_path):
    job = exponential_from(3)
    whole = run(job, 300).sample_stats["largest_log_weights"]
    run(job, 100, store=tmp_path / "run")
    run(job, 300, store=tmp_path / "run")
    resumed = mcdist.load(tmp_path / "run")
    np.testing.assert_array_equal(resumed.sample_stats["largest_log_weights"], whole)
    # The weight is exp(2 x), and the best proposal is all but sure to be accepted.
    np.testing.assert_allclose(whole.max(), 2 * resumed.draws["x"].max())
