import numpy as np
import pytest
from weighted_checks import assert_same_however_run, log_normal, near, problems, run

import mcdist
from mcdist import InputError, methods

pytestmark = pytest.mark.filterwarnings("error")
Y = np.random.default_rng(0).normal(0, 1.5, 25)


def zeros(rng, n):
    return np.zeros(n, int)


def start(rng, n):
    return rng.normal(size=n)


def filter_step(rng, x, t, shift=0.0):
    x = 0.9 * x + rng.normal(size=len(x))
    return x, log_normal(Y[t] - x) + shift


def kalman():
    mean, variance, log_z, rows = 0.0, 1.0, 0.0, []
    for y in Y:
        mean, variance = 0.9 * mean, 0.81 * variance + 1
        log_z += log_normal(y, mean, np.sqrt(variance + 1))
        mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
        rows.append((mean, log_z))
    return np.array(rows).T


@pytest.mark.parametrize("scheme", ["multinomial", "residual", "stratified", "systematic"])
def test_the_filter_agrees_with_kalmans(scheme):
    result = run(methods.smc(start, filter_step, 25, particles=500, resample=scheme), 60)
    curves = mcdist.curves(result)
    for name, truth in zip(("x", "log_z"), kalman(), strict=True):
        assert (abs(curves[name] - truth) < 4 * curves[f"{name}_mcse"]).all()
        assert curves[f"{name}_mcse"].max() < 0.06
    assert result.check().ok and near(result, "log_z", kalman()[1, -1])
    assert 0 < curves["resampled"].mean() < 1 and curves["ess"].dims == ("step",)


def test_replicates_are_pooled_by_their_constants_at_each_time():
    result = run(methods.smc(start, filter_step, 4, particles=2, keep=True), 800)
    z, x = np.exp(result.draws["log_z"]), result.draws["x"]
    curves, truth = mcdist.curves(result), kalman()[0, :4]
    np.testing.assert_allclose(curves["x"], (z * x).sum("draw") / z.sum("draw"))
    assert (abs(curves["x"] - truth) < 4 * curves["x_mcse"]).all()
    assert (abs(x.mean("draw") - truth) > 4 * curves["x_mcse"]).any()  # as equal shares would be


def biased(rng, x, t, p):
    up = rng.random(len(x)) < 0.5
    return x + 2 * up - 1, np.where(up, np.log(2 * p), np.log(2 - 2 * p))


def test_plain_weights_collapse_on_the_biased_walk_and_resampling_holds():
    sweep = {"p": [0.52, 0.7, 0.9]}
    plain = run(methods.smc(zeros, biased, 100, threshold=0, times="last"), 30, sweep=sweep)
    flagged = {f.cell["p"] for f in plain.check().problems if f.code == "collapse"}
    assert flagged == {0.7, 0.9} and plain.check().table.loc[("x", 0.9), "mean"] < 50
    held = run(methods.smc(zeros, biased, 100, times="last"), 30, sweep=sweep)
    assert near(held, "x", [4, 40, 80]) and near(held, "log_z", 0) and held.check().ok


def ruin(rng, state, t):
    """Up with chance 0.3, proposed with 0.7. Those that reach 0 lose their weight."""
    assert ((state["at"] > 0) & (state["at"] < 20)).all()
    up = rng.random(len(state["at"])) < 0.7
    at = state["at"] + 2 * up - 1
    gain = np.where(at == 0, -np.inf, np.log(np.where(up, 3 / 7, 7 / 3)))
    return {"at": at, "steps": state["steps"] + 1.0}, gain


def ruin_job(steps, **options):
    def init(rng, n):
        return {"at": np.full(n, 15), "steps": np.zeros(n, int)}

    return methods.smc(init, ruin, steps, particles=200, stop=lambda s, t: s["at"] == 20, **options)


@pytest.mark.parametrize("threshold", [0, 1])
def test_stopping_times(threshold):
    result = run(ruin_job(10**6, threshold=threshold), 30)
    assert near(result, "log_z", np.log(((7 / 3) ** 15 - 1) / ((7 / 3) ** 20 - 1)))
    assert result.check().table.loc["at", "mean"] == pytest.approx(20)
    assert near(result, "steps", 5 / 0.4) and (threshold or result.check().ok)


def test_particles_that_never_stop_or_all_die_are_reported():
    assert "unstopped" in problems(run(ruin_job(8), 10))
    dying = methods.smc(zeros, lambda rng, x, t: (x + 1, -np.inf if t == 2 else 0.0), 5)
    assert problems(run(dying, 10)) == {"no_weight"}


def test_some_replicates_may_die():
    def step(rng, x, t):
        u = rng.random(len(x))
        return np.where(u < 0.5, u, np.nan), np.where(u < 0.5, 0.0, -np.inf)

    result = run(methods.smc(start, step, 3, particles=2), 300)
    assert near(result, "x[2]", 0.25) and near(result, "log_z", np.log(1 / 8))


def test_same_bits_however_it_runs_with_extreme_weights(tmp_path):
    job = methods.smc(
        start,
        filter_step,
        25,
        particles=100,
        observe=lambda x: {"power": 1e9 + x[:, None] ** [1, 2]},
        times=[3],
        keep=True,
        dims={"power": "k"},
        coords={"k": [1, 2]},
    )
    _, result = assert_same_however_run(job, 20, tmp_path, sweep={"shift": [0, -1e4, 1e4]})
    assert result.draws["power"].dims == ("draw", "shift", "time", "k")
    assert near(result, "power[24, 1]", 1e9 + kalman()[0, -1])
    errors = mcdist.curves(result)["power_mcse"]
    np.testing.assert_allclose(errors, errors[0].broadcast_like(errors), rtol=1e-3)


def test_pinned():
    result = run(methods.smc(start, filter_step, 25, particles=100), 10)
    assert result.check().table.loc["log_z", "mean"] == pytest.approx(-43.36246760018093, rel=1e-9)


@pytest.mark.parametrize(
    ("step", "options", "words"),
    [
        (lambda rng, x, t: x, {}, "must return a pair"),
        (lambda rng, x: x, {}, r"step\(rng, x, t"),
        (lambda rng, x, t: (x[1:], x), {}, "samples along axis 0"),
        (lambda rng, x, t: (x, x[:, None]), {}, "a log weight for each"),
        (lambda rng, x, t: (x, x * np.nan), {}, "log weight nan"),
        (filter_step, {"stop": lambda x, t: x}, "True or False"),
        (filter_step, {"observe": lambda x: {"ess": x}}, "Rename"),
        (filter_step, {"threshold": 500}, "share of the particles"),
        (filter_step, {"resample": "best"}, "must be one of"),
        (filter_step, {"times": [7]}, "at most 2"),
    ],
)
def test_bad_input(step, options, words):
    with pytest.raises(InputError, match=words):
        run(methods.smc(start, step, 3, **options), 2)


def test_observe_may_work_in_place():
    def square(x):
        x *= x
        return x

    jobs = [methods.smc(start, filter_step, 3, observe=fn) for fn in (square, np.square)]
    first, second = (run(job, 10).summary() for job in jobs)
    assert first.equals(second)
