"""`from_numpyro` and `from_jax`, with one compiled model each."""

from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import mcdist
from mcdist.methods import find_modes
from mcdist.models import from_jax, from_numpyro

jax = pytest.importorskip("jax")
numpyro = pytest.importorskip("numpyro")
pytest.importorskip("blackjax")
dist = numpyro.distributions

COUNTS = np.array([3, 50])


def model(counts, shape=2.0):
    with numpyro.plate("day", len(counts)):
        rate = numpyro.sample("rate", dist.Gamma(shape, 1))
        numpyro.deterministic("wait", 1 / rate)
        numpyro.sample("y", dist.Poisson(rate), obs=counts)


def test_a_numpyro_model_is_compiled_once_for_all_its_data(close_to, one_digest, monkeypatch):
    job, params = from_numpyro(model, chains=2, warmup=200), {"counts": COUNTS, "shape": 2.0}
    store = one_digest(job, params=params)
    monkeypatch.setattr("mcdist.models.jax_job.Traced", None)
    monkeypatch.setattr("mcdist.models.jax_sampler._scan", None)
    options = {"seed": 1, "workers": 1}
    result = mcdist.run(
        job, 1000, params={"counts": COUNTS}, sweep={"shape": [3.0, 6.0]}, **options
    )
    shape = np.add.outer([3, 6], COUNTS)
    close_to(result.draws["rate"], shape / 2)
    close_to(result.draws["wait"], 2 / (shape - 1))
    assert result.draws["wait"].dims == ("chain", "draw", "shape", "day")
    assert result.sample_stats["diverging"].dtype == bool
    close_to(result.sample_stats["energy"] + result.sample_stats["lp"], 1)
    with pytest.raises(mcdist.errors.StoreError, match="counts"):
        mcdist.run(job, 200, store=store, params=params | {"counts": COUNTS + 1}, **options)
    density = job._density(params)
    np.testing.assert_allclose(density.unconstrain({"rate": np.exp([[1, 2]])}), [[1, 2]], 1e-6)


class Layer(NamedTuple):
    w: object
    b: object


def logp(position):
    w, b = position["layer"]
    return -0.5 * (((w - 1e9) / 1e-2) ** 2).sum() - 0.5 * (b / 100) ** 2


def test_a_pytree_in_double_precision_with_thinning(close_to):
    def draws(thin, n):
        job = from_jax(logp, lambda rng: {"layer": Layer([1e9, 1e9], rng.normal())}, thin=thin)
        with jax.enable_x64(True):
            return mcdist.run(job, n, seed=1, workers=1).draws

    every = draws(1, 600)
    close_to((every["layer.w"] - 1e9) ** 2, 1e-4)
    close_to(every["layer.b"] ** 2, 1e4)
    np.testing.assert_array_equal(draws(3, 200)["layer.b"], every["layer.b"][:, 2::3])


def test_a_density_too_large_for_single_precision_is_refused():
    job = from_jax(lambda x: -1e8 - x**2 / 2, 0.0, chains=1, warmup=0)
    with pytest.raises(mcdist.InputError, match="jax_enable_x64"):
        mcdist.run(job, 10, workers=1)


def test_changed_captured_data_are_traced_again():
    centre = np.zeros(1)
    job = from_jax(lambda x: -((x - centre) ** 2).sum(), [0.0])
    assert job._density({}).logp_and_grad(np.ones(1))[0] == -1
    centre += 3
    assert job._density({}).logp_and_grad(np.ones(1))[0] == -4


def test_a_model_may_need_the_values_of_its_data():
    def grouped(group):
        numpyro.sample("z", dist.Normal().expand([len(np.unique(group))]))

    sizes = [from_numpyro(grouped)._density({"group": np.array(g)}).size for g in ([0, 0], [0, 1])]
    assert sizes == [1, 2]


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (from_numpyro(lambda: numpyro.sample("k", dist.Poisson(1.0))), "discrete ones: 'k'"),
        (from_numpyro(lambda: None), "no latent sites"),
        (from_numpyro(model), "counts"),
        (from_jax(lambda x: -x, np.zeros(2)), "one number"),
        (from_jax(lambda x: -np.log(x), 1.0), "cannot trace"),
        (from_jax(lambda x: x, "text"), "real numbers"),
        (from_jax(lambda x: jax.numpy.log(x), -1.0), "finite log density"),
    ],
)
def test_bad_models_are_named(job, words):
    with pytest.raises(mcdist.InputError, match=words):
        mcdist.run(job, 10, workers=1)


def test_missing_mass_weighs_modes_by_the_models_density():
    job = from_jax(lambda x: jax.numpy.logaddexp(np.log(9) - (x - 9) ** 2 / 2, -(x**2) / 2), 0.0)
    draws = np.random.default_rng(1).normal([[0], [0], [9], [9]], 1, (4, 1000))
    assert mcdist.missing_mass(draws, job)["weight"].values == pytest.approx([0.9, 0.1], abs=0.01)
    search = mcdist.run(find_modes(job, lambda rng: {"x": rng.normal(5, 5)}), 10, seed=1, workers=1)
    found = mcdist.missing_mass(draws[:2], job, search=search)
    assert float(found["missing"]) == pytest.approx(0.9, abs=0.01)


def test_a_search_needs_a_job_that_records_its_free_variables():
    job = from_jax(lambda p: -(p["a"] ** 2) - p["b"] ** 2, {"a": 0.0, "b": 0.0}, var_names="a")
    values = np.random.default_rng(1).normal(0, 0.5**0.5, (2, 2, 200))
    draws = xr.Dataset({name: (("chain", "draw"), v) for name, v in zip("ab", values, strict=True)})
    with pytest.raises(mcdist.InputError, match="does not record 'b'"):
        mcdist.missing_mass(draws, job, search=mcdist.run(find_modes(job), 2, seed=1, workers=1))


def test_missing_mass_doubts_a_model_whose_own_data_were_not_the_runs():
    def logp(x, precision=0.01):
        return -precision * x**2 / 2

    job = from_jax(logp, 0.0)
    chains = mcdist.Chains(mcdist.kernels.RandomWalk(logp), lambda rng: rng.normal())
    same, other = (
        mcdist.run(chains, 500, seed=1, params={"precision": p}, workers=1) for p in (0.01, 9)
    )
    assert mcdist.missing_mass(same, job)["trusted"]
    with pytest.warns(mcdist.MonteCarloWarning, match="Bind the run's params"):
        assert not mcdist.missing_mass(other, job)["trusted"]
