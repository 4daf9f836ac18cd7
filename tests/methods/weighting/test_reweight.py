import numpy as np
import pytest
from scipy import stats
from weighted_checks import assert_same_however_run, log_normal, near, normal, run

import mcdist
from mcdist import InputError, methods

pytestmark = pytest.mark.filterwarnings("error")


def assert_curve(curves, name, truth, most):
    assert (abs(curves[name] - truth) < 4 * curves[f"{name}_mcse"]).all()
    assert (curves[f"{name}_mcse"] < most).all()


def test_means_gradients_and_likelihood_of_an_exponential_family(tmp_path):
    rate, data = np.array([1.0, 2.0, 4.0]), [0.2, 0.5, 0.8]

    def logp(x, rate):
        return 5000 * rate - rate * x  # a constant that differs vastly between targets

    job = methods.reweight(
        lambda x: 1e6 + x, logp, stats.expon(0, 1.5), {"rate": rate}, False, data=data
    )
    curves = mcdist.curves(assert_same_however_run(job, 20_000, tmp_path)[1])
    assert_curve(curves, "x", 1e6 + 1 / rate, 0.02)
    assert_curve(curves, "x_gradient", -1 / rate**2, 0.02)
    assert_curve(curves, "log_z", 5000 * rate - np.log(rate), 0.02)
    assert_curve(curves, "log_likelihood", 3 * np.log(rate) - 1.5 * rate, 0.06)
    assert_curve(curves, "log_likelihood_gradient", 3 / rate - 1.5, 0.06)


def test_a_normalised_family_calls_f_once_and_sweeps():
    seen = []

    def f(x):
        seen.append(len(x))
        return {"power": x[:, None] ** [1, 2]}

    mean = np.linspace(-1, 1, 21)
    job = methods.reweight(f, log_normal, normal(0, 2), {"mean": mean}, dims={"power": "k"})
    curves = mcdist.curves(run(job, 20_000, sweep={"sd": [1.0]}))
    assert 20_000 <= sum(seen) <= 40_000  # a few batches are computed twice, as a test
    assert curves["power"].dims == ("sd", "mean", "k")
    assert_curve(curves, "power", np.column_stack([mean, mean**2 + 1]), 0.03)
    assert_curve(curves, "power_gradient", np.column_stack([mean**0, 2 * mean]), 0.05)


def test_only_targets_out_of_reach_are_flagged():
    job = methods.reweight(lambda x: x, log_normal, normal(), {"mean": [0, 0.5, 4]}, False)
    result = run(job, 10_000)
    assert {finding.variable for finding in result.check().problems} == {"mean=4"}
    assert near(result, "x[0.5]", 0.5)


@pytest.mark.parametrize(
    ("over", "options", "words"),
    [
        ([1, 2], {}, "one parameter"),
        ({"mean": ["a"]}, {}, "finite numbers"),
        ({"mu": [1]}, {}, "argument called 'mu'"),
        ({"mean": [1]}, {"data": [1.0]}, "normalized=False"),
    ],
)
def test_bad_input(over, options, words):
    with pytest.raises(InputError, match=words):
        methods.reweight(np.abs, log_normal, normal(), over, **options)


def test_gradients_hold_where_a_value_is_far_from_its_own_scale():
    law = stats.t(5)
    far = methods.reweight(
        lambda x: x - 1e6, lambda x, m: law.logpdf(x - m), stats.t(3, 1e6, 2), {"m": [1e6]}
    )
    assert_curve(mcdist.curves(run(far, 20_000)), "x_gradient", 1, 0.05)
    tiny = methods.reweight(
        lambda x: x * 1e-18, lambda x, m: np.log(m) - m * x, stats.expon(scale=2e9), {"m": [1e-9]}
    )
    assert_curve(mcdist.curves(run(tiny, 20_000)), "x_gradient", -1, 0.05)
