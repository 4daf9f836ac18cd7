"""Files of format version 2 must open whole for ever. Never make this fixture again.

`chains` is a table with labelled objects, whose cells differ in length, warm-up, thinning and the
shape of an output. It has strings, large states, a retry and a second plan. `chains.nc` is its
saved result. `stopped` has cells that stopped on their own, and `sobol` has sketches.
"""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import mcdist
from mcdist.analysis.results.status import status
from mcdist.errors import StoreError
from mcdist.io.store.folder import Store

FIXTURE = Path(__file__).parents[2] / "fixtures" / "format-2.tar.xz"
ROWS = [{"size": 2, "start": {"low": 0.0}}, {"size": 1, "start": {"high": 8.0}}]
pytestmark = pytest.mark.filterwarnings("error:.*(is missing|altered|belongs to another run)")


def step(rng, state):
    state[:2] = state[:2] / 2 + rng.random(2)
    return state


def observe(state, size):
    return {"x": state[:size], "side": "left" if state[0] < 1 else "right"}


CHAINS = mcdist.Chains(
    step,
    lambda rng, start: np.full(4200, start),
    chains=2,
    warmup=lambda size: 3 * size,
    thin=lambda size: size,
    observe=observe,
    batch_size=4,
)


def expected(chain, size, start, n):
    seeds = np.random.SeedSequence(1, spawn_key=(chain,))
    rng, places = np.random.Generator(np.random.PCG64DXSM(seeds)), [np.full(2, start)]
    for _ in range(3 * size + n * size):
        places.append(places[-1] / 2 + rng.random(2))
    return np.array(places)[4 * size :: size, :size]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-2")
    with tarfile.open(FIXTURE) as packed:
        packed.extractall(folder, filter="data")
    return folder


def assert_chains(result, n):
    assert result.complete and not result.failures
    assert result.draws["start"].values.tolist() == ["low", "high"]
    for cell, (size, start) in enumerate([(2, 0.0), (1, 8.0)]):
        own = np.array([expected(chain, size, start, n * size) for chain in range(2)])
        draws = result.draws["x"].sel(cell=cell)
        np.testing.assert_array_equal(draws[:, : n * size, :size], own)
        assert draws.count() == own.size
        left = result.summary().loc[("side[left]", size), "mean"].item()
        assert left == pytest.approx((own[..., 0] < 1).mean())


@pytest.mark.parametrize("name", ["chains", "chains.nc"])
def test_a_grown_table_opens(folder, name):
    result = mcdist.load(folder / name)
    assert_chains(result, 5)
    assert result.digest == "be14d5f93faa8ad221f2ade3d27eae3a1eff94e68525bd67a38f1e7045a7d897"


@pytest.mark.filterwarnings("ignore:.*(has changed|other library versions)")
def test_it_goes_on_from_its_states(folder, tmp_path):
    store = shutil.copytree(folder / "chains", tmp_path / "s")
    assert all(any(store.glob(form)) for form in ("plans/*", "states/*.*-*", "parts/retry-*"))
    result = mcdist.run(CHAINS, lambda size: 9 * size, sweep=ROWS, store=store, workers=1)
    assert_chains(result, 9)


def test_stops_and_sketches_open(folder):
    assert mcdist.load(folder / "stopped").summary()["n"].tolist() == [1000, 5000]
    assert status(folder / "stopped").outlook.met
    result = mcdist.load(folder / "sobol")
    assert set(result._record.sketches) == {"above", "below", "gap"}
    assert result.summary()["mean"].item() == pytest.approx(0.5, abs=0.01)


def test_a_reader_of_format_1_is_told_to_upgrade(folder, monkeypatch):
    monkeypatch.setattr("mcdist.io.store.folder.VERSION", 1)
    monkeypatch.setattr("mcdist.io.results.saved.VERSION", 1)
    for path in folder.iterdir():
        with pytest.raises(StoreError, match="Upgrade mcdist"):
            mcdist.load(path)


def plain(rng, n, a):
    return rng.random(n)


@pytest.mark.parametrize(
    ("job", "options", "version"),
    [
        (mcdist.IID(plain), {}, 1),
        (mcdist.IID(plain), {"until": mcdist.Precision(atol=1)}, 1),
        (mcdist.IID(plain), {"until": mcdist.Precision(atol=1, min_n=5)}, 2),
        (mcdist.IID(plain), {"n": lambda a: 50 * a}, 2),
        (mcdist.IID(plain), {"sweep": [{"a": 1}]}, 2),
        (mcdist.IID(lambda rng, n, a: rng.random((n, a))), {}, 2),
        (mcdist.IID(lambda rng, n, a: rng.choice(["a", "b"], n)), {}, 2),
        (mcdist.methods.sobol(lambda x, a: x[:, 0], 1), {}, 2),
    ],
)
def test_a_store_claims_format_2_only_if_it_needs_it(job, options, version, tmp_path):
    options = {"n": 50, "sweep": {"a": [1, 2]}} | options
    mcdist.run(job, seed=1, workers=1, store=tmp_path, **options)
    assert json.loads((tmp_path / "plan.json").read_text())["format_version"] == version


def test_the_fixture_names_no_machine(folder):
    assert Store.open(folder / "chains").grown
    for path in filter(Path.is_file, folder.rglob("*")):
        assert not any(word in path.read_bytes() for word in (b"/work", b"/tmp", b"/opt"))
