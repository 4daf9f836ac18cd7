"""A store that is run again with other cells."""

import json
import shutil
import signal
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcdist
from mcdist.analysis.results.status import status
from mcdist.engine.stored.verify import verify
from mcdist.errors import StoreError
from mcdist.io.store.folder import Store
from mcdist.io.store.merge import merge
from mcdist.jobs.tasks.iid_batches import IIDCell

IID = mcdist.IID(lambda rng, n, a, b=0: rng.normal(a + b, 1, n), batch_size=16, keep=True)
CHAINS = mcdist.Chains(
    lambda rng, x, a: 0.5 * x + rng.normal(a), 0.0, chains=2, warmup=20, batch_size=16
)


def run(job, n, sweep, store=None, **options):
    return mcdist.run(job, n, **{"seed": 1, "workers": 1, "sweep": sweep, "store": store} | options)


def version(store):
    return json.loads((store / "plan.json").read_text())["format_version"]


def stored_samples(store):
    """By cell, counting twice what was stored twice."""
    opened, counts = Store.open(store), Counter()
    for nodes in filter(None, (work.nodes for work in opened.works())):
        for lane, count in zip(nodes.lane, nodes.moments.count, strict=True):
            counts[opened.spec.design.labels(lane // opened.spec.chains)["a"]] += count
    return dict(counts)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.sampled_from([IID, CHAINS]),
    st.lists(
        st.tuples(
            st.lists(st.integers(0, 3), min_size=1, unique=True),
            st.sampled_from([32, 50, 100]),
            st.booleans(),
        ),
        min_size=2,
        max_size=3,
    ),
)
def test_any_history_gives_the_numbers_of_fresh_runs(tmp_path_factory, job, history):
    store, longest = tmp_path_factory.mktemp("store"), {}
    for values, n, as_table in history:
        sweep = [{"a": a} for a in values] if as_table else {"a": values}
        assert run(job, n, sweep, store).digest == run(job, n, sweep).digest
        longest |= {a: max(n, longest.get(a, 0)) for a in values}
    whole = mcdist.load(store)
    order = whole.draws["a"].values.tolist()
    assert whole.complete and sorted(order) == sorted(longest)
    assert whole.digest == run(job, lambda a: longest[a], {"a": order}).digest


@pytest.mark.parametrize("job", [IID, CHAINS])
def test_only_new_work_is_done(job, tmp_path):
    run(job, 64, {"a": [1, 2]}, tmp_path)
    assert version(tmp_path) == 1
    files = sorted(tmp_path.rglob("*"))
    run(job, 64, {"a": [2]}, tmp_path)
    assert sorted(tmp_path.rglob("*")) == files and version(tmp_path) == 1
    for shard in ("0/3", "1/3", "2/3"):
        assert status(tmp_path).result.summary()["mean"].count() >= 2
        run(job, 64, {"a": [3.0, 2.0, 0.5]}, tmp_path, shard=shard)
    each = 64 * (2 if job is CHAINS else 1)
    assert stored_samples(tmp_path) == dict.fromkeys([1, 2, 3, 0.5], each)
    assert version(tmp_path) == 2 and not verify(Store.open(tmp_path), None, 0).problems


def test_a_grid_grows_along_either_axis(tmp_path):
    run(IID, 20, {"a": [1, 2], "b": [0]}, tmp_path)
    run(IID, 20, {"b": [5], "a": [2, 1]}, tmp_path)
    assert mcdist.load(tmp_path).digest == run(IID, 20, {"a": [1, 2], "b": [0, 5]}).digest
    run(IID, 20, {"a": [3], "b": [5]}, tmp_path)
    assert mcdist.load(tmp_path).draws.sizes["cell"] == 5


def test_a_few_cells_of_a_large_sweep_have_the_batches_of_a_fresh_run(tmp_path):
    job = mcdist.IID(lambda rng, n, a: rng.normal(a, 1, (n, 16)), batch_size=64)
    large = run(job, 64 * 300, {"a": range(5)}, tmp_path)
    small = run(job, 64 * 300, {"a": [3]}, tmp_path)
    assert large.batches.sizes["batch"] < small.batches.sizes["batch"]
    assert small.digest == run(job, 64 * 300, {"a": [3]}).digest


def test_a_cell_of_a_pooled_sweep_says_why_its_digest_differs(tmp_path, monkeypatch):
    monkeypatch.setattr("mcdist.records.spec._HISTOGRAM_BYTES", 2**19)  # so 33 cells are many
    job = mcdist.IID(lambda rng, n, a: rng.normal(a, 1, n), batch_size=4, quantiles=True)
    run(job, 4 * 24, {"a": range(33)}, tmp_path)
    with pytest.warns(mcdist.errors.MonteCarloWarning, match="pooled its batches"):
        stored = run(job, 4 * 24, {"a": [3]}, tmp_path)
    fresh = run(job, 4 * 24, {"a": [3]})
    assert stored.batches.sizes["batch"] < fresh.batches.sizes["batch"]
    assert stored.summary()["mean"].equals(fresh.summary()["mean"])
    assert mcdist.quantile(stored, 0.5).equals(mcdist.quantile(fresh, 0.5))


def test_seeds_that_come_from_positions_are_refused(tmp_path):
    run(IID, 20, {"a": [1, 2]}, tmp_path / "grid", common=False)
    with pytest.raises(StoreError, match="common=False each cell's seed comes from its position"):
        run(IID, 20, {"a": [0, 1, 2]}, tmp_path / "grid", common=False)
    rows = [{"a": 0}, {"a": 1}, {"a": 2}]
    run(IID, 20, rows[1:], tmp_path / "table", common=False)
    grown = run(IID, 20, rows, tmp_path / "table", common=False)
    assert grown.digest == run(IID, 20, rows, common=False).digest


def test_another_model_cannot_add_cells(tmp_path):
    run(IID, 64, {"a": [1, 2]}, tmp_path)
    other = mcdist.IID(lambda rng, n, a: rng.normal(a, 2, n), batch_size=16, keep=True)
    with pytest.raises(StoreError, match="other numbers"):
        run(other, 64, {"a": [3, 2]}, tmp_path)
    with pytest.raises(StoreError, match="Keep one of its cells"):
        run(other, 64, {"a": [3]}, tmp_path)
    assert version(tmp_path) == 1 and not (tmp_path / "plans").exists()


def test_labelled_objects_may_be_added_but_not_changed(tmp_path):
    job = mcdist.IID(lambda rng, n, how: how(rng.random(n)), batch_size=16)
    hows = {"twice": lambda x: 2 * x, "half": lambda x: x / 2}
    run(job, 64, {"how": hows}, tmp_path)
    hows = {"root": lambda x: x**0.5} | hows
    assert run(job, 64, {"how": hows}, tmp_path).digest == run(job, 64, {"how": hows}).digest
    with pytest.raises(StoreError, match="how='half' has changed"):
        run(job, 128, {"how": hows | {"half": lambda x: x / 3}}, tmp_path)


def test_a_label_cannot_mean_another_object_in_new_cells(tmp_path):
    job = mcdist.IID(lambda rng, n, how, a: how(rng.random(n)) + a, batch_size=16)
    run(job, 32, {"how": {"half": lambda x: x / 2}, "a": [1]}, tmp_path)
    with pytest.raises(StoreError, match=r"how='half' has changed.*no stored work"):
        run(job, 32, {"how": {"half": lambda x: x / 3}, "a": [2]}, tmp_path)


@pytest.mark.filterwarnings("ignore::mcdist.errors.MonteCarloWarning")
def test_an_object_that_never_worked_may_be_mended(tmp_path):
    job = mcdist.IID(lambda rng, n, how, a: how(rng.random(n)) + a, batch_size=16)
    hows = {"same": lambda x: x, "half": lambda x: x.half}
    run(job, 32, {"how": hows, "a": [1]}, tmp_path, on_error="record")
    sweep = {"how": hows | {"half": lambda x: x / 2}, "a": [2]}
    assert run(job, 32, sweep, tmp_path).digest == run(job, 32, sweep).digest


def test_code_accepted_for_some_cells_is_compared_again_in_others(tmp_path):
    old = mcdist.IID(lambda rng, n, a: rng.random(n) + a)
    new = mcdist.IID(lambda rng, n, a: rng.random(n) + min(a, 3))
    run(old, 32, {"a": [1, 2, 4]}, tmp_path)
    with pytest.warns(mcdist.errors.MonteCarloWarning, match="code has changed"):
        run(new, 32, {"a": [1, 5]}, tmp_path)
    for job, a in ((new, 4), (old, 5)):
        with pytest.raises(StoreError, match=rf"\(a={a}\). That cell was run with other code"):
            run(job, 64, {"a": [1, 2, a]}, tmp_path)


def test_short_batches_are_compared_however_long_a_whole_one_would_take(tmp_path):
    job = mcdist.IID(lambda rng, n, a: rng.random(n) + (a is True), batch_size=2**30)
    run(job, 32, {"a": [0, 1, 2, 3]}, tmp_path)
    with pytest.raises(StoreError, match="another type"):
        run(job, 32, {"a": [False, True, 2.0, 3.0]}, tmp_path)


def test_equal_values_of_other_types_share_work_only_if_the_numbers_agree(tmp_path):
    job = mcdist.IID(lambda rng, n, a: rng.random(n) + (a is True))
    run(job, 32, {"a": [0, 1]}, tmp_path)
    assert run(job, 32, {"a": [1.0]}, tmp_path).digest == run(job, 32, {"a": [1.0]}).digest
    with pytest.raises(StoreError, match="another type"):
        run(job, 32, {"a": [False, True]}, tmp_path)
    with pytest.raises(StoreError, match="'a' is numeric in the store, but text here"):
        run(job, 32, {"a": ["1"]}, tmp_path)


def test_a_retry_finds_its_cell_in_another_sweep(tmp_path, monkeypatch):
    call = IIDCell.call

    def flaky(self, index, *args):
        return 1 / 0 if (index, self.params["a"]) == (2, 2) else call(self, index, *args)

    with monkeypatch.context() as patch, pytest.warns(match="failed"):
        patch.setattr(IIDCell, "call", flaky)
        run(IID, 64, {"a": [1, 2]}, tmp_path, on_error="record")
    run(IID, 64, {"a": [2, 3]}, tmp_path, retry_failed=True)
    assert mcdist.load(tmp_path).digest == run(IID, 64, {"a": [1, 2, 3]}).digest


def test_copies_that_grew_apart_merge(tmp_path):
    run(IID, 40, {"a": [1]}, tmp_path / "a")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    run(IID, 40, {"a": [1, 2]}, tmp_path / "a")
    run(IID, 40, {"a": [3]}, tmp_path / "b")
    merge([tmp_path / "a", tmp_path / "b"], tmp_path / "c")
    assert mcdist.load(tmp_path / "c").digest == run(IID, 40, {"a": [1, 2, 3]}).digest


def test_large_states_of_different_sweeps_do_not_displace_each_other(tmp_path):
    job = mcdist.Chains(
        lambda rng, x, a: x + a, np.zeros(5000), chains=1, warmup=0, observe=lambda x: x[0]
    )
    run(job, 64, {"a": [1]}, tmp_path)
    run(job, 128, {"a": [1]}, tmp_path)
    run(job, 192, {"a": [1]}, tmp_path)
    before = {*(tmp_path / "states").iterdir()}
    run(job, 640, {"a": [2]}, tmp_path)
    assert before < {*(tmp_path / "states").iterdir()} and version(tmp_path) == 2


KILLED = """
import os, signal, sys
import mcdist
from mcdist.io import files

def write(path, data, write=files.write):
    for moment in (lambda: write(path, data), lambda: None):
        if next(moments) == int(sys.argv[2]):
            files.temporary_beside(path).write_bytes(bytes(data)[:20])
            os.kill(os.getpid(), signal.SIGKILL)
        moment()

moments, files.write = iter(range(99)), write
job = mcdist.IID(lambda rng, n, a, b=0: rng.normal(a + b, 1, n), batch_size=16, keep=True)
mcdist.run(job, 64, seed=1, workers=1, sweep={"a": [0, 1, 2]}, store=sys.argv[1])
"""


@pytest.mark.parametrize("moment", [0, 2, 4, 6])  # in the upgrade, the plan, a part, the journal
def test_an_upgrade_that_is_killed_loses_nothing(moment, tmp_path):
    old = run(IID, 64, {"a": [1, 2]}, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    child = subprocess.run([sys.executable, "-c", KILLED, tmp_path, str(moment)], check=False)
    assert child.returncode == -signal.SIGKILL
    assert version(tmp_path) == (2 if moment else 1)
    assert all(path.read_bytes() == data for path, data in before.items())
    assert (mcdist.load(tmp_path).draws["x"].sel(a=[1, 2]) == old.draws["x"]).all()
    sweep = {"a": [0, 1, 2]}
    assert run(IID, 64, sweep, tmp_path).digest == run(IID, 64, sweep).digest
    assert stored_samples(tmp_path) == dict.fromkeys(range(3), 64)
