import time
from types import SimpleNamespace

import pytest

import mcdist
from mcdist.cli import main, watch

pytestmark = pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")


def follow(monkeypatch, store, pause):
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=time.monotonic, sleep=pause))
    try:
        return main(["status", str(store), "--watch"]) or 0
    except SystemExit as ended:
        return ended.code or 0


def test_it_waits_for_a_store_and_shows_each_change_until_the_end(tmp_path, monkeypatch, capfd):
    job, shards = mcdist.IID(lambda rng, n: rng.random(n), batch_size=50), ["0/2", None, "1/2"]

    def pause(seconds):
        if shard := shards.pop(0):
            mcdist.run(job, 400, seed=1, workers=1, store=tmp_path / "s", shard=shard)

    assert follow(monkeypatch, tmp_path / "s", pause) == 0
    out, err = capfd.readouterr()
    states = [line.split()[1] for line in out.splitlines() if line.startswith("progress:")]
    assert states == ["50%", "finished,"] and "Waiting" in err and "\x1b" not in out


def test_ctrl_c_ends_it_quietly(tmp_path, monkeypatch):
    def pause(seconds):
        raise KeyboardInterrupt

    assert follow(monkeypatch, tmp_path / "s", pause) == 0
