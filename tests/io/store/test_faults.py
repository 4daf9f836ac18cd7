"""Real harm to a store and to the process that writes it."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import store_models as models
from store_models import flip_a_bit, in_pieces, launch, parts, run, wait_for

import mcdist
from mcdist.errors import MonteCarloWarning, StoreError
from mcdist.io.store import folder as stores

pytestmark = pytest.mark.filterwarnings("error::mcdist.errors.MonteCarloWarning")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
ALONE = ("--seed", 1, "--workers", 1)

HARMS = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "emptied": lambda path: path.write_bytes(b""),
    "altered": flip_a_bit,
    "missing": lambda path: path.unlink(),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("job", [models.kept, models.chains], ids=["iid", "chains"])
def test_a_damaged_part_is_named_and_computed_again(job, harm, tmp_path):
    victim = in_pieces(job, [100, 200, 300], tmp_path)[1][0]
    HARMS[harm](victim)
    with pytest.warns(MonteCarloWarning, match=f"{victim.name} is"):
        partial = mcdist.load(tmp_path)
    assert not partial.complete and partial.n < 300
    whole = run(job, 300)
    there = whole.draws.sel(draw=partial.draws["draw"])["x"]
    there = there.sel(chain=partial.draws["chain"]) if "chain" in there.dims else there
    np.testing.assert_array_equal(partial.draws["x"], there)
    with pytest.warns(MonteCarloWarning, match=f"{victim.name} .* computed again"):
        assert run(job, 300, tmp_path).digest == whole.digest
    assert mcdist.load(tmp_path).digest == whole.digest  # and no more warnings


def test_a_large_part_is_checked_before_its_draws_are_used(tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "_CHECKED_AT_ONCE", 0)
    monkeypatch.setattr(stores, "_SMALL", 0)
    whole = run(models.kept, 50, tmp_path)
    (part,) = parts(tmp_path)
    sound = part.read_bytes()
    assert mcdist.load(tmp_path).digest == whole.digest
    flip_a_bit(part, sound.index(whole.draws["x"].values.tobytes()))
    with pytest.raises(StoreError, match=f"{part.name} is truncated or altered"):
        mcdist.load(tmp_path)
    mean = whole._record.moments.mean.tobytes()
    for at in (sound.index(mean), sound.index(b'"marks"'), len(sound) - 12, len(sound) - 30):
        part.write_bytes(sound)
        flip_a_bit(part, at)
        with pytest.warns(MonteCarloWarning, match="truncated or altered"):
            assert mcdist.load(tmp_path).n == 0


@pytest.mark.parametrize("other", [{"seed": 2}, {"SHIFT": 1}], ids=["run", "model"])
def test_a_part_copied_from_another_store_is_left_out(other, tmp_path):
    with models.environment(SHIFT=other.get("SHIFT", 0)):
        stray = in_pieces(models.job, [100, 200], tmp_path / "b", seed=other.get("seed", 1))[1][0]
    mine = run(models.job, 100, tmp_path / "a")
    shutil.copy(stray, tmp_path / "a" / "parts")
    with pytest.warns(MonteCarloWarning, match="belongs to another run"):
        assert mcdist.load(tmp_path / "a").digest == mine.digest


def test_no_number_depends_on_a_journal(tmp_path):
    in_pieces(models.chains, [50, 100], tmp_path)
    first, second = (tmp_path / "journals").iterdir()
    first.write_text('{"started": "then", "goal": [], "parts": 1, "lost": 2}')
    second.unlink()
    result, calls = models.counted(models.chains, 100, tmp_path)
    assert result.digest == run(models.chains, 100).digest and calls < 100
    assert mcdist.load(tmp_path).digest == result.digest


@posix
@pytest.mark.parametrize(
    ("name", "n", "nap", "third"), [("kept", 20_030, 0.005, 130), ("chains", 503, 0.0005, 1000)]
)
def test_sigkill_at_random_moments(name, n, nap, third, tmp_path, tmp_path_factory):
    """Each process hangs within a third of the job's calls, so no kill can come too late."""
    chance, job = random.Random(1), getattr(models, name)
    for _ in range(3):
        before, hung = len(parts(tmp_path)), tmp_path_factory.mktemp("kill") / "hung"
        env = {"NAP": nap, "CALLS": 0, "HANG_AT": third, "HUNG": hung}
        with launch(name, n, tmp_path, *ALONE, "--save-every", 0.02, **env) as process:
            wait_for(lambda b=before, h=hung: len(parts(tmp_path)) > b or h.exists(), process)
            time.sleep(chance.uniform(0, 0.1))
            process.kill()
        assert not mcdist.load(tmp_path).complete
    assert run(job, n, tmp_path).digest == run(job, n).digest


@pytest.mark.parametrize(("name", "n", "nap"), [("kept", 10_030, 0.005), ("chains", 203, 0.0005)])
def test_two_runs_at_once_while_a_third_process_reads(name, n, nap, tmp_path):
    store = tmp_path / "store"
    options = ("--workers", 1, "--save-every", 0.05)  # and no seed, which they must agree on
    both = [launch(name, n, store, *options, NAP=nap) for _ in range(2)]
    wait_for(lambda: parts(store), both[0])
    whole = run(getattr(models, name), n, seed=mcdist.load(store).seed)
    while any(process.poll() is None for process in both):
        if (seen := mcdist.load(store)).n:
            x = seen.draws["x"]
            np.testing.assert_array_equal(x, whole.draws["x"].sel(x.coords))
        time.sleep(0.1)
    for process in both:
        out, err = process.communicate()
        assert process.returncode == 0, err
        assert json.loads(out)["digest"] == whole.digest
    assert mcdist.load(store).digest == whole.digest


@posix
def test_a_file_size_limit_stops_the_run_and_spoils_nothing(tmp_path):
    import resource

    run(models.kept, 100, tmp_path)
    before, limits = models.contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        with pytest.raises(StoreError, match="Cannot write .* File too large.* is safe"):
            run(models.kept, 1000, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert models.contents(tmp_path) == before
    assert run(models.kept, 1000, tmp_path).digest == run(models.kept, 1000).digest


def test_a_full_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["unshare", "--mount", "sh", "-c"]
    small = 'mount -t tmpfs -o size=400k tmpfs "$0"'
    if not shutil.which("unshare") or subprocess.call(
        [*mount, small, disk], stderr=subprocess.DEVNULL
    ):
        pytest.skip("needs the right to mount a tmpfs in a private namespace")
    script = f'{small} && "$@"; status=$?; cp -r "$0/store" "$0/.."; exit $status'
    command = [sys.executable, "-m", "mcdist", "run", f"{models.FILE}:kept", "-n", "20000"]
    command += [*map(str, ALONE), "--store", disk / "store", "--save-every", "0.01"]
    with models.environment(NAP=0.002):
        done = subprocess.run([*mount, script, disk, *command], capture_output=True, text=True)
    assert done.returncode == 2 and "No space left on device" in done.stderr
    assert "Traceback" not in done.stderr and not list(tmp_path.rglob(".tmp-*"))
    assert 0 < mcdist.load(tmp_path / "store").n < 20_000
    assert run(models.kept, 20_000, tmp_path / "store").digest == run(models.kept, 20_000).digest


@posix
def test_work_is_stored_while_the_first_batch_hangs(tmp_path):
    first = mcdist.stream(1, 0).random()

    def slow_first(rng):
        if (x := rng.random()) == first and "HANG" in os.environ:
            while not parts(tmp_path):
                time.sleep(0.02)
            os.kill(int(os.environ["HANG"]), signal.SIGTERM)
            time.sleep(600)
        return x

    job = mcdist.IID(slow_first, vectorized=False)
    with models.environment(HANG=os.getpid()), pytest.warns(match="ended early"):
        cut = run(job, 50, tmp_path, workers=2, save_every=0.2)
    assert not cut.complete
    assert 0 < cut.n < 50 and mcdist.load(tmp_path).digest == cut.digest
    with pytest.raises(StoreError, match="other numbers"):
        run(mcdist.IID(lambda rng: rng.normal(), vectorized=False), 50, tmp_path)
    assert run(job, 50, tmp_path).digest == run(job, 50).digest
