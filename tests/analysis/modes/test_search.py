"""missing_mass with a search, against weights and masses that are known by construction."""

import functools
import json

import numpy as np
import pytest
from scipy import special, stats

import mcdist
from mcdist import missing_mass
from mcdist.cli import main
from mcdist.errors import InputError
from mcdist.stats.modes import atlas

WEIGHTS, WIDTHS = np.array([0.6, 0.3, 0.1]), np.array([0.5, 1.5, 1.0])
CENTERS = np.array([[20.0, 0, 0], [-20, 5, 0], [0, -20, 0]])
RNG = np.random.default_rng


def three(x):
    """Student's t with 4 degrees of freedom, whose mass the curvature at the top puts too low."""
    squares = ((x[..., None, :] - CENTERS) ** 2).sum(axis=-1) / WIDTHS**2
    terms = np.log(WEIGHTS / WIDTHS**3) - 3.5 * np.log1p(squares / 4)
    return np.logaddexp.reduce(terms, axis=-1)


LOG_MASS = special.gammaln(2) - special.gammaln(3.5) + 1.5 * np.log(4 * np.pi)
STUCK = stats.multivariate_t(CENTERS[2], df=4, seed=1).rvs((4, 500))


def searched(logp, init, n=30):
    return mcdist.run(mcdist.methods.find_modes(logp, init), n, seed=1, workers=1, progress=False)


@functools.cache
def search():
    return searched(three, lambda rng: rng.uniform(-30, 30, 3))


def scores(found, name, truth):
    return np.abs((found[name] - truth) / found[f"{name}_se"]).max()


def test_unreached_modes_are_weighed():
    found = missing_mass(STUCK, three, search=search())
    assert found["trusted"]
    assert found["reached"].values.tolist() == [False, False, True]
    assert found["share"].values.tolist() == [0, 0, 1]
    assert found["climbs"].sum() == 30
    truths = {"weight": WEIGHTS, "missing": 0.9, "mean": WEIGHTS @ CENTERS, "log_mass": LOG_MASS}
    assert all(scores(found, name, truth) < 4 for name, truth in truths.items())
    assert found["weight_se"].max() < 0.005
    assert "cannot rule out" in found.attrs["notes"]
    assert scores(found, "weight", [0.62, 0.28, 0.1]) > 4
    np.testing.assert_allclose(found["weight"], [0.6006, 0.2995, 0.0999], atol=2e-4)


def test_without_a_search_the_mass_is_of_the_modes_reached():
    found = missing_mass(STUCK, three)
    assert np.isnan(found["missing"])
    assert scores(found, "log_mass", LOG_MASS + np.log(0.1)) < 4


@pytest.mark.filterwarnings("ignore:Sampling did not settle")  # it may stray into the third mode
def test_a_mode_that_only_the_chains_found_is_kept():
    right = searched(three, lambda rng: rng.normal(CENTERS[0]), 5)
    found = missing_mass(STUCK, three, search=right)
    assert found["climbs"].values.tolist() == [5, 0]
    assert scores(found, "missing", 6 / 7) < 4


def test_a_heavy_mode_that_one_climb_found_is_a_doubt():
    with pytest.warns(mcdist.MonteCarloWarning, match="only one climb"):
        found = missing_mass(
            STUCK, three, search=searched(three, lambda r: r.normal(CENTERS[0]), 1)
        )
    assert not found["trusted"]


@pytest.mark.parametrize("offset", [0.0, 0.5])
def test_an_unreached_spike_inside_the_chains_mode(offset):
    def logp(x):
        spike = np.log(9) + 10 * np.log(10) - 50 * ((x - offset) ** 2).sum(axis=-1)
        return np.logaddexp(-(x * x).sum(axis=-1) / 2, spike)

    climbs = searched(logp, lambda rng: rng.normal(offset, 0.1, 10), 4)
    found = missing_mass(RNG(1).normal(size=(4, 500, 10)), logp, search=climbs)
    assert found["reached"].values.tolist() == [False, True]
    assert scores(found, "missing", 0.9) < 4


def normal(x, center, width):
    return -(((x - center) / width) ** 2).sum(axis=-1) / 2 - x.shape[-1] * np.log(width)


@pytest.mark.parametrize(("size", "spike", "width"), [(5, 0.01, 0.02), (12, 0.1, 0.001)])
def test_an_unreached_spike_and_the_wide_mode_under_it_both_count(size, spike, width):
    def logp(x):
        wide = np.logaddexp(np.log(0.2) + normal(x, -20, 1), np.log(0.8 - spike) + normal(x, 0, 1))
        return np.logaddexp(wide, np.log(spike) + normal(x, 0, width))

    climbs = searched(logp, lambda rng: rng.normal(0, width, size), 2)
    found = missing_mass(RNG(1).normal(-20, 1, (2, 300, size)), logp, search=climbs)
    assert scores(found, "weight", [0.8 - spike, 0.2, spike]) < 4
    assert scores(found, "log_mass", size / 2 * np.log(2 * np.pi)) < 4


def funnel_and_blob(x):
    """Neal's funnel holds 0.8 of the mass. Its optimum is far down the empty neck."""
    v, rest = x[..., :1], x[..., 1:]
    funnel = -(x[..., 0] ** 2) / 18 - np.log(3) - (rest**2 * np.exp(-v) + v).sum(axis=-1) / 2
    return np.logaddexp(np.log(0.8) + funnel, np.log(0.2) + normal(x, -40, 1))


def beside_the_funnel(size, monkeypatch):
    monkeypatch.setattr(atlas, "_STAGES", 3)  # these only spare time
    monkeypatch.setattr(atlas, "_STEPS", (32, 32))
    monkeypatch.setattr(atlas, "_WIDEST", 0.1)  # a probe might hit the mouth
    climbs = searched(funnel_and_blob, lambda rng: rng.normal(size=size), 2)
    return missing_mass(RNG(1).normal(-40, 1, (2, 300, size)), funnel_and_blob, search=climbs)


@pytest.mark.filterwarnings("ignore:Sampling did not settle")
def test_walkers_leave_the_neck_of_an_unreached_funnel(monkeypatch):
    assert abs(beside_the_funnel(5, monkeypatch)["missing"] - 0.8) < 0.1


def test_walkers_that_are_still_finding_mass_are_a_doubt(monkeypatch):
    monkeypatch.setattr(atlas, "_RISES", (2, 0))
    with pytest.warns(mcdist.MonteCarloWarning, match="kept finding more mass"):
        assert not beside_the_funnel(10, monkeypatch)["trusted"]


def test_one_skewed_mode_against_a_wall_misses_nothing():
    def logp(x):
        return np.where((x > 0).all(axis=-1), -x.sum(axis=-1), -np.inf)

    climbs = searched(logp, lambda rng: rng.uniform(0, 5, 2), 5)
    found = missing_mass(RNG(1).exponential(size=(4, 500, 2)), logp, search=climbs)
    assert (found.sizes["mode"], found["missing"], found["trusted"]) == (1, 0, True)
    assert scores(found, "log_mass", 0) < 4


def test_a_straight_ridge_between_walls_is_one_mode():
    def logp(x):
        return np.where(abs(x[..., 0]) < 5, -2 * (x[..., 1] - x[..., 0]) ** 2, -np.inf)

    along = RNG(1).uniform(-5, 5, (4, 500))
    draws = np.stack([along, RNG(2).normal(along, 0.5)], axis=-1)
    found = missing_mass(draws, logp, search=searched(logp, lambda r: r.uniform(-5, 5, 2), 10))
    assert (found.sizes["mode"], found["missing"]) == (1, 0)
    assert scores(found, "log_mass", np.log(10 * 0.5 * np.sqrt(2 * np.pi))) < 4


def test_negligible_optima_cost_little():
    calls = []

    def logp(x):
        calls.append(np.size(x))
        return 20 * np.cos(2 * np.pi * x) - 15 * np.abs(np.round(x)) ** 0.3

    climbs = searched(logp, lambda rng: rng.uniform(-100, 100), 120)
    assert mcdist.optima(climbs).sizes["optimum"] > 60
    calls.clear()
    found = missing_mass(RNG(1).vonmises(0, 20, (4, 500)) / (2 * np.pi), logp, search=climbs)
    assert found.sizes["mode"] == 1
    assert sum(calls) < 80_000


def test_variables_are_matched_by_name():
    def logp(s):
        return np.logaddexp(-((s["a"] - 9) ** 2), -((s["a"] + 9) ** 2)) - ((s["b"] - 3) ** 2).sum(
            -1
        )

    climbs = searched(logp, lambda rng: {"b": rng.normal(size=2), "a": rng.normal(0, 9)}, 10)
    a, b = RNG(1).normal(9, 0.5**0.5, (2, 500)), RNG(2).normal(3, 0.5**0.5, (2, 500, 2))
    found = missing_mass({"a": a, "twice": 2 * a, "b": b}, logp, search=climbs)
    assert scores(found, "mean", [3, 3, 0]) < 4
    job = mcdist.Chains(mcdist.kernels.ModeJump(logp, found), {"a": 9.0, "b": np.full(2, 3.0)})
    assert mcdist.run(job, 100, seed=1, workers=1).sample_stats["acceptance_rate"].mean() > 0.8


def test_bad_searches_are_refused():
    for arguments, message in [
        ((STUCK, None, search()), "give logp too"),
        ((STUCK, three, STUCK), "must be the Result of a search"),
        ((STUCK, lambda x: 2 * three(x), search()), "differs from the density"),
        ((STUCK[..., :2], lambda x: -(x * x).sum(-1), search()), "but the search has"),
    ]:
        with pytest.raises(InputError, match=message):
            missing_mass(*arguments[:2], search=arguments[2])


def test_a_narrow_mode_inside_a_wide_one_is_told_by_its_height():
    def logp(x):
        spike = np.log(9) + 10 * np.log(10) - 50 * ((x - 0.5) ** 2).sum(axis=-1)
        return np.logaddexp(-(x * x).sum(axis=-1) / 2, spike)

    draws = RNG(1).normal(size=(16, 500, 10))
    draws[0] = 0.5 + draws[0] / 10
    found = missing_mass(draws, logp)
    assert found["starts"].values.tolist() == [1, 15]
    assert max(scores(found, "weight", [0.9, 0.1]), scores(found, "mean", 0.45)) < 4


@pytest.mark.parametrize(("step", "dtype"), [(1, int), (2, float), (0.5, float)])
def test_values_that_no_draw_took_have_their_mass(step, dtype):
    def logp(x):
        pmf = stats.poisson.logpmf
        return np.logaddexp(np.log(0.8) + pmf(x / step, 10_000), np.log(0.2) + pmf(x / step, 20))

    draws = (step * RNG(1).poisson([[20], [10_000]] * 4, (8, 500))).astype(dtype)
    found = missing_mass(draws, logp)
    assert max(scores(found, "weight", [0.8, 0.2]), scores(found, "log_mass", 0)) < 4
    assert found["weight_se"].max() < 0.002


def test_the_picture_and_the_report_show_what_was_missed(tmp_path):
    pytest.importorskip("matplotlib")
    figure = mcdist.plot.modes(STUCK, three, search=search())
    assert figure.axes[0].get_title("left") == "3 modes found, 2 by no chain"
    assert [text.get_text() for text in figure.axes[2].texts][:2] == ["not reached"] * 2
    report = mcdist.plot.report(STUCK, tmp_path / "page.html", logp=three, search=search())
    assert [finding.code for finding in report.problems] == ["missing_mass"]
    assert "No chain reached 2 of the 3 modes" in (tmp_path / "page.html").read_text()


def test_the_command_takes_the_file_that_holds_logp(tmp_path, capsys):
    (tmp_path / "two_wells.py").write_text(
        "def logp(x):\n    return -(abs(x) - 9) ** 2 / 2\n"
        "def init(rng):\n    return rng.normal(0, 9)\n"
    )
    rows = [f"{k // 500},{x}" for k, x in enumerate(RNG(1).normal(9, 1, 2000))]
    (tmp_path / "draws.csv").write_text("\n".join(["chain,x", *rows]))

    def check(*options):
        with pytest.raises(SystemExit) as stop:
            main(["check", str(tmp_path / "draws.csv"), "--json", *options])
        return stop.value.code, capsys.readouterr()

    file = str(tmp_path / "two_wells.py")
    assert check("--logp", file)[0] == 0
    status, said = check("--logp", file, "--starts", "20")
    assert (status, json.loads(said.out)["findings"][0]["code"]) == (3, "missing_mass")
    assert "need --logp" in check("--starts", "20")[1].err
    assert "no function 'density'" in check("--logp", f"{file}:density")[1].err


def test_a_models_job_is_searched_and_weighed():
    numpyro = pytest.importorskip("numpyro")
    law = numpyro.distributions

    def model():
        a = numpyro.sample("a", law.Normal(0, 3))
        numpyro.sample("s", law.Gamma(4, 8))
        numpyro.sample("y", law.Normal(a * a, 0.5), obs=9.0)

    grid = np.linspace(2, 4, 2001)
    density = stats.norm.pdf(grid, 0, 3) * stats.norm.pdf(9, grid**2, 0.5)
    a = RNG(1).choice(grid, (2, 500), p=density / density.sum()) + RNG(2).normal(0, 1e-3, (2, 500))
    draws, job = {"a": a, "s": RNG(3).gamma(4, 1 / 8, (2, 500))}, mcdist.models.from_numpyro(model)
    found = missing_mass(draws, job, search=searched(job, None, 12))
    assert max(scores(found, "missing", 0.5), scores(found, "mean", [0, 0.5])) < 4
    assert scores(found, "log_mass", np.log(2 * density.sum() / 1000)) < 4
    assert scores(missing_mass(draws, job), "log_mass", np.log(density.sum() / 1000)) < 4


@pytest.mark.filterwarnings("ignore:.*failed")
def test_climbs_may_fail_in_one_cell_of_a_sweep():
    def init(rng, risk):
        return rng.normal() / int(rng.random() >= risk)

    job, sweep = mcdist.methods.find_modes(lambda x: -(x**2), init), {"risk": [0, 0.5]}
    result = mcdist.run(job, 8, seed=1, sweep=sweep, on_error="record", workers=1)
    assert result.failures and result.summary().loc["optima", "mean"].tolist() == [1, 1]
    assert mcdist.optima(result)["starts"].sum() == 16 - len(result.failures)


def test_the_advice_on_a_table_of_cells_is_a_selection_that_works():
    job = mcdist.Chains(lambda rng, x, a, b: rng.normal(), 0.0, warmup=0)
    result = mcdist.run(job, 5, seed=1, sweep=[{"a": 1, "b": 2}, {"a": 2, "b": 2}], workers=1)
    with pytest.raises(InputError, match=r"result.draws.isel\(cell=0\)"):
        missing_mass(result)
    assert result.draws.isel(cell=0)["x"].dims == ("chain", "draw")
