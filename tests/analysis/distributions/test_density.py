import numpy as np
import pytest
from scipy import signal, stats

import mcdist
from mcdist import InputError, MonteCarloWarning

pytestmark = pytest.mark.filterwarnings("error")

N = 5000
NORMAL_BEST = 1.06 * N**-0.2


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def distance(found, pdf):
    return float(abs(found.density - pdf(found["value"].values)).integrate("value"))


@pytest.mark.parametrize("gap", [10, 1000])
def test_the_distance_between_modes_does_not_widen_the_kernel(rng, gap):
    x = rng.normal(rng.choice([-gap, gap, gap], N))
    found = mcdist.density(x)
    assert float(found.bandwidth) == pytest.approx(NORMAL_BEST * (5 / 9) ** -0.2, rel=0.15)
    assert 1.06 * x.std() * N**-0.2 > 7 * float(found.bandwidth)
    assert (
        distance(found, lambda t: (stats.norm.pdf(t + gap) + 2 * stats.norm.pdf(t - gap)) / 3)
        < 0.07
    )
    assert float(found.mass) == pytest.approx(1, abs=1e-4)


def test_a_given_bandwidth_agrees_with_scipy(rng):
    x, w = rng.normal(size=500), rng.random(500)
    theirs = stats.gaussian_kde(x, 0.3, weights=w)
    options = {"bandwidth": np.sqrt(theirs.covariance.item()), "weights": w}
    grid = mcdist.density(x, **options)
    assert grid.density.values == pytest.approx(theirs(grid["value"]), abs=2e-4)
    exact = mcdist.density(x, at=grid["value"], **options)
    assert exact.density.values == pytest.approx(theirs(grid["value"]))
    assert exact.mcse.values == pytest.approx(grid.mcse.values, abs=1e-4)


@pytest.mark.parametrize(("scale", "offset"), [(1e-100, 0), (1e100, 0), (1e-3, 1e6)])
def test_units_do_not_matter(rng, scale, offset):
    x = rng.normal(size=500)
    plain, moved = mcdist.density(x), mcdist.density(x * scale + offset)
    assert moved.density.values * scale == pytest.approx(plain.density.values, abs=1e-4)


def test_heavy_tails_keep_the_peak(rng):
    found = mcdist.density(rng.standard_cauchy(N))
    assert float(found.density.max()) == pytest.approx(1 / np.pi, rel=0.1)
    assert 0.99 < float(found.mass) < 1


def test_one_wild_draw_changes_nothing(rng):
    found = mcdist.density(np.append(1e30, rng.normal(size=N)))
    assert distance(found, stats.norm.pdf) < 0.06


def test_no_mass_crosses_a_bound(rng):
    x = rng.random(N)
    found = mcdist.density(x, bounds=(0, 1))
    assert float(found.mass) == pytest.approx(1, abs=1e-4)
    assert (abs(found.density - 1) < 4 * found.mcse).all()
    edge = mcdist.density(x, bounds={"x": (0, 1)}, at=[-0.01, 0]).density
    assert edge.values == pytest.approx([0, found.density[0].item()], rel=1e-3)


@pytest.mark.parametrize("how", ["rejections", "resampled", "rounded", "slow"])
def test_repeats_and_correlation_are_not_taken_for_detail(rng, how):
    x = rng.normal(size=N)
    x = {
        "rejections": np.repeat(x, rng.geometric(0.1, N)),
        "resampled": rng.choice(x, 10 * N),
        "rounded": rng.normal(size=10 * N).round(1),
        "slow": signal.lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], rng.normal(size=10 * N)),
    }[how]
    found = mcdist.density(x)
    assert distance(found, stats.norm.pdf) < 0.08
    assert len(signal.find_peaks(found.density, prominence=0.005)[0]) == 1


def test_the_error_counts_correlation(rng):
    x = rng.normal(size=N)
    alone, repeated = (mcdist.density(y, at=[-1, 0, 1], bandwidth=0.2) for y in (x, x.repeat(9)))
    smooth = alone.density.values
    truth = np.sqrt((smooth / (2 * np.sqrt(np.pi) * 0.2) - smooth**2) / N)
    for found in (alone, repeated):
        assert found.mcse.values == pytest.approx(truth, rel=4 / np.sqrt(2 * 31))


def test_chains_that_never_cross_keep_sharp_modes(rng):
    x = rng.normal(size=(4, N // 4)) + np.array([[-10], [-10], [10], [10]])
    with pytest.warns(MonteCarloWarning, match="weights of any modes"):
        assert float(mcdist.density(x).bandwidth) < 1.5 * NORMAL_BEST


def test_the_kernel_slants_with_a_ridge(rng):
    target = stats.multivariate_normal([0, 0], [[1, 9.8], [9.8, 100]])
    found = mcdist.density(target.rvs(N, random_state=rng), points=200)
    assert found.kernel[0, 1] / found.bandwidth.prod() == pytest.approx(0.98, abs=0.015)
    grid = np.stack(np.meshgrid(found["x[0]"], found["x[1]"], indexing="ij"), axis=-1)
    assert abs(found.density - target.pdf(grid)).integrate(["x[0]", "x[1]"]) < 0.12


@pytest.mark.parametrize("direction", [[1, 0], [1, 1]])
def test_modes_in_the_plane_stay_sharp(rng, direction):
    centre = 10 * np.array(direction)
    x = rng.normal(size=(N, 2)) + rng.choice([-1, 1], (N, 1)) * centre
    found = mcdist.density({"a": x[:, 0], "b": x[:, 1]}, at=[centre, [0, 0]])
    assert (found.bandwidth < 0.4).all()
    assert found.density.values == pytest.approx([1 / (4 * np.pi), 0], abs=0.02)


def test_three_dimensions_with_bounds(rng):
    found = mcdist.density(rng.random((2000, 3)), bounds=[(0, 1)] * 3, points=16)
    assert float(found.mass) == pytest.approx(1, abs=0.01)
    assert float(abs(found.density - 1).mean()) < 0.15


def test_a_sweep_shares_one_grid():
    job = mcdist.IID(lambda rng, n, s: rng.normal(0, s, n), keep=True)
    found = mcdist.density(mcdist.run(job, 1000, seed=1, workers=1, sweep={"s": [1, 5]}))
    assert found.density.dims == ("s", "value")
    assert found.mass.values == pytest.approx(1, abs=1e-3)
    assert float(found.bandwidth[1] / found.bandwidth[0]) == pytest.approx(5)


def test_what_has_no_density_is_pointed_out(rng):
    with pytest.warns(MonteCarloWarning, match="single value 0 holds"):
        mcdist.density(np.maximum(rng.normal(size=1000), 0))
    with pytest.warns(MonteCarloWarning, match="only 2 distinct"):
        mcdist.density(rng.random(1000) < 0.5)
    with pytest.warns(MonteCarloWarning, match="too coarse"):
        mcdist.density(rng.normal(size=1000), points=8)


@pytest.mark.parametrize(
    ("x", "options", "words"),
    [
        ([2.0] * 5, {}, "no density"),
        ([1, 2, np.inf], {}, "infinite"),
        ([1, 2, 3], {"bounds": (2, None)}, "outside its bounds"),
        ([1, 2, 3], {"bounds": (5, 0)}, "bounds must"),
        ([1, 2, 3], {"bandwidth": "scott"}, "bandwidth must"),
        ([1, 2, 3], {"at": [[1, 2]]}, "shaped"),
        (np.zeros((1, 9, 4)), {}, "4 columns"),
        (np.sin(np.arange(99.0))[:, None] * [1, 2], {"independent": True}, "linear function"),
    ],
)
def test_bad_arguments(x, options, words):
    with pytest.raises(InputError, match=words):
        mcdist.density(x, **options)
