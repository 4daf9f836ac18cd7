import numpy as np
import pytest
from scipy import stats

import mcdist
from mcdist.errors import InputError, OutputError
from mcdist.methods import find_modes


def search(logp, init, n=12, grad=None, **options):
    job = find_modes(logp, init, grad=grad)
    return mcdist.run(job, n, **{"seed": 1, "workers": 1, "progress": False} | options)


def box(dim, low=-3, high=3):
    return lambda rng: rng.uniform(low, high, dim)


def wells(x, at=2.0):
    return -((x * x - at**2) ** 2).sum(axis=-1)


def slope(x, at=2.0):
    return -4 * x * (x * x - at**2)


@pytest.mark.parametrize(
    ("logp", "grad"),
    [
        (wells, None),
        (wells, slope),
        (lambda x: (wells(x), slope(x)), True),
        (lambda x: wells(x[:, :2]), None),
        (lambda x: np.float32(wells(x) - 100), None),
    ],
    ids=["differences", "gradient", "both", "only vectorized", "single precision"],
)
def test_every_optimum_is_found_once(logp, grad):
    found = mcdist.optima(search(logp, box(2), 24, grad))
    assert sorted(map(tuple, found["x"].values.round(1))) == [(-2, -2), (-2, 2), (2, -2), (2, 2)]
    assert found["starts"].sum() == 24


def test_a_gradient_saves_evaluations():
    plain, given = (search(wells, box(10), 4, grad).draws for grad in (None, slope))
    assert given["climb_evaluations"].mean() < plain["climb_evaluations"].mean() / 2


@pytest.mark.parametrize(
    ("logp", "init", "top"),
    [
        (lambda x: stats.expon.logpdf(x).sum(), box(3), [0, 0, 0]),
        (lambda x: stats.gamma.logpdf(x, 1.5).sum(), box(2, -1, 20), [0.5, 0.5]),
        (lambda x: -((x - 1) ** 2).sum() if x.sum() < 1 else np.nan, box(2), [0.5, 0.5]),
        (lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2, box(2), [1, 1]),
        (lambda x: -((x[0] / 1e4 - 1) ** 2) - (x[1] * 1e5) ** 2, box(2), [1e4, 0]),
        (lambda x: -np.abs(x - 1).sum(), box(3), [1, 1, 1]),
    ],
    ids=["corner", "barrier", "slanted wall", "ridge", "scales", "crease"],
)
def test_an_awkward_optimum_is_one(logp, init, top):
    found = mcdist.optima(search(logp, init, 5))
    np.testing.assert_allclose(found["x"], [top], rtol=0.01, atol=0.02)


def test_a_climb_leaves_a_saddle():
    def logp(x):
        return -((x[0] ** 2 - 1) ** 2) - x[1] ** 2

    def grad(x):
        return np.array([-4 * x[0] * (x[0] ** 2 - 1), -2 * x[1]])

    found = mcdist.optima(search(logp, lambda rng: np.array([0, rng.normal()]), grad=grad))
    assert sorted(found["x"].values[:, 0].round(3)) == [-1, 1]


@pytest.mark.parametrize(
    "logp", [lambda x: -((x[0] + x[1]) ** 2), lambda x: -((np.hypot(x[0], x[1]) - 2) ** 2)]
)
def test_a_flat_top_is_one_optimum(logp):
    report = search(logp, box(2)).check()
    assert report.table.loc["optima", "mean"] == 1
    assert "flat tops" in str(report)


def test_until_holds_the_bound_on_the_unseen_chance_to_its_tolerance():
    result = search(wells, box(1), 10_000, slope, until=mcdist.Precision(atol=0.012))
    assert 250 <= result.n < 400
    assert result.summary().loc["unseen", "ci_high"] <= 0.012


def test_a_search_resumes_and_sweeps(tmp_path):
    options = {"sweep": {"at": [1.0, 2.0]}}
    search(wells, box(1), 5, store=tmp_path, **options)
    longer = search(wells, box(1), 10, store=tmp_path, **options)
    assert longer.digest == search(wells, box(1), 10, **options).digest
    found = mcdist.optima(mcdist.load(tmp_path))
    np.testing.assert_allclose(abs(found["x"].squeeze()), [[1, 1], [2, 2]], atol=1e-3)


def test_a_seeded_search_is_pinned():
    found = mcdist.optima(search(lambda x: wells(x) + x[0] + x[1] / 3, box(2), 20))
    assert found["starts"].values.tolist() == [3, 3, 10, 4]


@pytest.mark.parametrize(
    ("logp", "init", "grad", "message"),
    [
        (wells, np.zeros(2), None, "needs init"),
        (wells, lambda rng: np.ones(2), None, "same start"),
        (lambda x: x, box(2), None, "must return one number"),
        (wells, box(2), lambda x: -slope(x), "does not match the slope"),
        (wells, box(2), True, "grad=True"),
        (wells, box(1001), None, "1,001 numbers"),
        (lambda x: -np.inf, box(2), None, "not finite at any"),
    ],
)
def test_bad_input_is_named(logp, init, grad, message):
    with pytest.raises(InputError, match=message):
        search(logp, init, grad=grad)


def test_a_gradient_must_have_the_form_of_the_state():
    with pytest.raises(OutputError, match=r"must be a dict of \['a'\]"):
        search(lambda x: wells(x["a"]), lambda rng: {"a": box(2)(rng)}, grad=lambda x: x["a"])
