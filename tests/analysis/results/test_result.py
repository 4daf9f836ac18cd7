import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
from core_models import JOBS, ar1, dispersed

import mcdist
from mcdist import kernels
from mcdist.analysis.results.display import to_error


@pytest.fixture(scope="module")
def swept():
    job = mcdist.Chains(
        kernels.RandomWalk(lambda x, s, kind: -0.5 * (x**2).sum() / s),
        dispersed,
        chains=2,
        warmup=200,
        observe=lambda x: {"<b>θ": x, "up": x[0] > 0},
        dims={"<b>θ": "side"},
        coords={"side": ["left", "right"]},
    )
    sweep = {"s": [1.0, 4.0], "kind": ["a", "b", "c"]}
    return mcdist.run(job, 150, seed=2**100, sweep=sweep, workers=1)


def assert_same(loaded, result):
    assert (loaded.digest, loaded.seed, loaded.n) == (result.digest, result.seed, result.n)
    for name in ("draws", "batches", "sample_stats"):
        xr.testing.assert_identical(getattr(loaded, name), getattr(result, name))
    assert dict(loaded.draws.dtypes) == dict(result.draws.dtypes)
    assert loaded.check().table.equals(result.check().table)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("lazy", [False, True])
def test_saving_and_loading_lose_nothing(tmp_path, monkeypatch, swept, suffix, lazy):
    if lazy:
        monkeypatch.setattr("mcdist.io.results.saved.EAGER_BYTES", 0)
    path = tmp_path / f"a [1]{suffix}"
    for result in (swept, *(mcdist.run(*JOBS[k], seed=1) for k in ("replicates", "many chains"))):
        result.save(path)
        loaded = mcdist.load(path)
        assert bool(loaded.draws.chunks) == (lazy and bool(result.draws))
        assert_same(loaded, result)
    assert [entry.name for entry in tmp_path.iterdir()] == [path.name]


def test_a_result_pickles(swept):
    assert_same(pickle.loads(pickle.dumps(swept)), swept)


def test_arviz_opens_the_tree_and_the_file(tmp_path):
    import arviz

    result = mcdist.run(mcdist.Chains(ar1, dispersed), 500, seed=1)
    result.save(tmp_path / "run.nc")
    tree = result.to_datatree()
    opened = arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree
    for data in (opened, arviz.from_netcdf(tmp_path / "run.nc")):
        np.testing.assert_allclose(arviz.rhat(data)["x"], result.summary()["rhat"])


def test_saving_never_replaces_a_strangers_folder(tmp_path, swept):
    (tmp_path / "data.zarr").mkdir()
    (tmp_path / "data.zarr" / "thesis.tex").write_text("years of work")
    with pytest.raises(mcdist.InputError, match="left as it is"):
        swept.save(tmp_path / "data.zarr")
    with pytest.raises(mcdist.InputError, match=".nc or .zarr"):
        swept.save(tmp_path / "data.csv")


def test_damage_is_named_and_never_read_as_zeros(tmp_path, swept):
    swept.save(tmp_path / "run.zarr")
    shutil.rmtree(tmp_path / "run.zarr" / "posterior" / "up" / "c")
    with pytest.raises(mcdist.InputError, match="damaged"):
        mcdist.load(tmp_path / "run.zarr")
    swept.save(tmp_path / "run.nc")
    (tmp_path / "run.nc").write_bytes((tmp_path / "run.nc").read_bytes()[:9000])
    with pytest.raises(mcdist.InputError, match="whole saved result"):
        mcdist.load(tmp_path / "run.nc")


def test_the_text_and_notebook_forms(swept):
    for shown in (repr(swept), swept._repr_html_()):
        assert "2 chains x 150 draws in each of 6 cells" in shown
        assert "mcse" in shown
        assert "NOT OK" in shown
    assert "<b>θ" not in swept._repr_html_()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.929861111, 0.00013, "0.92986"),
        (1e9 + 0.0001231, 3e-5, "1000000000.000123"),
        (6.60455e-10, 4e-12, "6.605e-10"),
        (123456.7, 250, "123457"),
        (2.5, 0, "2.5"),
    ],
)
def test_an_estimate_is_shown_to_its_error(value, error, text):
    assert to_error(value, error) == text


def test_very_many_draws_are_saved_without_an_array_of_their_numbers(tmp_path, monkeypatch, swept):
    monkeypatch.setattr("mcdist.io.results.saved._MOST_NUMBERED", 100)
    swept.save(tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc", group="posterior", engine="h5netcdf") as posterior:
        assert "draw" not in posterior.coords
    assert_same(mcdist.load(tmp_path / "run.nc"), swept)
