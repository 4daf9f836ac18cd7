import numpy as np
import pytest
from cube_problems import agrees, autoregression, run

import mcdist
from mcdist import derivative, difference

pytestmark = pytest.mark.filterwarnings("error")


def waits(rng, n, scale, rule="one"):
    return rng.exponential(scale, n) * {"one": 1, "two": 2}[rule]


@pytest.fixture(scope="module")
def grid():
    sweep = {"rule": ["one", "two"], "scale": [3 * 0.1, 1.0, 0.5]}
    return run(mcdist.IID(waits, keep=True), 2000, sweep=sweep)


def test_kept_draws_give_the_paired_error_exactly(grid):
    gaps = grid.draws["x"].sel(rule="two").diff("scale").isel(scale=0).values
    row = difference(grid, "scale").loc["x", "two", 1.0]
    assert [row["mean"], row.sd] == pytest.approx([gaps.mean(), gaps.std(ddof=1)])
    assert row.mcse == pytest.approx(row.sd / 2000**0.5)


def test_ways_to_name_the_cells(grid):
    assert agrees(difference(grid, "scale", 1.0), [-0.7, -0.5, -1.4, -1.0])
    assert agrees(difference(grid, "scale", successive=True), [0.7, -0.5, 1.4, -1.0])
    assert agrees(difference(grid, "rule"), [0.3, 1.0, 0.5])
    table = difference(grid, {"scale": 0.3}, {"scale": 1})
    assert list(table.index) == [("x", "one"), ("x", "two")]
    assert agrees(table, [-0.7, -1.4])
    table = difference(grid, {"rule": "two", "scale": 1.0}, {"rule": "one", "scale": 0.5})
    assert agrees(table.loc["x"], 1.5)


@pytest.mark.parametrize(("common", "sd"), [(True, 0.1), (False, np.hypot(1, 1.1))])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_streamed_statistics_pair_only_if_the_streams_did(common, sd, unit):
    result = run(mcdist.IID(waits), 70_000, sweep={"scale": [unit, 1.1 * unit]}, common=common)
    row = difference(result).iloc[0]
    assert agrees(row, 0.1 * unit)
    assert row.mcse / unit == pytest.approx(sd / 70_000**0.5, rel=0.15)
    assert row.gain == pytest.approx(2.21 / sd**2, rel=0.3)


@pytest.mark.parametrize("keep", [False, True])
def test_cells_that_fall_out_of_step_are_paired_by_whole_batches(keep):
    def late(rng, n, lag):
        z = np.roll(rng.normal(size=n), lag)
        return z + 0.01 * lag * rng.normal(size=n)

    result = run(mcdist.IID(late, batch_size=64, keep=keep), 64 * 200, sweep={"lag": [0, 10]})
    assert difference(result)["sd"].item() == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(("keep", "common"), [(True, True), (False, True), (False, False)])
def test_chains(keep, common):
    job = autoregression(0.8, keep=keep, batch_size=16)
    table = derivative(run(job, 3000, sweep={"sd": [1.0, 1.5]}, common=common))
    assert table.index[0] == ("x", 1.25)
    assert agrees(table, 0)
    sd = 1 if common else np.hypot(1, 1.5) / 0.5
    assert table["mcse"].item() == pytest.approx(sd * np.sqrt(9 / 12_000), rel=0.3)


def test_an_uneven_grid_out_of_order_is_exact_for_a_parabola():
    job = mcdist.IID(lambda rng, n, sd: rng.normal(0, sd, (n, 2)) ** 2)
    result = run(job, 10**4, sweep={"sd": [3, 0.5, 1, 1.1]})
    unit = result.summary().xs(1, level="sd")["mean"].to_numpy()
    table = derivative(result)
    assert list(table.index) == [("x[0]", 1), ("x[0]", 1.1), ("x[1]", 1), ("x[1]", 1.1)]
    assert table["mean"].to_numpy() == pytest.approx(np.outer(unit, [2, 2.2]).ravel())
    assert table["bias"].abs().max() < 1e-12
    second = derivative(result, order=2, var_names="x[1]")
    assert second["mean"].to_numpy() == pytest.approx(2 * unit[1])


def test_the_bias_of_a_coarse_step_is_estimated_and_warned_of():
    job = mcdist.IID(lambda rng, n, a: a**3 * rng.exponential(size=n))
    with pytest.warns(mcdist.MonteCarloWarning, match="Sweep closer values"):
        table = derivative(run(job, 10**5, sweep={"a": [0.0, 0.5, 1.0, 1.5]}))
    assert table["bias"].tolist() == pytest.approx([0.25, 0.25], rel=0.02)


def test_an_indicator_that_never_differed_is_not_certain():
    job = mcdist.IID(lambda rng, n, p: {"x": rng.random(n) < p, "other": rng.random(n)})
    with pytest.warns(mcdist.MonteCarloWarning, match="jump"):
        table = derivative(run(job, 1000, sweep={"p": [0.3, 0.3 + 1e-7]}))
    row = table.loc["x"].iloc[0]
    assert row["mean"] == 0
    assert row.ci_high > 1
    assert any("No sample differs" in note for note in table.attrs["notes"])


def test_failures_in_one_cell_leave_the_rest_paired():
    def fragile(rng, shift):
        z = rng.normal()
        if shift and rng.random() < 0.01:
            raise RuntimeError("lost")
        return z + shift

    job = mcdist.IID(fragile, vectorized=False)
    with pytest.warns(mcdist.MonteCarloWarning, match="failed"):
        result = run(job, 2000, sweep={"shift": [0, 1]}, on_error="record")
        row = difference(result).iloc[0]
    assert agrees(row, 1)
    assert row.mcse == pytest.approx(len(result.failures) ** 0.5 / 2000, rel=0.5)


@pytest.mark.parametrize("normalized", [True, False])
def test_importance_sampling_is_paired_by_its_own_linearisation(normalized):
    def tilted(rng, n, mu):
        z = rng.normal(0, 2, n)
        return z * z, z * z / 8 - (z - mu) ** 2 / 2 + np.log(2) - 9000 * (not normalized)

    job = mcdist.methods.weighted(tilted, normalized, keep=True)
    result = run(job, 50_000, sweep={"mu": [1.0, 1.1]})
    x, log_weight = result.draws["x"], result.draws["log_weight"]
    weight = np.exp(log_weight + 9000 * (not normalized))
    pulls = {"x": weight * x}
    if not normalized:
        weight /= weight.mean("draw")
        pulls = {"x": weight * (x - (weight * x).mean("draw")), "log_z": weight}
    table = difference(result)
    assert agrees(table, [0.21, 0][: len(pulls)])
    expected = [float(pull.diff("mu").std()) / 50_000**0.5 for pull in pulls.values()]
    assert table["mcse"].tolist() == pytest.approx(expected, rel=0.1)


def test_other_estimators_need_independent_cells():
    job = mcdist.methods.p_value(
        np.sum, np.ones(1), lambda rng, mu: rng.normal(mu, 1, 1), alternative="greater"
    )
    with pytest.raises(mcdist.InputError, match="common=False"):
        difference(run(job, 1000, sweep={"mu": [0, 1]}))
    result = run(job, 1000, sweep={"mu": [0, 1]}, common=False)
    assert agrees(difference(result).loc["x[p_value]"], 0.341345)
    with pytest.raises(mcdist.InputError, match="plain means"):
        mcdist.delta(result, lambda m: 1)


def test_one_batch_of_a_wide_output_says_why_it_has_no_error():
    job = mcdist.IID(lambda rng, n, a: a * rng.random((n, 600)))
    with pytest.warns(mcdist.MonteCarloWarning, match="keep the draws"):
        assert difference(run(job, 50, sweep={"a": [1, 2]}))["mcse"].isna().all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda grid: difference(grid), "Name one of"),
        (lambda grid: difference(grid, "x"), "not a swept parameter"),
        (lambda grid: difference(grid, "scale", 2.0), "never takes 2.0"),
        (lambda grid: difference(grid, {"scale": 1.0}), "same keys"),
        (lambda grid: difference(grid, {"scale": 1.0}, {"scale": 1.0}), "Change one"),
        (lambda grid: difference(grid, "scale", 1.0, successive=True), "no baseline"),
        (lambda grid: difference(grid, "scale", level=95), "level must"),
        (lambda grid: difference(grid.draws), "with a sweep"),
        (lambda grid: derivative(grid, "rule"), "finite numbers"),
        (lambda grid: derivative(grid, "scale", order=3), "at most 2"),
    ],
)
def test_bad_input(grid, call, words):
    with pytest.raises(mcdist.InputError, match=words):
        call(grid)
