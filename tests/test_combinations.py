"""Every job and method, taken through every way of running, gives one digest."""

import os
import signal

import numpy as np
import pytest
from every_job import CASES

import mcdist
from mcdist.cli import main
from mcdist.engine.cluster.local import local_cluster
from mcdist.engine.schedule import Schedule


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as (client, _):
        client.wait_for_workers(2, timeout=120)
        yield client


@pytest.fixture
def interrupting(monkeypatch):
    """Once armed, presses Ctrl-C as the second task with batches in it ends."""
    done, seen = Schedule.done, []

    def counting(self, task, rest):
        done(self, task, rest)
        seen.extend(task.spans[:1])
        if len(seen) == 2:
            monkeypatch.undo()
            os.kill(os.getpid(), signal.SIGINT)

    return lambda: monkeypatch.setattr(Schedule, "done", counting)


@pytest.mark.parametrize("name", CASES)
def test_every_way_of_running_gives_one_digest(name, client, interrupting, tmp_path):
    job, n = CASES[name]

    def run(n=n, **options):
        where = {} if "client" in options else {"workers": 1}
        return mcdist.run(job, n, **{"seed": 3, "sweep": {"a": [1.0, 2.0]}} | where | options)

    whole = run()
    table = whole.check().table
    assert whole.complete
    assert np.isfinite(table["mean"]).all()
    results = {"two workers": run(client=client)}

    for index in range(2):
        run(store=tmp_path / f"shard {index}", shard=(index, 2))
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "merge",
                *(str(tmp_path / f"shard {i}") for i in range(2)),
                "-o",
                str(tmp_path / "all"),
            ]
        )
    results["shards"] = mcdist.load(tmp_path / "all")

    interrupting()
    with pytest.warns(mcdist.MonteCarloWarning, match="interrupted"):
        assert not run(store=tmp_path / "resumed").complete
    results["resumed"] = run(store=tmp_path / "resumed", client=client)

    run(n // 3, store=tmp_path / "extended")
    results["extended"] = run(store=tmp_path / "extended", seed=None)

    whole.save(tmp_path / "saved.nc")
    results["saved"] = mcdist.load(tmp_path / "saved.nc")

    assert {way: result.digest for way, result in results.items()} == dict.fromkeys(
        results, whole.digest
    )
    assert results["saved"].check().table.equals(table)
    assert results["shards"].check().table.equals(table)
    alone = run(sweep=None, params={"a": 2.0}).check().table
    np.testing.assert_allclose(alone["mean"], table.xs(2.0, level="a")["mean"], rtol=1e-12)


def test_a_combination_that_makes_no_sense_is_refused(tmp_path):
    job, rule = CASES["IID"][0], mcdist.Precision(rtol=0.1)
    with pytest.raises(mcdist.InputError, match="until cannot be used with shard"):
        mcdist.run(job, 99, params={"a": 1}, store=tmp_path, shard=(0, 2), until=rule)
    assert not any(tmp_path.iterdir())
