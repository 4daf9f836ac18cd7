import numpy as np
import pytest

import mcdist
from mcdist import plot
from mcdist.plot.panels import brief

pytest.importorskip("matplotlib")

CRITICAL = 2.269185314213022


def magnet(rng, n, T, L, note=""):
    return {"m": L / T + rng.normal(size=n), "e": rng.normal(size=n)}


@pytest.fixture(scope="module")
def result():
    sweep = {"T": [3.0, CRITICAL, 1.5], "L": [8, 16]}
    return mcdist.run(mcdist.IID(magnet, keep=True), 200, seed=1, sweep=sweep, workers=1)


def test_a_line_for_each_value_with_the_tables_intervals(result):
    figure = plot.sweep(result, "T", "m")
    (axes,), table = figure.axes, result.summary().loc["m"].xs(16, level="L").iloc[::-1]
    assert np.array_equal(axes.lines[1].get_xydata().T, [table.index, table["mean"]])
    bars = np.array(axes.collections[1].get_segments())[..., 1]
    assert np.array_equal(bars, table[["ci_low", "ci_high"]])
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()] == ["8", "16"]


def test_other_tables_and_further_parameters(result):
    figure = plot.sweep(mcdist.quantile(result, [0.1, 0.9], "m"), "L", lines="prob")
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles == ["m at T=3.0", "m at T=2.269", "m at T=1.5"]
    figure = plot.sweep(mcdist.performance(result, "e", 0), "T", "bias", sel={"L": 8})
    assert [len(axes.lines) for axes in figure.axes] == [1]
    with pytest.raises(mcdist.InputError, match="along must be one of"):
        plot.sweep(result, "beta")


def test_a_column_that_follows_the_axis_splits_nothing():
    rows = [{"T": T, "L": 8, "note": f"run {T}"} for T in (1, 10, 100)]
    result = mcdist.run(mcdist.IID(magnet), 50, seed=1, sweep=rows, workers=1)
    axes = plot.sweep(result, "T", "m").axes[0]
    assert len(axes.lines) == 1 and axes.get_xscale() == "log"
    assert axes.get_xlabel() == "T (note changing with it)"


def test_a_column_that_holds_for_stretches_of_the_axis_parts_the_line():
    rows = [{"T": T, "L": 8 if T < 3 else 16} for T in (1, 2, 3, 4)]
    result = mcdist.run(mcdist.IID(magnet), 50, seed=1, sweep=rows, workers=1)
    figure = plot.sweep(result, "T", "m")
    assert [line.get_xdata().tolist() for line in figure.axes[0].lines] == [[1, 2], [3, 4]]
    assert (figure.legends[0].get_title().get_text(), figure.axes[0].get_xlabel()) == ("L", "T")


def test_kept_and_streamed_histograms_hold_numpys_counts():
    def claims(rng, n):
        return rng.random(n) * (rng.random(n) < 0.4)

    kept, streamed = (
        mcdist.run(mcdist.IID(claims, **{option: True}), 50_000, seed=1, workers=1)
        for option in ("keep", "quantiles")
    )
    values = kept.draws["x"].values
    for result, slack in ((kept, 1e-6), (streamed, 15)):
        axes = plot.histogram(result, bins=10).axes[0]
        heights, edges, _ = axes.patches[0].get_data()
        assert abs(heights * 50_000 - np.histogram(values[values > 0], edges)[0]).max() < slack
        assert axes.texts[0].get_text() == f"{100 * (values == 0).mean():.3g}% are 0"
    with pytest.raises(mcdist.InputError, match="quantiles=True"):
        plot.histogram(mcdist.run(mcdist.IID(claims), 10, seed=1))


def test_rounded_labels_stay_distinct():
    assert [brief(value) for value in (CRITICAL, 0.1 + 0.2, 12345.678, 2.0)] == [
        "2.269",
        "0.3",
        "12346",
        "2.0",
    ]
    assert brief(CRITICAL, [2.2691, CRITICAL]) == "2.2692"


def test_the_report_opens_with_the_sweep_and_rounds_its_labels(result, tmp_path):
    plot.report(result, tmp_path / "page.html", "m")
    page = (tmp_path / "page.html").read_text()
    assert page.split("<figcaption>")[1].strip().startswith("<b>Sweep</b>")
    assert "2.269<" in page and "2.2691" not in page and '<header class="good">' in page


@pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")
def test_an_unfinished_run_is_not_green(tmp_path):
    job = mcdist.IID(lambda rng, n: rng.normal(size=n), batch_size=500)
    mcdist.run(job, 4000, seed=1, workers=1, store=tmp_path / "store", shard="0/2")
    assert plot.report(mcdist.load(tmp_path / "store"), tmp_path / "page.html").ok
    assert '<header class="partial"><h1>UNFINISHED' in (tmp_path / "page.html").read_text()
