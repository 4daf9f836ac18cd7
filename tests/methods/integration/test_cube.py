import numpy as np
import pytest
from cube_problems import BRIDGE, agrees, bridge, run
from scipy import special, stats

import mcdist
from mcdist.methods import antithetic, crude, latin_hypercube, sobol, stratified
from mcdist.methods.integration.box import Box

every_method = pytest.mark.parametrize(
    "method", [crude, antithetic, stratified, latin_hypercube, sobol]
)


def points_of(method, dim, n, **options):
    seen = []
    run(method(lambda u: seen.append(u.copy()) or u[:, 0], dim, **options), n)
    # Later calls are those by which the run tests that f repeats itself.
    return seen[: np.searchsorted(np.cumsum([len(u) for u in seen]), n) + 1]


@pytest.mark.parametrize(("method", "variance"), [(crude, 0.158), (antithetic, 0.0182)])
def test_the_bridge_has_its_known_variance(method, variance):
    row = run(method(bridge, 5), 400_000).summary().loc["x"]
    assert agrees(row, BRIDGE)
    assert row.sd**2 == pytest.approx(variance, rel=0.02)


@pytest.mark.parametrize(("method", "gain"), [(stratified, 4), (latin_hypercube, 5), (sobol, 60)])
def test_designs_beat_crude_sampling_on_the_bridge(method, gain):
    result = run(method(bridge, 5), 10**5)
    report = result.check()
    assert report.ok
    assert agrees(report.table, BRIDGE)
    assert result.n * report.table.loc["x", "mcse"] ** 2 < 0.158 / gain


@pytest.mark.parametrize(
    ("f", "bounds", "variance"),
    [
        (lambda u: stats.cauchy.ppf(u[:, 0]) > 2, None, 0.126),
        (lambda u: (abs(stats.cauchy.ppf(u[:, 0])) > 2) / 2, None, 0.052),
        (lambda x: 1 / 4 - stats.cauchy.pdf(x[:, 0]), (0, 2), 0.0285),
        (lambda y: stats.cauchy.pdf(1 / y[:, 0]) / y[:, 0] ** 2, (0, 0.5), 9.5e-5),
    ],
)
def test_the_cauchy_tail_in_four_ways(f, bounds, variance):
    row = run(crude(f, 1, bounds=bounds), 200_000).summary().loc["x"]
    assert agrees(row, 0.14758362)
    assert row.sd**2 == pytest.approx(variance, rel=0.025)


def test_the_normal_tail():
    job = crude(lambda u: u[:, 0] > special.ndtr(4), 1)
    row = run(job, 4 * 10**6).summary().loc["x"]
    assert agrees(row, 3.1671242e-5)
    assert row.mcse < 4e-6


def test_a_crude_run_never_sees_the_walk_leave_at_the_top_and_says_so():
    def top(rng, n):
        position, hits = np.zeros(n), 0
        while len(position):
            position += rng.normal(-1, 1, len(position))
            hits += (position >= 10).sum()
            position = position[(position > -5) & (position < 10)]
        return np.arange(n) < hits

    report = run(mcdist.IID(top), 10**6).check()
    assert [finding.code for finding in report.problems] == ["no_hits"]
    assert report.table.loc["x", "ci_high"] == pytest.approx(3e-6, rel=0.01)


@pytest.mark.parametrize(
    ("method", "n", "mean"),
    [
        (crude, 1000, 0.927742045385),
        (antithetic, 1000, 0.926025217563),
        (stratified, 1215, 0.928791777441),
        (latin_hypercube, 1000, 0.925461044495),
        (sobol, 1024, 0.931227063886),
    ],
)
def test_seeded_results_and_n_in_whole_replicates(method, n, mean):
    result = run(method(bridge, 5), 999 if method is antithetic else 1000)
    assert result.n == n
    assert result.summary().loc["x", "mean"] == pytest.approx(mean, rel=1e-9)


@every_method
def test_a_box_params_a_sweep_and_labelled_outputs_from_an_f_that_spoils_its_points(method):
    def f(x, n, shift):
        x += shift
        x **= n
        return {"sum": x.sum(axis=1), "each": x}

    labels = dict(dims={"each": "axis"}, coords={"axis": ["a", "b"]})
    job = method(f, 2, bounds=[(0, 1), (1, 4)], **labels)
    table = run(job, 20_000, params={"n": 2}, sweep={"shift": [0, 1]}).summary()
    assert table.index[2] == ("each[a]", 0)
    assert agrees(table, [22, 46, 1, 7, 21, 39])


@every_method
@pytest.mark.parametrize("streams", ["spawn", "jump"])
def test_runs_repeat_and_batches_differ(method, streams):
    job = method(lambda u: np.exp(u[:, 0]), 5, batch_size=512, keep=True)
    first, again = (run(job, 1024, streams=streams) for _ in range(2))
    assert first.digest == again.digest
    assert len(np.unique(first.draws["x"])) == first.draws.sizes["draw"]


def test_a_store_is_extended_to_the_same_bits_and_summarised_without_the_job(tmp_path):
    for n in (3000, 9000):
        run(sobol(bridge, 5, batch_size=2048), n, store=tmp_path)
    whole, loaded = run(sobol(bridge, 5, batch_size=2048), 9000), mcdist.load(tmp_path)
    assert loaded.digest == whole.digest
    assert loaded.summary().equals(whole.summary())


def test_crude_is_the_plain_loop_and_keeps_bools():
    result = run(crude(lambda u: u[:, 1] < 0.3, 2, keep=True), 100)
    assert result.draws["x"].dtype == bool
    assert (result.draws["x"] == (mcdist.stream(1, 0).random((100, 2))[:, 1] < 0.3)).all()


def test_a_latin_hypercube_fills_every_slab_in_calls_of_bounded_size():
    calls = points_of(latin_hypercube, 3, 100, batch_size=30)
    assert [len(u) for u in calls] == [30, 30, 30, 10]
    slabs = (np.vstack(calls) * 100).astype(int)
    assert (np.sort(slabs, axis=0) == np.arange(100)[:, None]).all()
    assert (slabs[:, 0] != slabs[:, 1]).any()


@pytest.mark.parametrize("batch_size", [100, 1024])
def test_each_scramble_is_a_net(batch_size):
    for u in np.vstack(points_of(sobol, 2, 1024, batch_size=batch_size)).reshape(4, 256, 2):
        for k in range(9):
            assert len(np.unique((u * [2**k, 2 ** (8 - k)]).astype(int), axis=0)) == 256


@every_method
def test_calls_shrink_in_many_dimensions(method):
    assert max(u.size for u in points_of(method, 3000, 400)) <= 2**19


@pytest.mark.parametrize("bounds", [None, (0, 3), (1e9, 1e9 + 1)])
def test_no_point_is_on_the_boundary(bounds):
    low, high = bounds or (0, 1)
    x = Box.of(1, bounds).place(np.array([0.0, 1.0]))
    assert ((low < x) & (x < high) & (high - x < high - low)).all()


def test_one_replicate_has_a_reason_and_a_few_have_students_interval():
    with pytest.warns(mcdist.MonteCarloWarning, match="one replicate of 256 points"):
        assert np.isnan(run(sobol(bridge, 5), 10).summary().loc["x", "mcse"])
    report = run(sobol(bridge, 5), 1000).check()
    assert report.ok
    assert "3 degrees of freedom" in report.findings[0].message
    row = report.table.loc["x"]
    assert min(row["mean"] - row.ci_low, row.ci_high - row["mean"]) / row.mcse == pytest.approx(
        stats.t.ppf(0.975, 3)
    )


def test_replicates_that_agree_by_chance_do_not_claim_certainty():
    edge = 77.001 / 256

    def f(u):
        return {"event": u[:, 0] < edge, "pays": 0.9 * (u[:, 0] < edge), "one": np.ones(len(u))}

    report = run(stratified(f, 1), 2000).check()
    row = report.table.loc["event"]
    assert row.sd == 0
    assert row.ci_low < edge < row.ci_high
    assert [finding.variable for finding in report.problems] == ["pays"]
    assert report.table.loc["pays", "ci_low"] < 0.9 * edge < report.table.loc["pays", "ci_high"]
    assert run(stratified(f, 1), 30 * 256).summary().loc["one", "mcse"] == 0


@pytest.mark.parametrize(
    ("height", "edge"), [(100, 0.3001), (0.37, 0.3001), (-5, 0.0501), (1, 0.9999)]
)
def test_few_replicates_of_any_step_leave_room_for_the_truth(height, edge):
    report = run(latin_hypercube(lambda u: height * (u[:, 0] < edge), 1), 1000).check()
    row = report.table.loc["x"]
    assert row.sd < 1e-12
    assert row.ci_low < height * edge < row.ci_high
    assert any("agree exactly" in finding.message for finding in report.findings)


def test_the_bound_on_an_unseen_event_scales_with_the_box():
    row = run(crude(lambda x: x[:, 0] < 1e-9, 1, bounds=(0, 50)), 1000).summary().loc["x"]
    assert row.ci_high == pytest.approx(50 * 3 / 1000, rel=0.01)


def test_precision_stops_a_design():
    until = mcdist.Precision(atol=2e-4)
    result = run(sobol(bridge, 5), 10**10, until=until)
    assert result.n < 10**6
    assert result.summary().loc["x", "mcse"] < 1.03e-4


def test_infinite_values_are_reported_without_stray_warnings():
    job = antithetic(lambda u: np.where(u[:, 0] < 0.5, np.inf, -np.inf), 1)
    with pytest.warns(mcdist.MonteCarloWarning) as caught:
        assert not run(job, 100).check().ok
    assert {warning.category for warning in caught} == {mcdist.MonteCarloWarning}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: crude(bridge, 0), "dim must be at least 1"),
        (lambda: crude(5, bridge), "dim must be a whole number"),
        (lambda: crude(None, 5), "f must be a function"),
        (lambda: crude(bridge, 3, bounds=([0, 0, 0], [1, 1, 1])), "list of 3 such pairs"),
        (lambda: crude(bridge, 2, bounds=([0, 0], [1, 1])), "looks like"),
        (lambda: crude(bridge, 2, bounds=[(0, 0), (1, 1)]), "axis 0 the range"),
        (lambda: crude(bridge, 1, bounds=(0, np.inf)), "must be finite"),
        (lambda: crude(bridge, 400, bounds=(0, 10)), "volume"),
        (lambda: sobol(bridge, 5, points=1000), "Use 512 or 1,024"),
        (lambda: sobol(bridge, 30_000), "at most 21,201"),
        (lambda: latin_hypercube(bridge, 100, points=10**6), "too many coordinates"),
        (lambda: crude(lambda rng, n: n, 1), "no generator"),
        (lambda: sobol(lambda u: u[0], 3), r"Points are rows"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(mcdist.InputError, match=words):
        run(make(), 1000)
