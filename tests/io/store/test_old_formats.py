"""Files of format version 1 must open whole for ever. Never make these fixtures again.

They were made with seed 1 from uniform draws, halving and adding, which every processor rounds
alike. So their numbers are checked against plain NumPy loops.
"""

from pathlib import Path

import numpy as np
import pytest

import mcdist
from mcdist.io.store.folder import Store
from mcdist.records import state_codec

FIXTURES = Path(__file__).parents[2] / "fixtures"
pytestmark = pytest.mark.filterwarnings("error::mcdist.errors.MonteCarloWarning")


def stream(index):
    return np.random.Generator(np.random.PCG64DXSM(np.random.SeedSequence(1, spawn_key=(index,))))


def chain(index, steps):
    rng, places = stream(index), [np.zeros(2)]
    for _ in range(steps):
        places.append(places[-1] / 2 + rng.random(2))
    return np.array(places[1:]), rng


def test_an_iid_store():
    """Two shards of a sweep, with a short last batch and a batch that failed."""
    result = mcdist.load(FIXTURES / "iid-v1")
    assert (result.n, result.complete, result.seed) == (35, True, 1)
    assert [(f.cell, f.stream, f.error) for f in result.failures] == [
        (cell, 2, "ValueError: unlucky") for cell in range(2)
    ]
    x = np.concatenate([stream(i).random(n) for i, n in ((0, 10), (1, 10), (3, 10), (4, 5))])
    np.testing.assert_array_equal(result.draws["x"].sel(scale=2), 2 * x)
    np.testing.assert_array_equal(result.draws["low"].sel(scale=1), x < 0.5)
    assert result.draws["low"].dtype == bool
    total = result._record.moments.total()[1, 0]
    np.testing.assert_allclose([total.mean[0], total.sd[0]], [2 * x.mean(), 2 * x.std()], 1e-12)
    assert result.digest == "76bdffa52cc4d9758d907b3db52a5fb0bb232793a672abbf2abd012e35383087"


@pytest.mark.parametrize("name", ["chains-v1", "chains-v1.nc"])
def test_chains(name):
    result = mcdist.load(FIXTURES / name)
    assert (result.n, result.complete) == (20, True)
    assert result.draws["x"].dims == ("chain", "draw", "side")
    assert result.draws["side"].values.tolist() == ["left", "right"]
    expected = np.array([chain(index, 30)[0][10:] for index in range(2)])
    np.testing.assert_array_equal(result.draws["x"], expected)
    np.testing.assert_allclose(result.batches["x"][:, 0], expected[:, :8].mean(axis=1), 1e-12)
    assert result.digest == "59743e5d8fa4087465d0bf8366e8bef7750b436cfff9a360db5eda99fc620134"


def test_the_chains_states_can_go_on():
    works = Store.open(FIXTURES / "chains-v1").works(thorough=True)
    marks = {(m.track, m.batch): m for work in works for m in work.marks if not work.short}
    state, (generator,) = state_codec.decode(marks[1, 2].carry, {})
    places, rng = chain(1, 10 + 2 * 8)
    np.testing.assert_array_equal(state["place"], places[-1])
    assert state["steps"] == (np.int64(26), [26.0])
    assert generator == {"state": rng.bit_generator.state, "spawned": 0}


def test_the_fixtures_name_no_machine():
    for path in FIXTURES.rglob("*"):
        if path.is_file():
            assert not any(word in path.read_bytes() for word in (b"/work", b"/tmp", b"/opt"))
