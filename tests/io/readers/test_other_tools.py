"""Files in the layouts of other samplers, written here from draws whose answers are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from known_chains import ar1

import mcdist
from mcdist import InputError, MonteCarloWarning, read_chains
from mcdist.cli import main

pytestmark = pytest.mark.filterwarnings("error::mcdist.MonteCarloWarning")

RNG = np.random.default_rng(1)
X = RNG.normal(size=(3, 400))
COUNTS = 1 + (3 * X**2).astype(int)


@pytest.fixture
def table(tmp_path):
    def read(columns):
        pd.DataFrame(columns).to_csv(tmp_path / "fit.csv", index=False)
        return read_chains(tmp_path / "fit.csv")

    return read


@pytest.mark.parametrize(
    ("file", "names", "row"),
    [
        ("run_{}.txt", "run", "  {:.7E}  {:.7E}  {:.17E}  1.0\n"),  # CosmoMC
        ("2026-01-05_400__{}.txt", "2026-01-05_400_", "{}  {:.4f}\t{:.17e}\t1.0\t\n"),
        ("run.{}.txt", None, "{:8.1f} {:12.6f} {:.17g} 1.0\n"),  # Cobaya
    ],
)
def test_whole_weights_are_repeats(tmp_path, file, names, row):
    header = "" if names else "#  weight  minuslogpost  a  b\n"
    if names:
        (tmp_path / f"{names}.paramnames").write_text("a \t \\alpha_{\\rm s}\nb* \t b h^2\n")
    for chain, (x, counts) in enumerate(zip(X, COUNTS, strict=True), 1):
        rows = map(row.format, counts, x**2, x)
        (tmp_path / file.format(chain)).write_text(header + "".join(rows))
    draws = read_chains(tmp_path)
    expected = mcdist.summary({"a": list(map(np.repeat, X, COUNTS))})
    found = mcdist.summary(draws)
    assert list(found.index) == ["a", "b"]
    pd.testing.assert_frame_equal(found.loc[["a"]], expected)
    assert draws["weight"].max() == 1


def test_names_of_another_run_are_refused(tmp_path):
    (tmp_path / "run.paramnames").write_text("a\nb\nc\n")
    np.savetxt(tmp_path / "run_1.txt", np.column_stack([COUNTS[0], X[1], X[0]]))
    with pytest.raises(InputError, match="names 3 parameters"):
        read_chains(tmp_path / "run_1.txt")
    (tmp_path / "run.paramnames").unlink()
    with pytest.warns(MonteCarloWarning, match="holds weights.*paramnames"):
        read_chains(tmp_path / "run_1.txt")


def tilted(seed, correlation=0.0, n=4000):
    """N(0, 1) weighted towards N(0.5, 1)."""
    noise = np.random.default_rng(seed).normal(size=n)
    x = ar1(seed, correlation, 1, n)[0] if correlation else noise
    return x, 0.5 * x


@pytest.mark.parametrize(
    "columns",
    [
        lambda x, logs: {"weight": 7 * np.exp(logs), "minuslogpost": x**2, "a": x},
        lambda x, logs: {"a": x, "weights": np.exp(logs) / np.exp(logs).sum()},
        lambda x, logs: {"a": x, "w": np.exp(logs) / np.exp(logs).sum()},
        lambda x, logs: {"a": x, "logwt": logs - 900, "logvol": -np.arange(len(x))},
        lambda x, logs: {"a": x, "lp__": -(x**2), ".log_weight": logs},
    ],
)
def test_other_weights_make_a_weighted_sample(table, columns):
    x, logs = tilted(1)
    draws, mean = table(columns(x, logs)), np.average(x, weights=np.exp(logs))
    for part in (draws, draws[["a"]], draws["a"], draws.isel(chain=0)):
        assert mcdist.summary(part)["mean"].to_dict() == pytest.approx({"a": mean})
    report = mcdist.check(draws)
    assert report.ok and [finding.code for finding in report.findings] == ["weighted"]
    given = {"x": {"a": x}, "log_weights": logs}
    pd.testing.assert_frame_equal(mcdist.quantile(draws), mcdist.quantile(**given))
    assert mcdist.ecdf(draws, at=0.5).cdf.item() == pytest.approx(0.5, abs=0.04)
    np.testing.assert_allclose(mcdist.density(draws).density, mcdist.density(**given).density, 1e-5)
    for diagnostic in (mcdist.rhat, mcdist.ess, mcdist.burn_in, mcdist.batch_means):
        with pytest.raises(InputError, match="weighted sample"):
            diagnostic(draws)


def test_the_commands_use_the_weights(table, tmp_path, capsys):
    x, logs = tilted(1)
    table({"a": x, ".log_weight": logs})
    for command in (["summary"], ["check"], ["report", "-o", str(tmp_path / "a.html")]):
        with pytest.raises(SystemExit, match="0"):
            main([*command, str(tmp_path / "fit.csv")])
    out, err = capsys.readouterr()
    assert f"{np.average(x, weights=np.exp(logs)):.3f}" in out and "weighted sample" in err


def nested(seed, live=200):
    """Exact nested sampling of a standard normal likelihood in the disc of radius 6."""
    rng = np.random.default_rng(seed)
    steps = np.arange(1, 12 * live)
    square = 36 * np.exp(-np.cumsum(rng.exponential(1 / live, len(steps))))
    x = np.sqrt(square) * np.cos(rng.uniform(0, 2 * np.pi, len(steps)))
    weight = np.exp(-square / 2 - steps / live)
    return {"weight": weight / weight.sum(), "logl": -square / 2, "x": x, "square": square}


def reweighted(seed):
    x, logs = tilted(seed, 0.8, 2000)
    return {".log_weight": logs, "x": x}


@pytest.mark.parametrize(
    ("make", "truth"), [(nested, [0, 2, 0, np.log(4)]), (reweighted, [0.5, 0.5])]
)
def test_the_errors_of_weighted_samples_match_their_spread(tmp_path, make, truth):
    scores = []
    for seed in range(60):
        np.savez(tmp_path / "run.npz", **make(seed))
        draws = read_chains(tmp_path / "run.npz")
        means, medians = mcdist.summary(draws), mcdist.quantile(draws, 0.5)
        found, errors = np.r_[means["mean"], medians["value"]], np.r_[means.mcse, medians.mcse]
        scores.append((found - truth) / errors)
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1, abs=3 / np.sqrt(120))


def test_weighted_samples_can_fail_the_check(table):
    x, logs = tilted(1)
    assert "heavy_tails" in str(mcdist.check(table({"a": x, ".log_weight": 8 * logs})))
    chain = np.arange(len(x)) // 1000
    apart = table({"chain": chain, "a": x + (chain == 2), ".log_weight": logs})
    assert "chains_disagree" in str(mcdist.check(apart))
    with pytest.raises(InputError, match="draw 1 is -1"):
        table({"multiplicity": [-1, 2, 3], "a": [0.5, 0.1, 0.2]})


def test_a_parameter_called_weight_stays_one(table):
    kilos = 70 + X[0]
    with pytest.warns(MonteCarloWarning, match="read as a parameter.*sample_weight"):
        draws = table({"weight": kilos, "loglike": X[1], "height": X[2]})
    assert mcdist.summary(draws).loc["weight", "mean"] == pytest.approx(kilos.mean())
    stan = table({"lp__": X[1], "weight": kilos, "log_weight": np.log(kilos)})
    assert list(mcdist.summary(stan).index) == ["weight", "log_weight"]
    star = table({"weight": COUNTS[0], "minuslogpost": X[0], "logL": X[1], "logw": X[2]})
    assert list(mcdist.summary(star).index) == ["logL", "logw"]


@pytest.mark.parametrize(
    "form",
    ["chain{c}.{v}", "chain:{c}.{v}", "chain.{c}.{v}", "{c}.{v}", "X{c}.{v}", "{v}_chain{c}"],
)
def test_chains_side_by_side(table, form):
    parts = {"mu": X, "b[1]": 2 * X, "b[2]": 3 * X}
    columns = {form.format(c=c + 1, v=v): x[c] for v, x in parts.items() for c in range(3)}
    draws = table(columns)
    np.testing.assert_array_equal(draws["mu"], X)
    np.testing.assert_array_equal(draws["b"][..., 1], 3 * X)
    if form.endswith(".{v}"):
        with pytest.raises(InputError, match="side by side.*'odd'"):
            table(columns | {"odd": X[0]})


@pytest.mark.parametrize("form", ["chain_{}", "length_chain{}", "chain{}_length"])
def test_variables_may_be_named_after_chains(table, form):
    columns = {form.format(1): X[0], form.format(2): X[1], "temp": X[2]}
    with pytest.warns(MonteCarloWarning, match="'temp'. So each column was read as a variable"):
        draws = table(columns)
    assert list(draws) == list(columns)
    np.testing.assert_array_equal(draws.to_dataarray()[:, 0], X)


def test_another_programs_plan_does_not_make_a_folder_a_store(tmp_path):
    (tmp_path / "plan.json").write_text('{"steps": 400}')
    pd.DataFrame({"mu": X[0]}).to_csv(tmp_path / "fit.csv", index=False)
    np.testing.assert_array_equal(read_chains(tmp_path)["mu"], X[:1])


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("name", ["Replicate_ID", "run", "walker_id"])
def test_chains_under_another_name(table, name, order):
    labels = np.indices(X.shape)[0].ravel(order)
    draws = table({"Iteration": np.arange(X.size), name: labels, "TL": X.ravel(order)})
    np.testing.assert_array_equal(draws["TL"], X)


def test_a_parameter_called_run_stays_one(table):
    assert list(table({"run": COUNTS[0], "a": X[0]})) == ["run", "a"]


@pytest.mark.parametrize("flag", ["numerical_error", "diverging", "is_divergent"])
def test_a_samplers_columns_are_its_own(table, flag):
    chain = np.indices(X.shape)[0].ravel()
    columns = {"chain": chain, "mu": X.ravel(), "step_size": 0.5 + chain, flag: 0 * chain}
    for draws in (table(columns), pd.DataFrame(columns)):
        report = mcdist.check(draws)
        assert report.ok and list(report.table.index) == ["mu"]
    draws = table(columns | {flag: X.ravel() > 2})
    assert "diverging" in draws.attrs["sample_stats"].split()
    assert [finding.code for finding in mcdist.check(draws).problems] == ["divergences"]


def test_a_models_energy_is_not_the_samplers(table):
    assert not table({"potential_energy": X[0], "energy": X[1], "step_size": X[2]}).attrs


def test_emcee(tmp_path):
    emcee = pytest.importorskip("emcee")
    backend = emcee.backends.HDFBackend(tmp_path / "run.h5")
    sampler = emcee.EnsembleSampler(6, 2, lambda x: -x @ x / 2, backend=backend)
    sampler.run_mcmc(X[:2, :6].T, 5)
    backend.grow(20, None)  # as a run that was killed leaves it
    with pytest.warns(MonteCarloWarning, match="not independent chains"):
        draws = read_chains(tmp_path / "run.h5")
    np.testing.assert_array_equal(draws["x"], sampler.get_chain().swapaxes(0, 1))
    assert draws.attrs["sample_stats"] == "lp"


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", X)
    np.testing.assert_array_equal(read_chains(tmp_path / "a.npy")["x"], X)
    np.savez(tmp_path / "b.npz", mu=X, b=np.stack([X, -X], axis=-1))
    np.testing.assert_array_equal(read_chains(tmp_path / "b.npz")["b"][..., 1], -X)
    np.savez(tmp_path / "dynesty.npz", samples=X.T, logwt=X[0] / 9, logz=X[1])
    means = mcdist.summary(read_chains(tmp_path / "dynesty.npz"))["mean"]
    np.testing.assert_allclose(means, np.average(X, axis=1, weights=np.exp(X[0] / 9)))
    np.save(tmp_path / "tall.npy", X.T)
    with pytest.raises(InputError, match="400 chains of 3 draws"):
        read_chains(tmp_path / "tall.npy")
    for name in ("a.npy", "b.npz"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-99])
        with pytest.raises(InputError, match="cut short"):
            read_chains(tmp_path / name)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "b.npz", x=X, y=np.array([Trap()]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(InputError, match="pickle"):
            read_chains(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    index = pd.MultiIndex.from_product(map(range, X.shape), names=["chain", "draw"])
    pd.DataFrame({"mu": X.ravel()}, index)[::-1].to_parquet(tmp_path / "a.parquet")
    np.testing.assert_array_equal(read_chains(tmp_path / "a.parquet")["mu"], X)


def test_no_name_can_steer_a_terminal(table):
    name = "a\x1b[2Jb"
    draws = table({name: X[0], "b[\x9bc]": X[1]})
    job = mcdist.IID(lambda rng, s: str(rng.choice([name, "b"])), vectorized=False)
    result = mcdist.run(job, 40, seed=1, workers=1, sweep={"s": ["a", name]})
    shown = [draws, result, result.summary(), mcdist.quantile({name: X}), mcdist.rhat({name: X})]
    for text in map(str, shown):
        assert "\\x1b" in text and "\x1b" not in text and "\x9b" not in text


def test_a_name_that_a_model_may_have_is_never_weights_in_silence(table):
    for name, values in (("logwt", X[0]), ("multiplicity", COUNTS[0])):
        with pytest.warns(MonteCarloWarning, match=f"'{name}' was read as the rows' .*weights"):
            assert name not in mcdist.summary(table({"a": X[1], name: values})).index
        assert name in mcdist.summary(table({"lp__": X[2], "a": X[1], name: values})).index


def test_a_weighted_sample_is_not_sure_of_an_event_that_it_hardly_met(table):
    x, logs = tilted(1)
    events = {"never": x > 9, "twice": x > np.sort(x)[-3], "often": x > 0.5}
    report = mcdist.check(table({".log_weight": logs} | {k: 1 * v for k, v in events.items()}))
    found = {(finding.code, finding.variable) for finding in report.problems}
    assert {("no_hits", "never"), ("few_hits", "twice")} <= found
    assert "often" not in dict(map(reversed, found))
    low, high = report.table["ci_low"], report.table["ci_high"]
    assert low["never"] == 0 and high["never"] > 2.9 / len(x)
    assert low["twice"] >= 0 and low["often"] < 0.5 < high["often"]
