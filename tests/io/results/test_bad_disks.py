"""Full disks, broken locks, closed pipes and files that may not be read."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest
from store_models import run

import mcdist
from mcdist.io.results import export, saved

resource, fcntl = pytest.importorskip("resource"), pytest.importorskip("fcntl")
job = mcdist.IID(lambda rng, n: rng.random(n), keep=True)


@pytest.mark.parametrize("suffix", export.SUFFIXES)
@pytest.mark.parametrize("room", [100, 50_000])
def test_a_full_disk_keeps_the_result_and_the_old_file(suffix, room, tmp_path):
    result, path = run(job, 20_000), tmp_path / f"result{suffix}"
    export.export(run(job, 10)._record, path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(mcdist.InputError, match="Cannot write .* File too large"):
            export.export(result._record, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == [path]
    assert ".csv" in suffix or mcdist.load(path).n == 10
    result.save(tmp_path / "later.nc")
    assert mcdist.load(tmp_path / "later.nc").digest == result.digest


def test_draws_on_disk_are_saved_and_read_where_locks_fail(tmp_path, monkeypatch):
    flock = fcntl.flock

    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    result, path = run(job, 1000, tmp_path / "store"), tmp_path / "result.nc"
    monkeypatch.setattr(saved, "EAGER_BYTES", 0)
    monkeypatch.setattr(fcntl, "flock", refuse)
    mcdist.load(tmp_path / "store").save(path)
    with path.open("rb") as file:
        flock(file, fcntl.LOCK_EX)  # so that HDF5's own call would fail too
        assert mcdist.load(path).digest == result.digest
        np.testing.assert_array_equal(mcdist.read_chains(path)["x"][0], result.draws["x"])


@pytest.mark.parametrize("hidden", ["store", "store/parts", "store/plan.json", "result.nc"])
def test_what_may_not_be_read_is_named(hidden, tmp_path, monkeypatch):
    run(job, 10, tmp_path / "store").save(tmp_path / "result.nc")
    mcdist.load(tmp_path / "result.nc")
    (tmp_path / hidden).chmod(0)
    me = os.geteuid()
    os.seteuid(me or 65534)  # root may read anything
    try:
        with pytest.raises(mcdist.InputError, match="Cannot read .*: Permission denied"):
            mcdist.load(tmp_path / hidden.split("/")[0])
    finally:
        os.seteuid(me)
        (tmp_path / hidden).chmod(0o700)


def test_a_closed_pipe_keeps_the_status_and_a_full_disk_does_not(tmp_path):
    stuck = mcdist.Chains(lambda rng, x: x, lambda rng: rng.random(), chains=2, warmup=0)
    run(stuck, 100, tmp_path)
    command = [sys.executable, "-m", "mcdist", "check", tmp_path]
    read, write = os.pipe()
    os.close(read)
    with open(write, "wb") as closed:
        assert subprocess.call(command, stdout=closed, stderr=closed) == 3
    if os.path.exists("/dev/full"):
        with open("/dev/full", "wb") as full:
            done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
        assert done.returncode == 2 and done.stderr.endswith("No space left on device.\n")
