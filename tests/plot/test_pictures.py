"""The pictures show the right numbers, for every kind of input."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import signal, stats

import mcdist
from mcdist import InputError, plot
from mcdist.plot.draws import rank_heights

pytestmark = pytest.mark.filterwarnings("error")

PICTURES = [plot.trace, plot.rank, plot.autocorr, plot.running, plot.batch_means]
DRAWS = signal.lfilter([1], [1, -0.6], np.random.default_rng(1).normal(size=(4, 600)))


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def words(figure):
    return [text.get_text() for axes in figure.axes for text in axes.texts]


@pytest.fixture(scope="module")
def swept():
    job = mcdist.IID(lambda rng, n, a, b: a + b * rng.random((n, 2)), batch_size=100)
    return mcdist.run(job, 4050, seed=1, workers=1, sweep={"a": [0, 5], "b": [1, 2, 3]})


def test_a_short_trace_is_the_draws_and_a_long_one_keeps_its_spikes():
    lines = plot.trace(DRAWS).axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], DRAWS)
    long = np.zeros(200_001)
    long[[77_777, -1]] = 50, -9
    axes = plot.trace(long).axes[0]
    outline = axes.collections[0].get_paths()[0].vertices
    assert len(outline) < 1000 and (outline[:, 1].min(), outline[:, 1].max()) == (-9, 50)


def test_ranks_agree_with_scipys():
    ranks = stats.rankdata(DRAWS).reshape(DRAWS.shape) - 0.5
    counts = [np.histogram(row, 20, (0, DRAWS.size))[0] for row in ranks]
    np.testing.assert_allclose(rank_heights(list(DRAWS), 20), np.array(counts) / 30)


@given(st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=9), min_size=1, max_size=4))
def test_ranks_of_all_chains_together_are_even_despite_ties(chains):
    heights = rank_heights([np.array(chain) for chain in chains], 5)
    np.testing.assert_allclose(np.average(heights, 0, [len(chain) for chain in chains]), 1)
    np.testing.assert_allclose(heights.mean(axis=1), 1)


def test_curves_are_those_of_the_checks():
    curve = plot.autocorr(DRAWS, max_lag=30).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(curve, mcdist.autocorr(DRAWS, 30))
    curve = plot.batch_means(DRAWS).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(curve.astype(float), mcdist.batch_means(DRAWS)["error"])


def band_end(figure):
    return figure.axes[0].collections[1].get_segments()[0][:, 1]


def test_the_running_mean_of_unequal_chains_ends_at_the_summarys_interval():
    chains = [DRAWS[0], DRAWS[1, :200]]
    figure = plot.running(chains, level=0.8)
    for n, mean in figure.axes[0].lines[0].get_xydata()[::20]:
        assert mean == pytest.approx(np.concatenate([c[: int(n)] for c in chains]).mean())
    row = mcdist.summary(chains, level=0.8).iloc[0]
    np.testing.assert_allclose(band_end(figure), [row.ci_low, row.ci_high])


def test_streamed_batches_stand_in_for_draws_in_the_right_cell(swept):
    chosen = {"var_names": "x[1]", "sel": {"a": 5, "b": 2}}
    batches = swept.batches["x"].sel(a=5, b=2)[:, 1]
    np.testing.assert_array_equal(plot.trace(swept, **chosen).axes[0].lines[0].get_ydata(), batches)
    row = swept.summary().loc["x[1]", 5, 2]
    np.testing.assert_allclose(band_end(plot.running(swept, **chosen)), [row.ci_low, row.ci_high])
    curve = plot.batch_means(swept, **chosen).axes[0].lines[0].get_ydata()
    expected = mcdist.batch_means(swept)["error"].sel(name="x[1]", a=5, b=2)
    np.testing.assert_allclose(curve.astype(float), expected)


def test_choosing_panels(swept):
    figure = plot.trace(swept, sel={"b": [3, 1]}, max_panels=2)
    assert titles(figure) == ["x[0] at a=0, b=1", "x[0] at a=0, b=3"]
    assert "first 2 of 8" in figure.get_suptitle()
    draws = {"y": DRAWS.reshape(4, 100, 2, 3), "z": DRAWS[:, :100]}
    figure = plot.trace(draws, ["z", "y[1, 0]"])
    assert titles(figure) == ["z", "y[1, 0]"]
    np.testing.assert_array_equal(figure.axes[1].lines[2].get_ydata(), draws["y"][2, :, 1, 0])
    for x, options, cause in [
        (draws, {"var_names": "y[9, 9]"}, "no variable"),
        (draws, {"sel": {"a": 0}}, "sweep"),
        (draws, {"max_panels": 0}, "max_panels"),
        (draws, {"figure": figure}, "empty"),
        (swept, {"sel": {"a": 1}}, "swept over"),
        (swept, {"sel": {"c": 1}}, "swept parameters"),
        (np.zeros((2, 0)), {}, "no draws"),
    ]:
        with pytest.raises(InputError, match=cause):
            plot.trace(x, **options)


@pytest.mark.parametrize("picture", PICTURES)
def test_awkward_draws_and_names_are_drawn_without_touching_global_state(picture):
    before = dict(matplotlib.rcParams)
    draws = {
        r"$\nonsense{$": DRAWS > 0,
        "inf": np.where(DRAWS > 3, np.inf, DRAWS),
        "stuck": np.ones((4, 600)) * np.arange(4)[:, None],
    }
    figure = picture(draws, figure=Figure())
    figure.savefig(io.BytesIO(), dpi=20)
    assert titles(figure) == list(draws) and any("finite" in word for word in words(figure))
    assert dict(matplotlib.rcParams) == before
    many = xr.DataArray(DRAWS.reshape(240, 10), dims=("chain", "draw"))
    for x in (np.ones((2, 50)), DRAWS[:, :1], DRAWS[:1, :5], many):
        assert titles(picture(x))[0] == "x"


def test_modes_show_shares_against_true_weights():
    draws = np.random.default_rng(1).normal(size=(4, 1000, 2))
    draws[..., 1] += [[-9], [-9], [-9], [9]]

    def logp(x):
        return np.logaddexp(-((x[1] + 9) ** 2) / 2, np.log(4) - (x[1] - 9) ** 2 / 2) - x[0] ** 2 / 2

    axes = plot.modes(draws, logp, seed=1).axes[2]
    found = mcdist.missing_mass(draws, logp, seed=1)
    widths = np.array([bar.get_width() for bar in axes.patches])
    np.testing.assert_allclose(widths, [0.25, 0.75, *found["weight"].values])
    assert abs(widths[2] - 0.8) < 4 * found["weight_se"][0]
    with pytest.warns(mcdist.MonteCarloWarning, match="logp"):
        assert "unknown" in plot.modes(draws).axes[2].get_title("left")


def test_a_notebook_can_show_a_picture_though_pyplot_is_never_imported():
    code = (
        "import sys, mcdist; picture = mcdist.plot.trace([1.0, 2.0, 3.0]); "
        "print(picture._repr_png_()[1:4].decode(), 'matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "PNG False\n"
