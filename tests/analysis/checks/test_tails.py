"""Runs that pass `check` cover, and sound runs pass. scripts/battery.py has the full study."""

import numpy as np
import pytest
from scipy import special

import mcdist
from mcdist import methods

pytestmark = pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")


def run(job, n, seed=0, **options):
    return mcdist.run(job, n, seed=seed, workers=1, **options)


def shares(job, n, answer, runs=30):
    """The shares of runs that pass and miss, and that are refused."""
    reports = [run(job, n, seed).check() for seed in range(runs)]
    rows = [report.table.loc["x"] for report in reports if report.ok]
    wrong = sum(not row.ci_low <= answer <= row.ci_high for row in rows)
    return wrong / runs, 1 - len(rows) / runs


RARE = 0.05 + 3 * np.sqrt(0.05 * 0.95 / 30)


def codes(result):
    return {finding.code for finding in result.check().findings}


def rare_claims(rng, n):
    return (rng.random(n) < 0.05) * rng.lognormal(size=n)


def call(rng, n):
    return np.maximum(np.exp(1.3 * rng.normal(size=n) - 1.3**2 / 2) - 1, 0)


@pytest.mark.parametrize(
    ("job", "n", "answer"),
    [
        (mcdist.IID(call), 10_000, 2 * special.ndtr(0.65) - 1),
        (mcdist.IID(lambda rng, n: rng.gamma(0.1, size=n)), 10_000, 0.1),
        (mcdist.IID(rare_claims), 20_000, 0.05 * np.exp(0.5)),
        (methods.sobol(lambda u: np.exp(u[:, 0]) * (u[:, 0] < 0.7), 1), 1000, np.expm1(0.7)),
    ],
)
def test_sound_runs_pass_and_cover(job, n, answer):
    assert max(shares(job, n, answer)) < RARE


def wide_normal_for_student(rng, n):
    x = rng.normal(0, 1.5, n)
    return x * x, x * x / 4.5 - 3 * np.log1p(x * x / 5)


@pytest.mark.parametrize(
    ("job", "n", "answer"),
    [
        (mcdist.IID(lambda rng, n: rng.lognormal(0, 2.5, n)), 100, np.exp(3.125)),
        (methods.sobol(lambda u: u[:, 0] ** -0.7, 1), 8192, 1 / 0.3),
        (methods.stratified(lambda x: -(x[:, 0] ** -0.7), 1, high=2), 1000, -(2**0.3) / 0.3),
        (methods.weighted(wide_normal_for_student, False), 5000, 5 / 3),
    ],
)
def test_unsound_runs_seldom_pass_and_miss(job, n, answer):
    wrong, refused = shares(job, n, answer)
    assert wrong < RARE and refused > 0.5


def test_a_doubtful_integrand_passes_at_its_cap_but_does_not_stop_short_of_it():
    job, rule = (
        methods.sobol(lambda u: u[:, 0] ** -0.7, 1, batch_size=8192),
        mcdist.Precision(rtol=0.5),
    )
    spared = [seed for seed in range(30) if run(job, 8192, seed).check().ok]
    assert len(spared) >= 2
    assert all(run(job, 8192, seed, until=rule).check().ok for seed in spared)
    assert sum(run(job, 16_384, seed, until=rule).n == 8192 for seed in spared) <= len(spared) // 2


def test_tails_that_cannot_be_judged_are_said_to_be_so():
    assert codes(run(mcdist.IID(lambda rng, n: rng.normal(size=n)), 20)) == {"tails_unjudged"}
    assert "tails_unjudged" in codes(run(methods.sobol(lambda u: u[:, [0] * 65], 1), 1000))


def test_single_values_are_judged_alike_from_shards_stores_and_saved_results(tmp_path):
    job = methods.sobol(lambda u: {"x": u[:, 0] ** -0.8, "y": u}, 2, batch_size=512)
    whole = run(job, 8960)
    for shard in (1, 0):
        run(job, 8960, store=tmp_path / "store", shard=(shard, 2))
    whole.save(tmp_path / "saved.nc")
    assert [(f.code, f.variable) for f in whole.check().problems] == [("heavy_tails", "x")]
    for name in ("store", "saved.nc"):
        other = mcdist.load(tmp_path / name)
        assert other.digest == whole.digest
        np.testing.assert_equal(other._record.sketches, whole._record.sketches)


def test_a_store_begun_without_sketches_goes_on_and_says_so(tmp_path, monkeypatch):
    job = methods.sobol(lambda u: u[:, 0] ** -0.8, 1, batch_size=512)
    with monkeypatch.context() as patch:
        patch.setattr(type(job), "_sketches", lambda self, output: {})
        run(job, 2048, store=tmp_path)
    result = run(job, 4096, store=tmp_path)
    assert result.digest == run(job, 4096).digest
    assert "tails_unjudged" in codes(result)


@pytest.mark.filterwarnings("error::mcdist.MonteCarloWarning")
@pytest.mark.parametrize("level", [0.0, 9.0])
def test_a_slope_across_a_jump_that_no_sample_met_is_warned_of(level):
    job = mcdist.IID(lambda rng, n, step: rng.normal(size=n) > level + step)
    result = run(job, 1000, sweep={"step": [-1e-9, 0.0, 1e-9]})
    with pytest.warns(mcdist.MonteCarloWarning, match="jump"):
        mcdist.derivative(result)
