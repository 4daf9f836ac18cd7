import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc

import mcdist
from mcdist import InputError, MonteCarloWarning, Precision
from mcdist.methods import sobol
from mcdist.records.assembly.nets import balanced
from mcdist.stats.nets import Scrambles, sobol_directions

EXACT = (3 * np.expm1(1 / 3)) ** 3


def smooth(u, k=1.0):
    return np.exp(k * (u[:, 0] + u[:, 1] + u[:, 2]) / 3)


def run(job, n, seed=1, **options):
    return mcdist.run(job, n, seed=seed, **{"workers": 1} | options)


def row(result):
    return result.summary().iloc[0]


def test_blocks_are_stretches_of_one_sequence_of_nets():
    directions = sobol_directions(5)
    small, large = (Scrambles(directions, 7, 3, block) for block in (16, 1024))
    u = np.concatenate([small.points(i, 16) for i in range(64)], axis=1)
    assert np.array_equal(u, large.points(0, 1024))
    assert np.array_equal(u[:, :4], small.points(0, 4))
    plain = qmc.Sobol(5, scramble=False).random(1024)

    def counts(x, i, j, k):
        cells = (x[:, i] * 2**k).astype(int) << 10 - k | (x[:, j] * 2 ** (10 - k)).astype(int)
        return set(np.bincount(cells))

    for net in (*u, *large.points(2**31 + 5, 1024)):
        for box in ((i, j, k) for i in range(5) for j in range(i) for k in range(11)):
            assert counts(net, *box) == counts(plain, *box)


def test_the_estimate_is_that_of_the_nets_means():
    seen = {}

    def f(u):
        seen[u[0, 0]] = values = np.stack([smooth(u), u[:, 0] * u[:, 1]], axis=1)
        return values

    result = run(sobol(f, 3, nets=12, high=[1, 2, 1], batch_size=800), 3000)
    means = 2 * np.mean([v.reshape(12, 64, 2).mean(axis=1) for v in seen.values()], axis=0)
    table = result.summary()
    assert result.n == 12 * 256
    assert table["mean"].to_numpy() == pytest.approx(means.mean(axis=0), rel=1e-13)
    assert table["mcse"].to_numpy() == pytest.approx(means.std(axis=0, ddof=1) / 12**0.5, rel=1e-7)
    total = mcdist.delta(result, lambda m: m["x"][0] + m["x"][1])["mcse"].item()
    assert total == pytest.approx(means.sum(axis=1).std(ddof=1) / 12**0.5, rel=1e-4)


@pytest.mark.parametrize(("n", "done"), [(1, 32), (33, 64), (1000, 1024), (2**14 + 1, 2**15)])
def test_n_is_rounded_up_to_nets_times_a_power_of_two(n, done):
    assert run(sobol(smooth, 3, nets=32), n).n == done


def test_the_error_falls_faster_than_one_over_n():
    job = sobol(smooth, 3, nets=32)
    short, long = row(run(job, 2**10)), run(job, 2**20)
    assert row(long).mcse < short.mcse / 2**12
    assert abs(row(long)["mean"] - EXACT) < 4 * row(long).mcse
    assert long.check().ok
    assert row(long)["mean"] == pytest.approx(1.671758491994119, abs=1e-14)


def test_intervals_cover():
    job, cells = sobol(lambda u, seed: smooth(u), 3, nets=32, batch_size=1024), 100
    table = run(job, 2**12, sweep={"seed": range(cells)}, common=False).summary()
    covered = (table.ci_low < EXACT) & (table.ci_high > EXACT)
    assert covered.mean() > 0.95 - 3 * (0.95 * 0.05 / cells) ** 0.5
    assert table["mean"].std() == pytest.approx((table.mcse**2).mean() ** 0.5, rel=0.4)


def test_shards_extension_and_a_rule_give_the_bits_of_one_run(tmp_path):
    job = sobol(smooth, 3, nets=32, batch_size=1024)
    ruled = run(job, 10**9, until=Precision(atol=1e-6))
    whole = run(job, ruled.n)
    assert 2**12 < ruled.n < 2**20
    assert ruled.digest == whole.digest
    assert run(job, 100, store=tmp_path / "a").n == 128
    assert run(job, ruled.n, store=tmp_path / "a").digest == whole.digest
    for i in range(3):
        run(job, ruled.n, store=tmp_path / "b", shard=(i, 3))
    assert mcdist.load(tmp_path / "b").digest == whole.digest
    whole.save(tmp_path / "saved.nc")
    assert mcdist.load(tmp_path / "saved.nc").summary().equals(whole.summary())


def test_an_unfinished_run_shows_its_largest_whole_nets(tmp_path):
    seen = set()

    def f(u):
        seen.add(u[0, 0])
        if len(seen) > 13:
            raise ValueError("enough")
        return smooth(u)

    with pytest.raises(ValueError, match="enough"):
        run(sobol(f, 3, nets=32, batch_size=1024), 2**16, store=tmp_path)
    partial = mcdist.load(tmp_path)
    assert (partial.n, partial.complete) == (8 * 1024, False)
    assert partial.digest == run(sobol(smooth, 3, nets=32, batch_size=1024), 8 * 1024).digest


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 200), st.integers(1, 200))
def test_the_balanced_stretch_is_the_longest_aligned_one(lo, length):
    fits = [
        (start, start + size)
        for size in 2 ** np.arange(8)[::-1]
        for start in range(0, 400, size)
        if lo <= start and start + size <= lo + length
    ]
    assert balanced([(lo, lo + length)]) == fits[:1]


def test_cells_may_differ_in_length_and_stay_paired():
    job, sweep = sobol(smooth, 3, nets=32, batch_size=1024), {"k": [0.1, 3.0]}
    result = run(job, 10**8, sweep=sweep, until=Precision(atol=1e-5, each_cell=True))
    table = result.summary()
    assert table["n"].iloc[0] < table["n"].iloc[1]
    for (_, k), found in table.iterrows():
        assert found.drop("n").equals(row(run(job, found["n"], params={"k": k})))
    near = run(job, 2**12, sweep={"k": [1.0, 1.01]})
    assert mcdist.difference(near)["mcse"].item() < row(near).mcse / 10


def test_tails_and_jumps_are_judged_by_single_values():
    heavy = run(sobol(lambda u: u[:, 0] ** -0.9, 2, nets=32), 2**16).check()
    assert "heavy_tails" in [finding.code for finding in heavy.findings]
    edge = 0.5 + 1e-9  # every net has the same count on each side
    step = row(run(sobol(lambda u: (u[:, 0] > edge) * np.pi + u[:, 1], 2, nets=32), 2**18))
    assert step.ci_low < (1 - edge) * np.pi + 0.5 < step.ci_high


def test_a_cap_is_reported_and_small_nets_point_here():
    with pytest.warns(MonteCarloWarning, match="cap, n = 32,768.*at most"):
        run(sobol(smooth, 3, nets=32), 30_000, until=Precision(atol=1e-14))
    assert "nets=32" in str(run(sobol(smooth, 3, points=16), 2**15).check())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nets": 1}, "nets"),
        ({"nets": 32, "points": 64}, "not both"),
        ({"nets": 32, "keep": True}, "no draws"),
        ({"nets": 32, "batch_size": 8}, "at least nets"),
        ({"nets": 1024, "dim": 2000}, "Lower nets"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        sobol(smooth, **{"dim": 3} | options)
