"""Chains whose errors rest on rare, long episodes, and sound ones that resemble them."""

import numpy as np
import pytest
from known_chains import ar1, notes, problems, run, waits

from mcdist import Chains, Precision, check, summary

pytestmark = pytest.mark.filterwarnings("error")


def independence(proposals, log_weights, rng):
    """Metropolis-Hastings draws from proposals shaped (chain, draw)."""
    draws, held = proposals.copy(), log_weights[:, 0]
    for i, slack in enumerate(rng.exponential(size=proposals.shape).T[1:], 1):
        moves = log_weights[:, i] + slack > held
        held = np.where(moves, log_weights[:, i], held)
        draws[:, i] = np.where(moves, proposals[:, i], draws[:, i - 1])
    return draws


def covered(table, truth):
    return ((table["ci_low"] <= truth) & (truth <= table["ci_high"])).mean()


def test_long_spells_fail_only_where_they_lie_to_one_side():
    rng = np.random.default_rng(1)
    y = rng.exponential(1 / 2, (80, 2500))

    def refused(proposals, log_weights):
        reports = map(check, independence(proposals, log_weights, rng).reshape(20, 4, -1))
        return sum("long_spells" in problems(report) for report in reports)

    assert refused(y, y) >= 16  # Exp(1) from Exp(2)
    assert refused(rng.normal(size=y.shape), y) == 0  # as long, but at any value
    assert refused(4 * y, -2 * y) == 0  # Exp(1) from Exp(1/2)


def test_spells_that_barely_pass_do_not_stop_a_run_early():
    def step(rng, x):  # Exp(1) from Exp(2), whose spells have no variance
        y = rng.exponential(0.5)
        return y if y + rng.exponential() > x else x

    job, rule = Chains(step, lambda rng: rng.exponential(), warmup=0), Precision(atol=1, ess=100)
    results = (run(job, 1000, seed=seed) for seed in range(30))
    passed = [result for result in results if rule._judge(result).met]
    assert len(passed) >= 3
    assert sum(rule._judge(result, early=True).met for result in passed) <= len(passed) // 2


def test_an_empty_queue_is_not_a_spell():
    assert check(np.maximum(waits(np.random.default_rng(2), 10, 10_000, 0.5) - 2, 0)).ok


def test_events_in_a_few_long_runs_are_covered_and_are_not_drift():
    late = waits(np.random.default_rng(3), 100, 5000) > 22
    report = check(late)
    seen = report.table.drop([f.variable for f in report.problems if f.code == "no_hits"])
    assert covered(seen, 0.8 * np.exp(-5.5)) > 0.95 - 2 * np.sqrt(0.0475 / 100)
    assert "few_visits" in notes(report) and not {"drift", "stuck"} & problems(report)
    mirrored = summary(~late[..., :5])
    np.testing.assert_allclose(1 - mirrored["ci_low"], report.table["ci_high"][:5], rtol=1e-6)


def test_one_chains_excursion_is_not_drift_but_its_start_is():
    draws = ar1(4, 0, 4, 5000)
    excursion, start = draws.copy(), draws.copy()
    excursion[0, 100:300] += 4
    start[0, :200] += 4
    assert "drift" not in problems(check(excursion)) and "drift" in problems(check(start))


def test_long_memory_widens_the_error_and_short_memory_does_not():
    n, runs = 2048, 150
    lag = np.arange(n + 1.0)
    cov = ((lag + 1) ** 1.4 + abs(lag - 1) ** 1.4) / 2 - lag**1.4
    root = np.sqrt(np.fft.rfft(np.r_[cov, cov[-2:0:-1]]).real)
    white = np.fft.rfft(np.random.default_rng(5).normal(size=(runs, 4, 2 * n)))
    draws = np.moveaxis(np.fft.irfft(white * root)[..., :n], 0, 2)
    table = summary(draws)
    assert covered(table, 0) > 0.95 - 2 * np.sqrt(0.0475 / runs)
    assert table["mcse"].median() == pytest.approx(n**-0.3 / 2, rel=0.1)
    assert "long_memory" in notes(check(draws[..., :5]))
    assert "long_memory" not in notes(check(ar1(5, 0.8, 4, n, 50)))


@pytest.mark.parametrize("keep", [True, False])
def test_a_total_conserved_up_to_rounding_is_a_constant(keep):
    def exchange(rng, x):
        i, j = rng.permutation(3)[:2]
        both = x[i] + x[j]
        x[i] = both * rng.random()
        x[j] = both - x[i]
        return x

    def observe(x):
        return {"x": x, "total": x.sum(), "excess": x.sum() - 1}

    job = Chains(
        exchange, lambda rng: rng.dirichlet([1] * 3), warmup=50, observe=observe, keep=keep
    )
    result = run(job, 10_000, until=Precision(rtol=0.1))
    report = result.check()
    assert report.ok and result.n < 2000
    assert {f.variable for f in report.findings if f.code == "constant"} == {"total", "excess"}
    assert covered(report.table.loc[["total"]], 1) == 1


def test_small_or_offset_quantities_are_not_rounding():
    apart = ar1(6, 0) + np.array([[0], [0], [0], [3]])
    for draws in (1e-20 * apart, 1e9 + 1e-3 * apart, np.float32(1000 + 0.01 * apart)):
        assert "chains_disagree" in problems(check({"x": ar1(7, 0), "y": draws}))
    assert problems(check(1 + 1e-16 * apart)) == {"stuck"}


def test_round_ends_beside_a_huge_quantity_are_not_rounding():
    apart = ar1(6, 0) + np.array([[0], [0], [0], [3]])
    for draws in (np.clip(apart, 0, 1), np.round(2 * apart) / 2):
        beside = check({"mass": 2e30 * ar1(7, 0), "y": draws})
        assert problems(beside) == problems(check(draws)) != set()
