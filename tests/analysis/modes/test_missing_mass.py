import math

import numpy as np
import pytest
import xarray as xr
from mode_targets import mixed, mixture, slow, stuck, walk

import mcdist
from mcdist import InputError, MonteCarloWarning, missing_mass
from mcdist.analysis.modes.labels import mode_labels
from mcdist.analysis.modes.survey import survey

pytestmark = pytest.mark.filterwarnings("error")

LOGP = mixture([-10, 10], [1, 1], [0.2, 0.8])


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def draws(rng):
    return stuck(rng, [-10, -10, -10, 10])


def assert_weights(found, truth, within=0.02):
    assert found["trusted"]
    assert (abs(found["weight"] - truth) < 4 * found["weight_se"] + 1e-9).all()
    assert (found["weight_se"] < within / 2).all()


def test_true_weights_and_means_when_no_chain_crosses(rng):
    centers = np.outer([-6, 0, 9], np.ones(10))
    widths, weights = np.array([1, 0.02, 2]), np.array([0.9, 0.09, 0.01])
    x = stuck(rng, centers.repeat(2, axis=0), widths.repeat(2), rho=0.8, draws=1500)
    found = missing_mass(x, mixture(centers, widths, weights))
    assert_weights(found, weights, 0.01)
    assert (abs(found["mean"] - weights @ centers) < 4 * found["mean_se"]).all()
    np.testing.assert_allclose(found["center"], centers, atol=0.6)
    np.testing.assert_allclose(found["share"], 1 / 3, atol=0.01)
    assert list(found["starts"]) == [2, 2, 2]
    assert found["crossings"] == found["unseen"] == 0
    assert "says nothing of that mode's mass" in found.attrs["notes"]


def test_without_logp_stuck_chains_give_no_weights(draws):
    with pytest.warns(MonteCarloWarning, match="Pass logp"):
        found = missing_mass(draws)
    assert found[["weight", "weight_se", "mean"]].isnull().all().to_dataarray().all()
    assert (list(found["starts"]), found["unseen"], found["trusted"]) == ([3, 1], 0.25, False)


def test_without_logp_mixing_chains_give_shares(rng):
    found = missing_mass(mixed(rng, [-10, 10], weights=[0.2, 0.8]))
    assert_weights(found, [0.8, 0.2])
    assert float(found["weight_se"][0]) == pytest.approx(math.sqrt(0.16 / 4000), rel=0.3)


def test_chains_that_cross_only_within_their_own_groups_give_no_shares(rng):
    with pytest.warns(MonteCarloWarning, match="NaN"):
        found = missing_mass(np.vstack([mixed(rng, [0, 10]), mixed(rng, [20, 30])]))
    assert found.sizes["mode"] == 4


def test_rare_crossings(rng):
    logp = mixture([-3, 3], [1, 1], [0.6, 0.4])
    found = missing_mass(walk(rng, logp, [[3], [3], [3], [-3]], 4000, 0.5), logp)
    assert_weights(found, [0.6, 0.4])
    assert 0 < found["crossings"] < 80


def test_burn_in_is_left_out(rng):
    logp = mixture([[-6, 0], [6, 0]], [1, 1], [0.3, 0.7])
    found = missing_mass(walk(rng, logp, [[-99, 80], [99, 80]] * 2, 2000, 1), logp)
    assert_weights(found, [0.7, 0.3])
    assert "before a chain had settled" in found.attrs["notes"]


@pytest.mark.parametrize(("scale", "offset"), [(1e-150, 0), (1e150, 0), (1, 1e9)])
def test_scales_and_offsets(draws, scale, offset):
    found = missing_mass(draws * scale + offset, lambda x: LOGP((x - offset) / scale))
    assert_weights(found, [0.8, 0.2])
    assert abs(found["mean"] - offset - 6 * scale) < 4 * found["mean_se"] < scale


def test_plain_vectorized_and_compiled_agree_and_repeat(draws):
    numba = pytest.importorskip("numba")

    def plain(x):
        return math.log(0.2 * math.exp(-0.5 * (x + 10) ** 2) + 0.8 * math.exp(-0.5 * (x - 10) ** 2))

    first = missing_mass(draws[..., 0], plain)
    xr.testing.assert_identical(first, missing_mass(draws[..., 0], plain))
    for logp in (numba.njit(plain), lambda x: LOGP(x[:, None])):
        xr.testing.assert_allclose(first, missing_mass(draws[..., 0], logp))
    assert missing_mass(draws[..., 0], plain, seed=5)["weight"][0] != first["weight"][0]
    assert float(first["weight"][0]) == pytest.approx(0.799701263826922, rel=1e-7)


def test_several_variables_with_a_count_a_constant_and_a_bound(rng, draws):
    shape = draws.shape[:2]
    rate = np.where(draws[..., 0] > 0, 3.0, 1.0)
    x = {"a": draws, "k": rng.poisson(3, shape), "c": np.full(shape, 2.5)}
    x["t"] = rng.exponential(1 / rate)

    def logp(s):
        assert s["c"] == 2.5
        rate = 3.0 if s["a"][0] > 0 else 1.0
        count = s["k"] * math.log(3) - math.log(math.factorial(s["k"]))
        return LOGP(s["a"]) + count + math.log(rate) - rate * s["t"] if s["t"] > 0 else math.nan

    found = missing_mass(x, logp)
    assert_weights(found, [0.8, 0.2])
    assert list(found["column"].values) == ["a[0]", "k", "c", "t"]


def test_lazy_unequal_chains_keep_their_labels(draws):
    draws[0, 500:] = np.nan
    coords = {"axis": ["north"], "chain_length": ("chain", [500, 1000, 1000, 1000])}
    x = xr.DataArray(draws, coords, ("chain", "draw", "axis")).chunk(draw=300)
    found, labels = missing_mass(x, LOGP), mode_labels(survey(x, LOGP, None, None))["label"]
    assert_weights(found, [0.8, 0.2])
    assert found["center"].sel(axis="north").round().values.tolist() == [10, -10]
    assert labels[:, 700].values.tolist() == [-1, 1, 1, 0]


@pytest.mark.parametrize(
    "wrong", [lambda x: -LOGP(x), lambda x: 2 * LOGP(x), lambda x: LOGP(x - 1)]
)
def test_a_wrong_logp_gives_no_weights(draws, wrong):
    with pytest.warns(MonteCarloWarning, match="not distributed as logp says"):
        assert missing_mass(draws, wrong)["weight"].isnull().all()


def test_a_derived_variable_is_not_integrated_over(draws):
    x = {"a": draws, "b": np.sin(draws[..., 0])}
    with pytest.warns(MonteCarloWarning, match="does not depend on b"):
        assert missing_mass(x, lambda s: LOGP(s["a"]))["weight"].isnull().all()
    assert_weights(missing_mass(x, LOGP, var="a"), [0.8, 0.2])


def test_too_few_effective_draws(rng):
    x = slow(rng, (2, 500, 1), 0.995) + np.reshape([-10, 10], (2, 1, 1))
    with pytest.warns(MonteCarloWarning, match="too few effective draws"):
        assert missing_mass(x, LOGP)["weight"].isnull().all()


def test_a_result_knows_its_starts_and_its_lp():
    def run(**starts):
        job = mcdist.Chains(mcdist.kernels.RandomWalk(LOGP, vectorized=True), warmup=0, **starts)
        return mcdist.run(job, 600, seed=1, workers=1)

    given = run(starts=[np.array([-10.0]), np.array([10.0])])
    assert "given, not drawn" in missing_mass(given, LOGP).attrs["notes"]
    with pytest.warns(MonteCarloWarning, match="sampler's own lp"):
        assert not missing_mass(given, mixture([-10, 10], [1, 1], [0.5, 0.5]))["trusted"]
    with pytest.warns(MonteCarloWarning, match="shared one start"):
        assert missing_mass(run(init=np.array([10.0])))["weight"] == 1


def test_mirror_modes_from_stan(reference):
    x = mcdist.read_chains(sorted((reference / "stan").glob("mix_output.*.csv")))
    with pytest.warns(MonteCarloWarning, match="Pass logp"):
        found = missing_mass(x)
    assert (list(found["starts"]), found["crossings"], found["unseen"]) == ([1, 1], 0, 1)


def test_a_constant_is_one_mode():
    found = missing_mass(np.full((2, 50), 3.0))
    assert (found["weight"].item(), found["mean"], found["mean_se"]) == (1, 3, 0)


def test_bad_input(draws):
    job = mcdist.IID(lambda rng, n, a: a + rng.random(n), keep=True)
    swept = mcdist.run(job, 100, seed=1, sweep={"a": [1, 2]}, workers=1)
    for arguments, message in [
        ((swept,), r"result\.draws\.sel\(a=1\)"),
        ((draws[:, :3],), "at least 20"),
        ((np.zeros((2, 30, 301)),), "var_names"),
        ((draws, 3.0), "must be a function"),
        ((draws, lambda x, data: 0.0), "functools.partial"),
        ((draws, lambda x: None), "returned None"),
        ((draws, lambda x: np.log(x).sum()), "NaN or infinite at 75%"),
    ]:
        with pytest.raises(InputError, match=message):
            missing_mass(*arguments)


def test_duplicate_chains_make_no_modes_and_count_once(rng):
    chain = rng.normal(size=(1, 500, 2))
    once = missing_mass(chain)
    with pytest.warns(MonteCarloWarning, match="exact copies"):
        found = missing_mass(chain[[0] * 6])
    assert found.sizes["mode"] == 1 and found.starts == 1 and not found.trusted
    np.testing.assert_allclose(found.mean_se, once.mean_se, rtol=0.3)


def test_resampled_draws_keep_their_modes_and_labels(rng):
    points = rng.normal(size=(600, 2)) + 12 * (rng.random((600, 1)) < 0.25)
    draws = points[rng.integers(600, size=(4, 800))]
    with pytest.warns(MonteCarloWarning, match="exact copies"):
        found = missing_mass(draws)
    assert found.sizes["mode"] == 2 and abs(found.weight[1] - 0.25) < 3 * found.weight_se[1]
    label = mode_labels(survey(draws, None, None, None)).label.values
    assert (label == (draws[..., 0] > 6))[label >= 0].all()


@pytest.mark.parametrize("kind", [float, np.float32])
def test_values_on_a_fine_grid_are_not_copies(rng, kind):
    assert missing_mass(rng.normal(size=(4, 1000)).round(2).astype(kind)).trusted


def test_a_chain_that_never_moved_is_named(rng):
    draws = rng.normal(size=(4, 500, 2))
    draws[2] = 7.0
    with pytest.warns(MonteCarloWarning, match="Chain 2 never moved"):
        assert not missing_mass(draws).trusted
