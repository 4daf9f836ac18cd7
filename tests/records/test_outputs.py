"""Messy outputs: strings, nested dicts, complex numbers, None, units, labels and masks."""

import dataclasses
import enum
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcdist
from mcdist import IID, Chains, methods
from mcdist.records import categories, meanings
from mcdist.records.assembly.shares import _counts


def run(job, n, **options):
    return mcdist.run(job, n, seed=1, **{"workers": 1} | options)


def once(fn, **options):
    return IID(fn, vectorized=False, **options)


def messy(rng):
    u = rng.random()
    kind = "N/A" if u < 0.02 else "lasso" if u < 0.3 else "ridge"
    return {"u": u, "fit": {"kind": kind, "z": complex(u, -u)}, "low": u < 0.3}


@pytest.mark.parametrize(
    ("test", "names"),
    [(stats.ttest_ind, ["statistic", "pvalue", "df"]), (stats.pearsonr, ["statistic", "pvalue"])],
)
def test_scipys_results_give_only_their_public_fields(test, names):
    draws = run(once(lambda rng: test(*rng.normal(size=(2, 9)))), 3).draws
    assert set(names) <= set(draws) <= {*names, "correlation"}
    assert draws["pvalue"][2] == test(*mcdist.stream(1, 2).normal(size=(2, 9))).pvalue


@dataclasses.dataclass
class Pair:
    first: object
    second: object


@pytest.mark.parametrize(
    "make",
    [
        lambda pair: IID(lambda rng, n: pair(rng.random(n), pair(rng.random((n, 2)), np.ones(n)))),
        lambda pair: once(lambda rng: pair(rng.random(), {"in": pair(rng.random(2), "word")})),
        lambda pair: Chains(lambda rng, x: pair(rng.random(), rng.random(2)), lambda rng: 0.0),
    ],
)
def test_a_dataclass_is_taken_as_a_dict_of_its_fields(make):
    as_dict = run(make(lambda first, second: {"first": first, "second": second}), 20)
    assert run(make(Pair), 20).digest == as_dict.digest


def test_a_dataclass_that_stands_for_an_array_is_one():
    class Vector(Pair):
        def __array__(self, dtype=None, copy=None):
            return np.array([self.first, self.second])

    assert run(once(lambda rng: Vector(*rng.random(2))), 3).draws["x"].shape == (3, 2)


def test_strings_are_shares_and_agree_with_a_bool_for_the_same_event():
    result = run(once(messy), 600)
    table, u = result.summary(), result.draws["u"].values
    rows = [f"fit.kind[{kind}]" for kind in ("N/A", "lasso", "ridge")]
    assert list(table.index) == ["u", *rows, "fit.z.real", "fit.z.imag", "low"]
    shares = [np.mean(u < 0.02), np.mean((u >= 0.02) & (u < 0.3)), np.mean(u >= 0.3)]
    assert table.loc[rows, "mean"].tolist() == pytest.approx(shares)
    assert table.loc[rows[2], "mcse"] == pytest.approx(table.loc["low", "mcse"])
    assert table.loc["fit.z.imag", "mean"] == pytest.approx(-u.mean())
    assert ((result.draws["fit.kind"].idxmax("fit.kind_category") == "ridge") == (u >= 0.3)).all()


def test_shares_need_no_kept_draws_and_keep_their_correlations():
    def both(rng, n):
        u = rng.random(n)
        return {"u": u, "side": np.where(u < 0.3, "low", "high"), "low": u < 0.3}

    result = run(IID(both), 40_000)
    by_string = mcdist.delta(result, lambda u, side: side[1] - u)
    by_bool = mcdist.delta(result, lambda u, low: low - u)
    np.testing.assert_allclose(by_string[["mean", "mcse"]], by_bool[["mean", "mcse"]], rtol=1e-6)


def weather(rng, today):
    return today if rng.random() < 0.6 else str(rng.choice(["sun", "rain", "a long drizzle"]))


def letters(rng, n):
    return np.array(list("abcdefghijklmnop"))[np.minimum(rng.geometric(0.5, n), 15)]


@pytest.mark.parametrize(
    "job",
    [once(messy), IID(letters, batch_size=8), Chains(weather, "sun", chains=2, batch_size=8)],
)
def test_the_digest_of_categories_does_not_depend_on_how_the_run_went(job, tmp_path):
    whole, short = run(job, 203), run(job, 16)
    run(job, 16, store=tmp_path / "a")
    assert run(job, 203, store=tmp_path / "a").digest == whole.digest
    # The store has met categories that a shorter run has not.
    assert run(job, 16, store=tmp_path / "a").digest == short.digest
    for shard in (1, 0):
        run(job, 203, store=tmp_path / "b", shard=(shard, 2))
    whole.save(tmp_path / "saved.nc")
    for path in ("b", "saved.nc"):
        found = mcdist.load(tmp_path / path)
        assert found.digest == whole.digest
        pd.testing.assert_frame_equal(found.summary(), whole.summary())


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.dictionaries(st.text(), st.integers(0, 10**9), min_size=32, max_size=32))
def test_counts_are_recovered_exactly(counts):
    labels, numbers = list(counts), np.array(list(counts.values()))
    mean = numbers @ categories.signatures(labels).astype(float) / max(numbers.sum(), 1)
    assert (_counts(mean, np.array(numbers.sum()), labels) == numbers).all()


def test_what_a_store_holds_for_a_string_is_pinned():
    # From the SHA-512 of "abc" in FIPS 180: ddaf35...4fa54ca49f.
    assert categories.signatures(["abc"])[0, :3].tolist() == [-35, -81, 53]
    assert categories.code("abc") == 0x9FA44CA54FC9


def test_an_enumeration_of_strings_counts_by_its_values():
    side = enum.Enum("Side", {"HEADS": "h", "TAILS": "t"}, type=str)
    result = run(once(lambda rng: side.HEADS if rng.random() < 0.5 else side.TAILS), 20)
    assert list(result.summary().index) == ["x[h]", "x[t]"]


def test_none_is_nan():
    with pytest.warns(mcdist.MonteCarloWarning, match="NaN"):
        nones, nans = (
            run(once(lambda rng, v=v: {"a": v if rng.random() < 0.5 else 1, "b": [1, v]}), 40)
            for v in (None, np.nan)
        )
    assert nones.digest == nans.digest


def votes(rng):
    return pd.Series(rng.choice(["lasso", "ridge"], 21)).value_counts()


def gaps(rng):
    return np.ma.masked_less(rng.random(4), 0.5)


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (once(lambda rng: str(rng.random())), "may have 32"),
        (once(lambda rng: "a" if rng.random() < 0.5 else 1.5), "both strings and numbers"),
        (once(lambda rng: "a" if rng.random() < 0.5 else None), "both strings and numbers"),
        (once(lambda rng: ["a", 1.5]), "both strings and numbers"),
        (once(lambda rng: {"a.b": 1, "a": {"b": 2}}), "both called 'a.b'"),
        (once(lambda rng: [[1, 2], [3]]), "ragged.*Pad"),
        (once(lambda rng: np.ones(2) if rng.random() < 0.5 else None), "return one of NaN"),
        (once(lambda rng: {"wins": votes(rng)}), "'wins' has the labels.*reindex"),
        (once(lambda rng: [votes(rng)]), "has the labels"),
        (once(lambda rng: pd.Series(rng.integers(2, size=21)).value_counts()), "has the labels"),
        (once(lambda rng: pd.Series([1, 2]).sample(2, random_state=rng)), "an order that changes"),
        (once(lambda rng: [pd.Series(rng.random(2), ["a", "b"]).sort_values()]), "has the labels"),
        (once(lambda rng: xr.DataArray(votes(rng))), "has the labels"),
        (IID(lambda rng, n: [votes(rng) for _ in range(n)]), "has the labels"),
        (Chains(lambda rng, x: x, 0.0, observe=lambda x: [np.ma.masked]), "masked"),
        (Chains(lambda rng, x: {"v": votes(rng)}, {"v": 0}, warmup=0), "has the labels"),
        (once(lambda rng: {"a": {"b": (gaps(rng), gaps(rng))}}), "'a.b' is or holds a masked"),
        (methods.sobol(lambda u: np.where(u[:, 0] < 0.5, "a", "b"), 1), "only IID and Chains"),
    ],
)
def test_what_cannot_be_averaged_is_refused_by_name(job, words):
    with pytest.raises(mcdist.InputError, match=words):
        run(job, 64)


def test_labels_that_change_are_refused_in_a_statistic():
    def counts(x):
        return {"n": pd.Series(x > 0).value_counts()}

    with pytest.raises(mcdist.InputError, match="has the labels"):
        run(methods.bootstrap(counts, np.linspace(-1, 1, 30)), 64)


def test_steady_labels_and_shuffled_samples_change_nothing():
    labelled = once(lambda rng: {"v": pd.Series(rng.random(2), ["b", "a"])})
    assert run(labelled, 20).digest == run(once(lambda rng: {"v": rng.random(2)}), 20).digest
    shuffled = IID(lambda rng, n: pd.Series(rng.random(n)).sort_values(), batch_size=8)
    assert run(shuffled, 32).n == 32


@pytest.mark.parametrize("library", ["astropy.units", "pint"])
def test_one_unit_is_kept_and_two_are_refused(library, tmp_path):
    module = pytest.importorskip(library)
    km, m = (module.Unit(name) for name in ("km", "m"))
    plain = run(once(lambda rng: rng.random()), 20)
    assert run(once(lambda rng: rng.random() * km), 20).digest == plain.digest
    for job in (
        once(lambda rng: max(rng.uniform(0, 2) * km, 500 * m)),
        IID(lambda rng, n: rng.random(n) * (km if rng.random() < 0.5 else m), batch_size=4),
        methods.bootstrap(lambda x: x[0] * (km if x[0] else m), np.arange(2.0)),
        methods.permutation_test(lambda x, y: x[0] * (km if x[0] else m), ([0.0, 1], [2.0, 3])),
        methods.sobol(lambda u: [x * (km if x < 0.5 else m) for x in u[:, 0]], 1),
    ):
        with pytest.raises(mcdist.InputError, match="'x' has the unit"):
            run(job, 64)


@pytest.mark.parametrize(
    "pick",
    [
        lambda values: values.nlargest(2),
        lambda values: values.sort_values(),
        lambda values: values[: 3 + (values[0] > 0.5)].tail(2),
        lambda values: [values.nlargest(2), values.nsmallest(2)],
        lambda values: pd.DataFrame({"a": values, "b": values % 0.1}).nlargest(2, "a"),
    ],
)
def test_row_numbers_may_differ_where_position_is_meant(pick):
    def sample(rng):
        return pick(pd.Series(rng.random(4)))

    plain = run(once(lambda rng: {"top": np.array(sample(rng))}), 24)
    assert run(once(lambda rng: {"top": sample(rng)}), 24).digest == plain.digest


def scores(rng):
    return pd.Series(rng.random(3), ["a", "b", "c"])


@pytest.mark.parametrize(
    "pick",
    [
        lambda rng: scores(rng).nlargest(2),
        lambda rng: scores(rng).sample(2, random_state=rng),
        lambda rng: pd.Series(rng.random(3)).sample(2, random_state=rng),
        lambda rng: [scores(rng).nlargest(2), scores(rng)[:2]],
    ],
)
def test_labels_that_are_picked_afresh_go_by_position_with_a_warning(pick, tmp_path):
    plain = run(once(lambda rng: {"top": np.array(pick(rng))}), 24)
    with pytest.warns(mcdist.MonteCarloWarning, match="'top' differ.*by position"):
        assert run(once(lambda rng: {"top": pick(rng)}), 24, store=tmp_path).digest == plain.digest
    with pytest.warns(mcdist.MonteCarloWarning, match="by position"):
        mcdist.load(tmp_path)


def test_labels_that_only_change_their_order_end_a_long_run_early():
    calls = []

    def flipped(rng):
        calls.append(None)
        return {"v": scores(rng)[:: rng.choice([1, -1])]}

    with pytest.raises(mcdist.InputError, match="an order that changes"):
        run(once(flipped), 10**5)
    assert len(calls) < 10**5


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.permutations("abc"), min_size=2, max_size=5), st.integers(1, 4))
def test_a_meaning_does_not_depend_on_how_samples_are_split(orders, at):
    each = [meanings.meaning_of(pd.Series(0, order[:2]), 0) for order in orders]
    agreed = functools.partial(meanings.agreed, "x")
    assert agreed([agreed(each[at:]), agreed(each[:at])]) == (whole := agreed(each))
    in_order, as_sets = ({kind(order[:2]) for order in orders} for kind in (tuple, frozenset))
    assert bool(meanings.caution("x", whole)) == (len(in_order) > 1)
    assert bool(meanings.refusal("x", whole)) == (len(in_order) > 1 == len(as_sets))


@pytest.mark.filterwarnings("error::mcdist.MonteCarloWarning")
def test_a_plain_number_among_quantities_is_taken_in_their_unit_with_a_warning():
    units = pytest.importorskip("astropy.units")

    def jobs(km):
        def one(rng):
            return rng.random() * (km if rng.random() < 0.5 else 1)

        yield once(one), 32
        yield once(lambda rng: [1 * km, one(rng)]), 32
        yield IID(lambda rng, n: [one(rng) for _ in range(n)]), 32
        yield IID(lambda rng, n: np.ones(n) * one(rng), batch_size=4), 64

    for (job, n), (plain, _) in zip(jobs(units.km), jobs(1), strict=True):
        with pytest.warns(mcdist.MonteCarloWarning, match="unit 'km' in some samples and plain"):
            assert run(job, n).digest == run(plain, n).digest
    run(once(lambda rng: [rng.random() * units.km, 3]), 8)
    run(once(lambda rng: units.one * 1 if rng.random() < 0.5 else 0.5), 8)
