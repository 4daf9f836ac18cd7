"""The HTML report."""

import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import mcdist
from mcdist import InputError, plot

pytestmark = pytest.mark.filterwarnings("error")

DRAWS = np.random.default_rng(1).normal(size=(4, 300, 500))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts.append((self.tags[-1], data))

    def within(self, tag):
        return [text for owner, text in self.texts if owner == tag]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


@pytest.fixture
def no_matplotlib(monkeypatch):
    monkeypatch.delitem(sys.modules, "mcdist.plot.picture", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


def test_the_verdict_and_the_one_bad_row_of_500_come_first(path):
    draws = DRAWS.copy()
    draws[0, :, 321] += 3
    found = plot.report(draws, path)
    page = Page(path)
    assert not found.ok and page.within("h1") == [found.verdict]
    assert page.tags[page.tags.index("body") + 1 :][:2] == ["header", "h1"]
    assert page.tags.count("tr") == 501 and page.within("td")[0] == "x[321]"
    assert page.tags.count("img") == 1 and all(link.startswith("data:") for link in page.links)
    assert path.stat().st_size < 400_000


def test_users_text_stays_text(path, no_matplotlib):
    name = '<img src="x">&amp;</td>'
    plot.report({name: np.ones((4, 300)) * np.arange(4)[:, None]}, path, title="</title><i>")
    page = Page(path)
    assert "img" not in page.tags and "i" not in page.tags
    assert page.within("td")[0] == name and name in page.within("h1")[0]


def test_without_matplotlib_the_page_lacks_only_pictures(path, no_matplotlib):
    assert plot.report(DRAWS[..., 0], path).ok
    assert Page(path).within("td")[0] == "x" and "pip install" in path.read_text()
    with pytest.raises(ImportError, match=r"pip install '\.\[plot\]'"):
        plot.trace(DRAWS)


def test_a_sweep_marks_and_draws_the_cell_with_the_problem(path):
    job = mcdist.IID(lambda rng, n, p: rng.random(n) < p, batch_size=100)
    result = mcdist.run(job, 2000, seed=1, workers=1, sweep={"p": [0.5, 0]})
    plot.report(result, path)
    page = Page(path)
    assert page.within("td")[:2] == ["x", "0.0"] and page.within("td").count("no_hits") == 1
    assert page.tags.count("img") == 3  # the sweep, and its two cells


def test_a_bad_path_is_refused_before_any_work(tmp_path):
    for name, cause in [("draws.csv", "must end in .html"), ("no/page.html", "does not exist")]:
        with pytest.raises(InputError, match=cause):
            plot.report(None, tmp_path / name)


def test_a_page_of_independent_samples_can_leave_out_nan(path, no_matplotlib):
    job = mcdist.IID(lambda rng, n: np.append(np.nan, rng.normal(size=n - 1)), keep=True)
    with pytest.warns(mcdist.MonteCarloWarning, match="NaN"):
        result = mcdist.run(job, 1000, seed=1, workers=1)
    assert not plot.report(result, path).ok
    assert plot.report(result, path, nan="omit").ok
    footer = path.read_text().partition("<footer")[2]
    assert footer.count(f"mcdist {mcdist.__version__}") == 1
    assert "chain" not in footer
