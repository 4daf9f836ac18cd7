import numpy as np
import pytest
from scipy import stats

import mcdist
from mcdist.stats.streaming.histogram import EMPTY, Histogram

PROBS = [0.01, 0.5, 0.9, 0.999]


def outputs(rng, n):
    return {
        "heavy": rng.lognormal(0, 2, n),
        "offset": 1e9 + rng.normal(size=n),
        "claims": rng.exponential(size=n) * (rng.random(n) < 0.4),
        "count": rng.poisson(3, n),
    }


def run(fn, n, keep=False, **options):
    job = mcdist.IID(fn, quantiles=not keep, keep=keep, batch_size=4096)
    return mcdist.run(job, n, **{"seed": 1, "workers": 1} | options)


@pytest.fixture(scope="module")
def both():
    return run(outputs, 100_000), run(outputs, 100_000, keep=True)


@pytest.mark.filterwarnings("ignore:.*too heavy")
@pytest.mark.parametrize("describe", [mcdist.quantile, mcdist.expected_shortfall])
def test_streamed_figures_are_those_of_the_draws(both, describe):
    streamed, kept = (describe(result, PROBS) for result in both)
    assert (abs(streamed.value - kept.value) <= 0.2 * kept.mcse + 1e-6).all()
    assert (streamed.ci_low <= kept.ci_low + 0.1 * kept.mcse + 1e-9).all()
    assert (streamed.ci_high >= kept.ci_high - 0.1 * kept.mcse - 1e-9).all()
    assert (streamed.ci_high - streamed.ci_low <= 1.6 * (kept.ci_high - kept.ci_low)).all()


def test_atoms_are_exact(both):
    row = mcdist.quantile(both[0], 0.5, "claims").iloc[0]
    assert (row.value, row.ci_low, row.ci_high) == (0, 0, 0)
    for name, at in (("claims", [-1e-9, 0]), ("count", [2, 2.5, 3])):
        streamed, kept = (mcdist.ecdf(result, name, at=at) for result in both)
        assert streamed.identical(kept)


def test_ecdf_takes_in_the_whole_bucket(both):
    streamed, kept = (mcdist.ecdf(result, "heavy", at=[0.0, 0.777, 123.4, 1e9]) for result in both)
    assert np.allclose(streamed.cdf, kept.cdf, atol=1e-4)
    assert (streamed.ci_low <= kept.ci_low).all() and (streamed.ci_high >= kept.ci_high).all()
    assert mcdist.ecdf(both[0], "heavy").cdf[-1] == 1


def test_density(both):
    found = mcdist.density(both[0], "offset")
    assert abs(found.density - stats.norm(1e9).pdf(found["value"])).max() < 0.012
    kept = mcdist.density(both[1], "offset", at=[1e9], bandwidth=float(found.bandwidth))
    assert 0.6 < found.mcse.max() / kept.mcse[0] < 1.6
    with pytest.raises(mcdist.InputError, match="joint density"):
        mcdist.density(both[0])


def test_the_far_tail_of_a_heavy_law():
    result = run(lambda rng, n: rng.pareto(1.1, n), 10**6)
    row = mcdist.quantile(result, 0.9999).iloc[0]
    assert abs(row.value - stats.lomax(1.1).ppf(0.9999)) < 4 * row.mcse < 0.6 * row.value
    with pytest.warns(mcdist.MonteCarloWarning, match="too heavy"):
        mcdist.expected_shortfall(result, 0.999)
    assert "quantiles=True" in result.check().problems[0].message


def test_shortfall_against_a_closed_form(both):
    for result in both:
        table = mcdist.expected_shortfall(result, [0.5, 0.99, 0.99999], "claims")
        truth = [0.4 / 0.5, 1 + np.log(0.4 / 0.01)]  # the median lies in the atom
        assert (abs(table.value[:2] - truth) < 4 * table.mcse[:2]).all()
        assert table.ci_high.iloc[2] == np.inf


def test_chains_count_their_correlation():
    def step(rng, x):
        return 0.9 * x + rng.normal()

    tables = []
    for keep in (False, True):
        job = mcdist.Chains(step, lambda rng: 0.0, warmup=100, keep=keep, quantiles=True)
        result = mcdist.run(job, 6000, seed=1, workers=1)
        tables.append(
            [
                mcdist.quantile(result, 0.5).mcse.iloc[0],
                mcdist.expected_shortfall(result, 0.9).mcse.iloc[0],
                float(((band := mcdist.ecdf(result, at=0)).band_high - band.cdf)[0]),
                float(mcdist.density(result, at=[0], bandwidth=0.3).mcse[0]),
            ]
        )
    assert np.allclose(*tables, rtol=0.35)


def messy(rng, n, scale):
    x = rng.normal(size=(n, 1 + (scale > 1))) * scale
    return {"side": np.where(x[:, 0] > 1, "high", "low"), "x": np.where(x > 2, np.nan, x)}


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_same_bits_through_stores_shards_files_and_clusters(tmp_path, cluster):
    sweep, n = [{"scale": 1}, {"scale": 2}], 30_000
    whole = run(messy, n, sweep=sweep)
    run(messy, 9000, sweep=sweep[1:], store=tmp_path / "grown")
    for shard in ("0/2", "1/2"):
        run(messy, n, sweep=sweep, store=tmp_path / "shards", shard=shard)
    whole.save(tmp_path / "whole.nc")
    table = mcdist.quantile(whole, [0.5, 0.9])
    assert table.loc["side[high]", "value"].tolist() == [0, 1, 0, 1]
    assert len(table.loc["x[1]"]) == 2
    for other in (
        run(messy, n, sweep=sweep, store=tmp_path / "grown"),
        run(messy, n, sweep=sweep, workers=None, client=cluster[0]),
        mcdist.load(tmp_path / "shards"),
        mcdist.load(tmp_path / "whole.nc"),
    ):
        assert other.digest == whole.digest
        assert mcdist.quantile(other, [0.5, 0.9]).equals(table)


def test_merged_nodes_hold_every_value():
    job = mcdist.IID(lambda rng: rng.normal(), vectorized=False, quantiles=True)
    result = mcdist.run(job, 3001, seed=1, workers=1)
    job = mcdist.IID(lambda rng: rng.normal(), vectorized=False, quantiles=True, keep=False)
    streamed = mcdist.run(job, 3001, seed=1, workers=1)
    assert mcdist.quantile(streamed).equals(mcdist.quantile(result))


def test_chains_in_lockstep_and_long_batches_hold_every_value():
    walk = mcdist.kernels.RandomWalk(lambda x: -(x**2).sum(axis=-1) / 2, vectorized=True)
    options = {"chains": 128, "warmup": 10, "batch_size": 2, "quantiles": True}
    jobs = [
        (mcdist.Chains(walk, np.zeros(2), **options), 51),
        (mcdist.IID(lambda rng, n: rng.normal(size=n), keep=True, quantiles=True), 300_000),
    ]
    for job, n in jobs:
        record = mcdist.run(job, n, seed=1, workers=1)._record
        (draws,) = record.draws.values()
        last = np.asarray(draws)[0, -1].reshape(n, -1)[:, -1].copy()
        found = sum(record.sketches["histogram"][0, -1, :, -1, 0], EMPTY)
        assert all(map(np.array_equal, found.buckets, Histogram(last).buckets))


def test_the_refusal_names_both_remedies():
    result = mcdist.run(mcdist.IID(outputs), 100, seed=1)
    with pytest.raises(mcdist.InputError, match=r"quantiles=True.*keep=True"):
        mcdist.quantile(result)
