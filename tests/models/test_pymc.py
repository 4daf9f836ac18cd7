"""`from_pymc` on one conjugate model, since each model takes seconds to compile."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcdist
from mcdist.kernels import Cycle, ModeJump
from mcdist.methods import find_modes
from mcdist.models import from_pymc

pm = pytest.importorskip("pymc")

COUNTS, DAYS = np.array([3, 50]), pd.date_range("2020-01-01", periods=2)


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"day": DAYS}) as model:
        rate = pm.Gamma("rate", pm.Data("shape", 2.0), 1, dims="day")
        pm.Deterministic("busy", rate > 2, dims="day")
        day, counts = pm.Data("which", [0, 1], dims="row"), pm.Data("counts", COUNTS, dims="row")
        pm.Poisson("y", rate[day], observed=counts, dims="row")
    return model


@pytest.fixture(scope="module")
def job(model):
    return from_pymc(model, chains=2, warmup=200)


@pytest.fixture(scope="module")
def result(job):
    return mcdist.run(job, 1000, seed=1, workers=1)


def test_it_records_the_models_own_variables(result, close_to):
    exact = stats.gamma(2 + COUNTS, scale=0.5)
    close_to(result.draws["rate"], exact.mean())
    close_to(result.draws["busy"][..., 0], exact.sf(2)[0])
    assert result.draws["busy"].dtype == bool
    assert result.draws["rate"].dims == ("chain", "draw", "day")
    assert result.check(var_names="rate").ok


def test_other_data_need_no_compiling(model, result, close_to, monkeypatch):
    monkeypatch.setattr("mcdist.models.pymc_density.Routine", None)
    options = {"params": {"which": [0, 0, 1], "counts": [1, 2, 9]}, "sweep": {"shape": [1, 6]}}
    draws = mcdist.run(from_pymc(model, chains=2), 500, seed=1, workers=1, **options).draws
    close_to(draws["rate"], [[4 / 3, 5], [3, 7.5]])


def test_one_digest_and_changed_data_are_refused(model, job, one_digest):
    store = one_digest(job)
    pm.set_data({"counts": COUNTS + 1}, model)
    changed = from_pymc(model, chains=2, warmup=200)
    pm.set_data({"counts": COUNTS}, model)
    with pytest.raises(mcdist.errors.StoreError, match="data 'y' has changed"):
        mcdist.run(changed, 200, seed=1, workers=1, store=store)


def test_predictions_use_the_posterior_even_from_a_file(model, result, tmp_path):
    az = pytest.importorskip("arviz")
    result.save(tmp_path / "r.nc")
    tree = mcdist.load(tmp_path / "r.nc").to_datatree().isel(draw=slice(50), missing_dims="ignore")
    assert tree["observed_data"]["y"].values.tolist() == COUNTS.tolist()
    data = az.from_datatree(tree) if az.__version__ < "1" else tree
    quick = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    predicted = pm.sample_posterior_predictive(data, model, random_seed=1, **quick)
    # The prior's mean is 2, and the posterior's is 26 with a predictive sd of 6.2.
    assert abs(float(predicted["posterior_predictive"]["y"][..., 1].mean()) - 26) < 4


def test_the_density_is_the_models(job):
    density, points = job._density({}), np.array([[0.5, 3.0], [-1.0, 2.0]])
    rate = density.constrain(points)["rate"]
    np.testing.assert_allclose(rate, np.exp(points))
    exact = stats.gamma(2).logpdf(rate) + stats.poisson(rate).logpmf(COUNTS) + points
    np.testing.assert_allclose(density.logp(points), exact.sum(axis=1))
    np.testing.assert_allclose(density.logp_and_grad(points[0])[1], 2 + COUNTS - 2 * rate[0])


def test_a_search_finds_the_one_mode_and_the_evidence(job, result):
    def init(rng):  # three in four of these are outside the support
        return {"rate": rng.normal(0, 30, 2)}

    search = mcdist.run(find_modes(job, init), 6, seed=1, workers=1)
    # On the scale of its log, a gamma variable has its peak at its mean.
    peak = mcdist.optima(search)["rate"]
    assert peak.dims == ("optimum", "day")
    np.testing.assert_allclose(peak, [(2 + COUNTS) / 2], rtol=1e-3)
    found = mcdist.missing_mass(result, job, search=search)
    assert found["trusted"] and found["missing"] < 1e-3
    evidence = stats.nbinom(2, 0.5).logpmf(COUNTS).sum()
    assert abs(found["log_mass"] - evidence) < 4 * found["log_mass_se"] < 0.1
    with pytest.raises(mcdist.InputError, match="not as a model's job"):
        ModeJump(print, found)


def test_a_search_with_bad_starts_is_refused(job):
    for init, words in [
        (lambda: None, "init"),
        (lambda rng: np.ones(2), "must return a dict"),
        (lambda rng: {"rate": np.ones(4)}, "its own shape"),
        (lambda rng: {"rate": -np.ones(2)}, "not finite at any"),
    ]:
        with pytest.raises(mcdist.InputError, match=words):
            mcdist.run(find_modes(job, init), 2, workers=1)


def test_it_takes_no_further_kernels(job):
    with pytest.raises(mcdist.InputError, match="ModeJump cannot join"):
        ModeJump(job, None)
    with pytest.raises(mcdist.InputError, match="A job is not a kernel"):
        Cycle([job])


def test_the_example_matches_quadrature(tmp_path, monkeypatch, close_to):
    """It runs in this process, where the loop is compiled already."""
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="^0$"):
        runpy.run_path(str(Path(__file__).parents[2] / "examples/pymc_queue.py"), None, "__main__")
    result, tau = mcdist.load("schools"), np.linspace(0, 200, 20_001)
    y, sigma = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    w = 1 / np.add.outer(tau**2, sigma**2)
    precision = w.sum(axis=1) + 1 / 25
    mu = w @ y / precision
    weight = np.exp((mu**2 * precision - w @ y**2) / 2) * np.sqrt(w.prod(axis=1) / precision)
    weight *= stats.halfcauchy(scale=5).pdf(tau)
    close_to(result.draws["mu"], np.average(mu, weights=weight))
    close_to(result.draws["tau"], np.average(tau, weights=weight))
    assert result.n < 20_000


@pytest.fixture
def uncompiled(monkeypatch):
    monkeypatch.setattr("mcdist.models.routines._compiled", lambda *_: 1 / 0)
    monkeypatch.setattr("mcdist.models.routines._default_is_c", lambda: False)
    with pytest.warns(mcdist.MonteCarloWarning, match="called from Python"):
        yield


def test_it_is_called_from_python_if_numba_fails(uncompiled, close_to):
    with pm.Model():
        pm.Exponential("x", 1)
        job = from_pymc(chains=1, warmup=50)
    close_to(mcdist.run(job, 150, seed=1, workers=1).draws["x"], 1)


@pytest.mark.parametrize("change", [{"scale": 2.0}, {"family": pm.Laplace}, {"power": 2}])
def test_a_changed_model_is_refused(uncompiled, change, tmp_path):
    def run(n, family=pm.Logistic, scale=1.0, power=0):
        with pm.Model():
            pm.Potential("pull", -(family("x", 0, scale) ** power))
            mcdist.run(from_pymc(chains=1, warmup=0, max_depth=1), n, workers=1, store=tmp_path)

    run(2)
    run(3)
    with pytest.raises(mcdist.errors.StoreError):
        run(100, **change)


def test_transforms_may_depend_on_other_variables(uncompiled):
    with pm.Model():
        pm.Uniform("u", 0, pm.Exponential("top", 1))
        pm.Normal("o", shape=2, transform=pm.distributions.transforms.ordered)
        pm.Potential("tilt", 3 * pm.math.log(pm.Dirichlet("p", np.ones(2))[0]))
        density = from_pymc()._density({})
    points = np.array([density.start(np.random.default_rng(seed)) for seed in range(3)])
    found = density.constrain(points)
    np.testing.assert_allclose(density.unconstrain(found), points)
    top, share, o, p = found["top"], found["u"] / found["top"], found["o"], found["p"]
    jacobian = top * top * share * (1 - share) * (o[:, 1] - o[:, 0]) * p.prod(axis=1)
    exact = np.exp(-top - (o**2).sum(axis=1) / 2) / top * p[:, 0] ** 3
    assert np.ptp(density.logp(points) - np.log(exact * jacobian)) < 1e-9


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"count": COUNTS}, "no pm.Data called 'count'"),
        ({"counts": [0.5, 1]}, "would change the values"),
        ({"counts": 3}, "1 axes"),
        ({"which": [0, 2]}, "cannot be evaluated"),
        ({"counts": [-1, 1]}, "No start with a finite log density"),
    ],
)
def test_bad_data_are_named(job, params, words):
    with pytest.raises(mcdist.InputError, match=words):
        mcdist.run(job, 10, workers=1, params=params)


def test_pytensors_lack_of_blas_is_no_warning_of_the_job(monkeypatch):
    def compiled(*arguments, real=pm.compile, **options):
        warnings.warn("PyTensor could not link to a BLAS installation.", stacklevel=1)
        return real(*arguments, **options)

    monkeypatch.setattr(pm, "compile", compiled)
    with pm.Model(), warnings.catch_warnings(record=True, action="always") as seen:
        pm.Normal("x")
        from_pymc()._density({})
    assert not [warning for warning in seen if "BLAS" in str(warning.message)]


def test_bad_models_are_named(model):
    with pytest.raises(mcdist.InputError, match="takes a pymc.Model"):
        from_pymc(print)
    with pytest.raises(mcdist.InputError, match="'absent'"):
        from_pymc(model, var_names="absent")
    with pm.Model(), pytest.raises(mcdist.InputError, match="discrete ones: 'switch'"):
        pm.Normal("x", pm.Bernoulli("switch", 0.5))
        from_pymc()
