"""Opening stores: lazily, through xarray, and as earlier versions wrote them."""

import json
import subprocess
import sys

import numpy as np
import pytest
import store_models as models
import xarray as xr
from store_models import run

import mcdist
from mcdist.analysis.results import loading
from mcdist.errors import InputError
from mcdist.io.results import saved


def test_xarray_opens_a_store(tmp_path):
    result = run(models.tuned, 40, tmp_path / "chains")
    opened = xr.open_dataset(tmp_path / "chains", engine="mcdist")
    xr.testing.assert_equal(opened, result.draws)
    assert opened.attrs == {"seed": "1", "n": 40, "complete": 1}
    stats = xr.open_dataset(
        tmp_path / "chains", engine="mcdist", group="sample_stats", drop_variables="lp"
    )
    xr.testing.assert_equal(stats, result.sample_stats.drop_vars("lp"))
    with pytest.raises(InputError, match="group"):
        xr.open_dataset(tmp_path / "chains", engine="mcdist", group="prior")
    result = run(models.job, 500, tmp_path / "iid")
    xr.testing.assert_equal(xr.open_dataset(tmp_path / "iid"), result.batches)


def test_lazy_draws_slice_as_arrays_do(tmp_path, monkeypatch):
    monkeypatch.setattr(saved, "EAGER_BYTES", 0)
    sweep = {"scale": [1.0, 2.0]}
    models.in_pieces(models.chains, [15, 30, 43], tmp_path, sweep=sweep)
    whole = run(models.chains, 43, sweep=sweep).draws["x"]
    for lazy in (
        mcdist.load(tmp_path).draws["x"],
        xr.open_dataset(tmp_path, engine="mcdist")["x"],
        xr.open_dataset(tmp_path, engine="mcdist", chunks={"draw": 7})["x"],
    ):
        assert not lazy.variable._in_memory
        for key in (
            np.s_[1, 5:35:4],
            np.s_[:, ::-1, 1],
            np.s_[[2, 0], [40, 3], 0, 1],
            np.s_[:, 9:9],
        ):
            np.testing.assert_array_equal(lazy[key], whole[key])


def test_plain_xarray_opens_a_part(tmp_path):
    job = mcdist.IID(
        lambda rng, n: {"x": rng.random((n, 3, 3)), "x.0": np.ones(n, bool)}, keep=True
    )
    result = run(job, 20, tmp_path)
    (path,) = models.parts(tmp_path)
    with xr.open_dataset(path) as part:
        np.testing.assert_array_equal(part["draws.x"], result.draws["x"])
        assert json.loads(part["header"].values.tobytes())["blocks"] == [[0, 0, 20]]


def test_another_programs_plan_is_no_store(tmp_path):
    (tmp_path / "plan.json").write_text('{"steps": []}')
    assert not loading.is_result(tmp_path)


WITHIN_LIMIT = """
import resource, sys
import dask.array, h5netcdf, h5py, numpy as np, psutil, xarray as xr
import mcdist
from mcdist.cli import main

store, room = sys.argv[1], 300 * 2**20
job = mcdist.IID(lambda rng, n: np.full(n, rng.random()), batch_size=2**17, keep=True)
dask.config.set(scheduler="synchronous")
mcdist.run(job, 1000, workers=1).summary()
limit = psutil.Process().memory_info().data + room
resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
n = 5 * 2**23
try:
    np.ones(n)
except MemoryError:
    pass
else:
    sys.exit("the limit does not bind")
mcdist.run(job, n, seed=1, store=store + "/s", workers=1)
result = mcdist.load(store + "/s")
means = [float(result.batches["x"].mean()), float(result.draws["x"].mean())]
means.append(float(xr.open_dataset(store + "/s", engine="mcdist")["x"].mean()))
try:
    main(["export", store + "/s", store + "/out.nc"])
except SystemExit as ended:
    assert not ended.code
means.append(float(mcdist.load(store + "/out.nc").draws["x"].mean()))
assert np.allclose(means, np.mean([mcdist.stream(1, i).random() for i in range(320)])), means
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on data")
def test_draws_larger_than_memory_are_run_loaded_and_exported(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", WITHIN_LIMIT, tmp_path], capture_output=True, text=True
    )
    for path in tmp_path.rglob("*.nc"):
        path.unlink()
    assert done.returncode == 0, done.stderr
