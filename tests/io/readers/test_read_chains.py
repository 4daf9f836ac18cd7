"""Finding files, and the formats of Stan, JAGS, BUGS and ArviZ."""

import json

import numpy as np
import pytest
import xarray as xr

from mcdist import InputError, MonteCarloWarning, read_chains

pytestmark = pytest.mark.filterwarnings("error::mcdist.errors.MonteCarloWarning")


def write(folder, files):
    for name, content in files.items():
        (folder / name).write_text(content)


def test_folders_and_patterns_are_in_natural_order_and_lists_in_their_own(tmp_path):
    write(tmp_path, {f"c{i}.csv": f"a\n{i}.5\n{i}.25\n" for i in (10, 1, 4)})
    write(tmp_path, {"log.txt": "started", "._c1.csv": "\0", "profile.csv": "name\nx\n"})
    for paths in (tmp_path, str(tmp_path / "c*.csv")):
        assert read_chains(paths)["a"][:, 0].values.tolist() == [1.5, 4.5, 10.5]
    listed = read_chains(tmp_path / name for name in ("c4.csv", "c1.csv"))
    assert listed["a"][:, 0].values.tolist() == [4.5, 1.5]


def test_columns_are_matched_by_name_and_a_name_that_exists_is_no_pattern(tmp_path):
    write(tmp_path, {"a[1].csv": "chain,u,v\n1,1,2\n", "b.csv": "v,u,chain\n4,3,1\n"})
    draws = read_chains([tmp_path / "a[1].csv", tmp_path / "b.csv"])
    assert draws["u"].values.tolist() == [[1], [3]] and draws["chain"].values.tolist() == [0, 1]


def test_files_that_do_not_belong_together(tmp_path):
    write(tmp_path, {"a.csv": "u,v\n1,2\n", "b.csv": "u,w\n1,2\n"})
    (tmp_path / "empty").mkdir()
    for paths, cause in [
        (tmp_path, r"only .*a.csv has 'v'; only .*b.csv has 'w'"),
        ([tmp_path / "a.csv", tmp_path / "empty/../a.csv"], "given twice"),
        (tmp_path / "c.csv", "does not exist"),
        (tmp_path / "*.nc", "No file matches"),
        (tmp_path / "empty", "holds no chains"),
        ([], "empty"),
        (3, "not int"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_chains(paths)


def stan(warmup=0, draws=4, marker=True, **settings):
    settings = dict(stan_version_major=2, method="sample", num_samples=4, thin=1) | settings
    return (
        "".join(f"#   {name} = {value} (Default)\n" for name, value in settings.items())
        + "lp__,stepsize__,a\n"
        + "-9,1,99\n" * warmup
        + "# Adaptation terminated\n# Step size = 0.5\n" * marker
        + "".join(f"-1,0.5,{i}\n" for i in range(draws))
    )


@pytest.mark.parametrize(
    "content",
    [
        stan(num_warmup=3, save_warmup=0),
        stan(3, num_warmup=3, save_warmup="true"),
        stan(3, marker=False, num_warmup=5, num_samples=7, thin=2, save_warmup=1),
        stan(marker=False, num_warmup=3, save_warmup=1, algorithm="fixed_param"),
    ],
)
def test_stans_warmup_is_dropped_and_nothing_else(tmp_path, content):
    write(tmp_path, {"out.csv": content})
    draws = read_chains(tmp_path)
    assert draws["a"].values.tolist() == [[0, 1, 2, 3]]
    assert draws.attrs["sample_stats"] == "lp__ stepsize__"


def test_stan_files_joined_or_unfinished(tmp_path):
    write(tmp_path, {"out.csv": stan(2, num_warmup=2, save_warmup=1) * 2})
    assert read_chains(tmp_path)["a"].values.tolist() == [[0, 1, 2, 3]] * 2
    write(tmp_path, {"out.csv": stan(draws=2) + "-1,0.5,1"})
    with pytest.warns(MonteCarloWarning, match="cut short") as caught:
        assert read_chains(tmp_path)["a"].values.tolist() == [[0, 1]]
    assert "2 of the 4 draws" in str(caught[-1].message)
    for content, cause in [
        (stan(2, 0, False, num_warmup=9, save_warmup=1), "no draws after warm-up"),
        (stan(method="optimize"), "not a Markov chain.*optimize"),
    ]:
        write(tmp_path, {"out.csv": content})
        with pytest.raises(InputError, match=cause):
            read_chains(tmp_path)


@pytest.mark.parametrize(
    ("pattern", "shape"),
    [
        ("blocker.*.csv", (2, 1000)),
        ("mix_output.*.csv", (2, 1000)),
        ("bernoulli_warmup.csv", (1, 1000)),
        ("bernoulli_thin.csv", (1, 1000)),
        ("fixed_param_output.csv", (1, 10)),
        ("matrix_output.csv", (1, 10)),
    ],
)
def test_real_stan_files_against_a_plain_parse(reference, pattern, shape):
    draws = read_chains(reference / "stan" / pattern)
    assert draws["lp__"].shape == shape
    for chain, path in enumerate(sorted((reference / "stan").glob(pattern))):
        lines = [line.split(",") for line in path.read_text().splitlines() if line[:1] not in "#"]
        for name, column in zip(lines[0], np.array(lines[-shape[1] :], float).T, strict=True):
            base, *index = name.split(".")
            key = (chain, slice(None), *(int(i) - 1 for i in index))
            np.testing.assert_array_equal(draws[base].values[key], column)


def test_real_stan_files_without_a_chain(reference):
    with pytest.raises(InputError, match="no draws"):
        read_chains(reference / "stan/bernoulli_no_samples.csv")
    with pytest.raises(InputError, match="not a Markov chain.*variational"):
        read_chains(reference / "stan/bernoulli_variational.csv")


@pytest.mark.parametrize("name", ["", "CODAindex.txt", "CODAchain*.txt", "*"])
def test_real_jags_files(reference, name):
    draws = read_chains(reference / "coda" / name)
    assert draws["alpha"].shape == (2, 5000)
    np.testing.assert_allclose(draws.mean().to_dataarray(), [0.442058, 3.105892], atol=1e-6)


def coda(chain, sep="  "):
    return "".join(f"{i}{sep}{chain}.{v}{i}\n" for v in (1, 2, 3) for i in (5, 6, 7))


INDEX = "a 1 3\nb[1,1] 4 6\nb[1,2] 7 9\n"


@pytest.mark.parametrize(
    ("index", "chain", "sep"),
    [
        ("CODAindex.txt", "CODAchain{}.txt", "  "),
        ("codaIndex.txt", "coda{}.txt", "\t"),
        ("run_index.txt", "run_chain{}.txt", " "),
        ("jags.ind", "jags{}.out", " "),
    ],
)
def test_coda_with_gaps_in_its_numbering(tmp_path, index, chain, sep):
    write(tmp_path, {chain.format(i): coda(i, sep) for i in (1, 3, 12)})
    write(tmp_path, {index: INDEX.replace(" ", sep), "other_chain2.txt": coda(9)})
    for path in (tmp_path, tmp_path / index):
        assert read_chains(path)["b"][:, 0, 0, 1].values.tolist() == [1.35, 3.35, 12.35]
    assert read_chains(tmp_path / chain.format(3))["a"].values.tolist() == [[3.15, 3.16, 3.17]]


def test_coda_under_any_names_if_given_together(tmp_path):
    write(tmp_path, {"names.txt": INDEX, "first.txt": coda(1)})
    assert read_chains([tmp_path / "first.txt", tmp_path / "names.txt"])["a"].shape == (1, 3)


def test_a_table_is_not_taken_for_a_coda_index(tmp_path):
    write(tmp_path, {"price_index.txt": "a b\n0.5 1.5\n2.5 3.5\n"})
    assert read_chains(tmp_path)["b"].values.tolist() == [[1.5, 3.5]]


def test_coda_that_does_not_fit_its_index(tmp_path):
    lines = coda(1).splitlines(keepends=True)
    write(tmp_path, {"CODAindex.txt": INDEX, "CODAchain1.txt": "".join(lines[:-1])})
    with pytest.warns(MonteCarloWarning, match="cut short. Only the 2 iterations"):
        assert read_chains(tmp_path)["a"].values.tolist() == [[1.15, 1.16]]
    for kept, cause in [
        (lines[:5], r"cut short before 'b\[1,2\]'"),
        (lines[1:], "line 3: the iterations of 'a' start again"),
        (lines * 2, "another run"),
    ]:
        write(tmp_path, {"CODAchain1.txt": "".join(kept)})
        with pytest.raises(InputError, match=cause):
            read_chains(tmp_path)


def test_coda_variables_monitored_from_different_iterations_are_aligned(tmp_path):
    chain = "1 0.1\n2 0.2\n3 0.3\n2 1.2\n3 1.3\n"
    write(tmp_path, {"CODAindex.txt": "a 1 3\nb 4 5\n", "CODAchain1.txt": chain})
    with pytest.warns(MonteCarloWarning, match="different iterations"):
        draws = read_chains(tmp_path)
    assert draws.to_dataarray().values.tolist() == [[[0.2, 0.3]], [[1.2, 1.3]]]


def tree(size=6):
    values = np.random.default_rng(size).normal(size=(2, size, 2))
    lead = ("chain", "draw")
    posterior = xr.Dataset({"a": ((*lead, "school"), values)}, {"school": [10, 20]})
    stats = xr.Dataset({"lp": (lead, values[..., 0]), "diverging": (lead, values[..., 0] > 9)})
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})


def save(tree, path, **options):
    if path.suffix == ".nc":
        tree.to_netcdf(path, engine="h5netcdf")
    else:
        encoding = {"/posterior": {"a": {"chunks": (1, 3, 2)}}}
        tree.to_zarr(path, consolidated=False, encoding=encoding, **options)
    return path


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_arviz_layout_opens_lazily(tmp_path, name):
    with read_chains(save(tree(), tmp_path / name)) as draws:
        assert not draws["a"].variable._in_memory
        assert sorted(draws.attrs["sample_stats"].split()) == ["diverging", "lp"]
        xr.testing.assert_equal(draws["a"], tree()["posterior"].to_dataset()["a"])


def test_a_file_written_by_arviz(tmp_path):
    arviz = pytest.importorskip("arviz")
    data = arviz.from_datatree(tree()) if hasattr(arviz, "from_datatree") else tree()
    data.to_netcdf(str(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(read_chains(tmp_path)["a"], tree()["posterior"]["a"])


def test_several_files_join_their_chains(tmp_path):
    draws = read_chains([save(tree(6), tmp_path / "a.nc"), save(tree(4), tmp_path / "b.nc")])
    assert draws["chain_length"].values.tolist() == [6, 6, 4, 4]
    assert "lp" in draws.attrs["sample_stats"]
    np.testing.assert_array_equal(draws["a"][2:, :4], tree(4)["posterior"]["a"])
    assert draws["a"][2:, 4:].isnull().all()


@pytest.mark.parametrize(("version", "chunk"), [(2, "1.0.0"), (3, "c/1/0/0")])
def test_a_lost_zarr_chunk_is_refused(tmp_path, version, chunk):
    path = save(tree(), tmp_path / "fit.zarr", zarr_format=version)
    (path / "posterior/a" / chunk).unlink()
    with pytest.raises(InputError, match="lacks 1 of 4 chunks of 'a'"):
        read_chains(path)


def test_a_zarr_array_that_needs_pickle_is_not_opened(tmp_path):
    path = save(tree(), tmp_path / "fit.zarr", zarr_format=2)
    file = path / "posterior/a/.zarray"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="pickled"):
        read_chains(path)


def test_netcdf_that_is_damaged_or_has_no_posterior(tmp_path):
    path = save(tree(), tmp_path / "fit.nc")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="cut short"):
        read_chains(path)
    prior = xr.DataTree.from_dict({"prior": tree()["posterior"].to_dataset()})
    with pytest.raises(InputError, match="its groups: prior"):
        read_chains(save(prior, tmp_path / "prior.nc"))
