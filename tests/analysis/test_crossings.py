"""Every analysis on every kind of result: the method's own answer, or a refusal in words."""

import functools
import warnings

import numpy as np
import pytest
from scipy import special, stats

import mcdist
from mcdist import methods, plot

pytestmark = pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")


def outputs(z, a=1.0):
    """x has mean a and median a, and its control c has mean 0."""
    return {"x": a + z, "c": z + np.sin(3 * z)}


def iid(**options):
    return mcdist.IID(lambda rng, n, a=1.0: outputs(rng.normal(size=n), a), **options)


def chains(**options):
    def step(rng, z):
        return 0.6 * z + 0.8 * rng.normal()

    return mcdist.Chains(step, 0.0, chains=2, warmup=20, observe=outputs, **options)


def cube(u, a=1.0):
    return outputs(special.ndtri(u[:, 0]), a)


def importance(**options):
    return methods.importance(outputs, stats.norm.logpdf, stats.norm(1, 1.5), **options)


def smc():
    def step(rng, z, t):  # from N(1, 1) to N(0, 1)
        return z, 0.5 - z

    def init(rng, n):
        return rng.normal(1, 1, n)

    return methods.smc(init, step, 1, particles=200, observe=outputs, times="last", keep=True)


def broken(rng, n):
    raise ValueError("broken on purpose")


SWEEP = {"sweep": {"a": [1.0, 2.0]}}
RUNS = {
    "iid": (iid(), 1000, {}),
    "iid kept": (iid(keep=True), 1000, {}),
    "iid swept": (iid(keep=True), 1000, SWEEP),
    "chains": (chains(), 640, {}),
    "chains streamed": (chains(keep=False), 640, {}),
    "sobol": (methods.sobol(cube, 1, points=16, keep=True), 1024, {}),
    "stratified": (methods.stratified(cube, 1, 8), 1024, SWEEP),
    "importance": (importance(keep=True), 1000, {}),
    "self-normalised swept": (importance(keep=True, normalized=False), 1000, SWEEP),
    "smc": (smc(), 30, {}),
    "bootstrap": (methods.bootstrap(np.mean, np.linspace(0, 2, 30)), 500, {}),
    "anneal": (methods.anneal(lambda x: (x - 1) ** 2, bounds=(-5, 5), steps=50), 20, {}),
    "empty": (mcdist.IID(broken, keep=True), 10, {"on_error": "record"}),
}
WEIGHTED = ["importance", "self-normalised swept", "smc"]
PLAIN = [name for name in RUNS if name not in (*WEIGHTED, "bootstrap", "anneal", "empty")]

UNWEIGHTED = [
    mcdist.batch_means,
    mcdist.mcse,
    functools.partial(mcdist.mcse, method="ess"),
    mcdist.ess,
    mcdist.rhat,
    mcdist.autocorr,
    mcdist.autocorr_time,
    mcdist.burn_in,
    functools.partial(mcdist.thinning, cost=1),
    mcdist.missing_mass,
    functools.partial(mcdist.delta, fn=lambda x: 2 * x),
    functools.partial(mcdist.control_variates, var_names="x", controls={"c": 0}),
    *(
        functools.partial(picture, max_panels=1)
        for picture in (plot.trace, plot.rank, plot.autocorr, plot.running, plot.batch_means)
    ),
]
OTHERS = [
    functools.partial(mcdist.ecdf, var_names="x", at=1),
    functools.partial(mcdist.density, var_names="x", at=[1]),
    mcdist.quantile,
    mcdist.difference,
    mcdist.derivative,
    mcdist.weight_stats,
    mcdist.curves,
    mcdist.optima,
    lambda result: mcdist.compare(result, result),
]
# Whether each analysis, in the order above, answers (y) or refuses (-) each of the runs.
#                 iid
#                 | iid kept
#                 | | iid swept
#                 | | | chains
#                 | | | | chains streamed
#                 | | | | | sobol
#                 | | | | | | stratified
#                 | | | | | | | importance
#                 | | | | | | | | self-normalised swept
#                 | | | | | | | | | smc
#                 | | | | | | | | | | bootstrap
#                 | | | | | | | | | | | anneal
#                 | | | | | | | | | | | | empty
ANSWERS = """\
batch_means       - y y y y y - - - - - - -
mcse              y y y y y y y - - - - - -
mcse_by_ess       - y y y - y - - - - y y -
ess               - y y y y y - - - - y y -
rhat              - y y y y y - - - - y y -
autocorr          - y y y - y - - - - y y -
autocorr_time     - y y y y y - - - - y y -
burn_in           - - - y y - - - - - - - -
thinning          - - - y y - - - - - - - -
missing_mass      - y - y - y - - - - y y -
delta             y y y y y y y - - - - - -
control_variates  y y y y y y y - - - - - -
plot.trace        y y y y y y y - - - y y -
plot.rank         y y y y y y y - - - y y -
plot.autocorr     y y y y y y y - - - y y -
plot.running      y y y y y y y - - - - - -
plot.batch_means  y y y y y y y - - - - - -
ecdf              - y y y - - - y y - y - -
density           - y y y - - - y y - y - -
quantile          - y y y - - - y y - y - -
difference        - - y - - - y - y - - - -
derivative        - - y - - - y - y - - - -
weight_stats      - - - - - - - y y - - - -
curves            - - - - - - - - - y - - -
optima            - - - - - - - - - - - y -
compare           y y y y y y y y y y y y -
"""


@functools.cache
def result_of(name):
    job, n, options = RUNS[name]
    return mcdist.run(job, n, seed=1, workers=1, **options)


@pytest.mark.parametrize("name", RUNS)
def test_each_analysis_answers_or_refuses_in_words(name):
    result = result_of(name)
    assert result.check().verdict in repr(result) or name == "empty"
    rows, column = [row.split() for row in ANSWERS.splitlines()], 1 + list(RUNS).index(name)
    found = {}
    for row, analysis in zip(rows, (*UNWEIGHTED, *OTHERS), strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            try:
                assert analysis(result) is not None
                found[row[0]] = "y"
            except mcdist.InputError as error:
                assert str(error).endswith("."), analysis
                found[row[0]] = "-"
    assert found == {row[0]: row[column] for row in rows}


@pytest.mark.parametrize("name", WEIGHTED)
def test_weighted_draws_are_never_counted_alike(name):
    result = result_of(name)
    row = result.summary("x").iloc[0]
    assert abs(row["mean"] - 1) < 4 * row["mcse"]
    for analysis in UNWEIGHTED:
        with pytest.raises(mcdist.InputError):
            analysis(result)
    if name != "smc":
        median = mcdist.quantile(result, 0.5, "x").iloc[0]
        assert abs(median["value"] - 1) < 4 * median["mcse"]


@pytest.mark.parametrize("name", PLAIN)
def test_the_analyses_of_a_plain_mean_agree_with_its_summary(name):
    result = result_of(name)
    row = result.summary("x").iloc[0]
    assert abs(row["mean"] - 1) < 4 * row["mcse"]
    assert mcdist.mcse(result)["x"].values.flat[0] == pytest.approx(row["mcse"])
    doubled = mcdist.delta(result, lambda x: 2 * x).iloc[0]
    assert doubled["mcse"] == pytest.approx(2 * row["mcse"], rel=0.2)
    curve = plot.running(result, "x", max_panels=1).axes[0].lines[0].get_ydata()
    assert curve[-1] == pytest.approx(row["mean"])


def test_streamed_scalars_have_their_diagnostics():
    result = result_of("chains streamed")
    row = result.summary().loc["x"]
    assert float(mcdist.rhat(result)["x"]) == row["rhat"]
    assert float(mcdist.ess(result)["x"]) == row["ess_bulk"]


def test_a_scipy_density_is_not_handed_the_params_of_f():
    job = methods.importance(lambda z, scale: scale * z**2, stats.norm.logpdf, stats.norm(0, 2))
    row = mcdist.run(job, 4000, seed=1, params={"scale": 3.0}, workers=1).summary().iloc[0]
    assert abs(row["mean"] - 3) < 4 * row["mcse"]


@pytest.mark.parametrize(("atol", "n"), [(0.05, 1000), (1e-6, 4000)])
def test_a_power_of_one_stops_a_sweep_only_once_its_interval_is_narrow(atol, n):
    job = mcdist.IID(lambda rng, n, power: rng.random(n) < power, batch_size=500)
    until = mcdist.Precision(atol=atol)
    sweep = {"power": [0.5, 1.0] if atol > 0.01 else [1.0]}
    assert mcdist.run(job, 4000, seed=1, sweep=sweep, until=until, workers=1).n == n


def test_bounds_in_another_method_s_form_are_not_read_as_another_box():
    pairs, ends = [(0, 1), (2, 3)], ([0, 2], [1, 3])
    with pytest.raises(mcdist.InputError, match="a pair for each axis"):
        methods.sobol(cube, 2, bounds=ends)
    with pytest.raises(mcdist.InputError, match="a pair for each axis"):
        methods.anneal(np.sum, bounds=pairs)
    with pytest.raises(mcdist.InputError, match="a pair for each axis"):
        methods.Family(stats.norm, [0.5, 2.5], bounds=pairs)
    job = methods.anneal(np.sum, bounds=tuple(zip(*pairs, strict=True)), steps=300)
    best = mcdist.optima(mcdist.run(job, 2, seed=1, workers=1))["x"][0]
    np.testing.assert_allclose(best, [0, 2], atol=0.05)
