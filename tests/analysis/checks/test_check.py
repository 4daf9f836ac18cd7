import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from known_chains import ar1, metropolis, normal, notes, problems, run

import mcdist
from mcdist import IID, check

pytestmark = pytest.mark.filterwarnings("error")

STARTS = [-2, -1, 1, 2]


def replayed(draws, **options):
    """A run without kept draws whose chains are these."""
    job = mcdist.Chains(
        lambda rng, at: (at[0], at[1] + 1),
        starts=[(chain, -1) for chain in range(len(draws))],
        observe=lambda at: draws[at],
        warmup=0,
        **{"keep": False} | options,
    )
    return run(job, draws.shape[1])


@pytest.fixture(params=["draws", "streamed"])
def judged(request):
    return check if request.param == "draws" else lambda draws: check(replayed(draws))


def test_healthy_chains_pass(judged):
    report = judged(metropolis(1, 1, STARTS))
    assert report.ok and report and report.verdict.startswith("OK")


def test_many_variables_do_not_raise_a_false_alarm(judged):
    draws = ar1(2, 0.2, 4, 750, 500)
    draws[..., :100] = np.exp(draws[..., :100])
    draws[..., 100:200] = draws[..., 100:200] > 1.5
    assert judged(draws).ok


def test_many_chains_pass_though_their_rhat_is_over_the_usual_limit():
    report = check(ar1(3, 0.5, 64, 100, 20))
    assert report.ok and (report.table["rhat"] > 1.01).all()


def test_one_bad_variable_among_many_is_named(judged):
    draws = ar1(4, 0.2, 4, 750, 100)
    draws[2, :, 37] += 0.6
    report = judged(draws)
    assert {f.variable for f in report.problems} == {"x[37]"}
    assert "mcdist.missing_mass" in str(report) and "Tempering" in str(report)


def test_a_chain_of_another_spread(judged):
    report = judged(ar1(5, 0.3, 4, 2000) * [[1], [1], [1], [2]])
    assert "chains_disagree" in problems(report) and "spread" in report.problems[0].message


def test_slow_chains_are_told_how_many_more_draws(judged):
    (finding,) = [f for f in judged(ar1(6, 0.9, 4, 1000)).problems if f.code == "low_ess"]
    needed = int(finding.message.split("at least ")[1].split()[0].replace(",", ""))
    assert 1900 / 2 < needed < 1900 * 2


def test_sick_samplers(judged):
    assert "low_ess" in problems(judged(metropolis(7, 0.1, STARTS)))
    assert "low_ess" in problems(judged(metropolis(8, 100, STARTS)))
    assert judged(metropolis(9, 0.1, [10] * 4)).findings[0].code == "drift"


def test_sticking_and_a_bottleneck_are_told_apart():
    def two_modes(x):
        return np.logaddexp(normal(x - 3), normal(x + 3))

    assert check(metropolis(8, 100, STARTS)).findings[0].code == "stuck"
    assert check(metropolis(10, 1, STARTS, logp=two_modes)).findings[0].code == "bottleneck"
    assert "never cross" in str(check(ar1(1, 0.5) + np.array([[-9], [-9], [9], [9]])))


@pytest.mark.parametrize("starts", [[300] * 4, [300, -300, 300, -300], [300, 0, 0, 0]])
def test_a_brief_far_start_is_drift(judged, starts):
    draws = ar1(11, 0.5, 4, 5000) + np.outer(starts, 0.5 ** np.arange(5000))
    assert judged(draws).findings[0].code == "drift"


def test_a_slight_shared_trend_is_drift(judged):
    assert "drift" in problems(judged(ar1(12, 0, 4, 5000) + np.linspace(0, 0.3, 5000)))


def test_an_error_still_growing_is_no_plateau(judged):
    draws = ar1(13, 0, 4, 5000) + np.array([[-0.06], [-0.02], [0.02], [0.06]])
    assert problems(judged(draws)) == {"no_plateau"}


def test_a_stuck_chain(judged):
    draws = ar1(14, 0.3, 4, 2000, 2)
    draws[1] = 0.0
    assert "Chain 1 never moved" in judged(draws).findings[0].message
    draws = ar1(14, 0.3, 4, 2000, 2)
    draws[3, :, 1] = 0.25
    assert str(judged(draws).findings[0]).startswith("x[1]: It never changes in chain 3")
    assert problems(judged(np.full((4, 1000), 0.5))) == {"stuck"}


def test_duplicate_chains_even_from_different_starts(judged):
    draws = ar1(15, 0.5, 4, 2000)
    draws[3] = draws[1] + 0.5 ** np.arange(2000)
    assert "(1 = 3)" in judged(draws).findings[0].message
    with pytest.warns(mcdist.MonteCarloWarning, match="identical"):
        mcdist.summary(draws)


def test_chance_matches_and_shared_counters_are_not_duplicates():
    rng = np.random.default_rng(1)
    with pytest.warns(mcdist.MonteCarloWarning, match="500 chains of 8"):
        assert "duplicate_chains" not in problems(check(rng.random((500, 8)) < 0.5))
    counter = np.tile(np.arange(1000) % 7.5, (4, 1))
    assert "duplicate_chains" not in problems(check({"x": ar1(1, 0), "phase": counter}))


def test_constants_are_notes_and_events_never_seen_are_not():
    x = ar1(16, 0)
    path = np.stack([0 * x, x], axis=-1)
    report = check({"x": x, "one": np.ones_like(x), "path": path, "eye": path * 0 + [0, 1]})
    assert report.ok and notes(report) == {"constant"}
    assert {f.variable for f in report.findings} == {"one", "path[0]", "eye[0]", "eye[1]"}
    events = {"hit": x > 9, "paid": 1.0 * (x > 9), "above": 1.0 * (x[..., None] > [-9, 0, 9])}
    found = [(f.code, f.variable) for f in check(events).problems]
    assert found == [("no_hits", "hit"), ("no_hits", "paid"), ("no_hits", "above[2]")]


def test_odd_chains_get_a_stated_reason():
    assert notes(check(ar1(17, 0, 1))) == {"one_chain"}
    assert problems(check(ar1(17, 0, 4, 3))) == {"too_short"}
    assert "antithetic" in notes(check(ar1(17, -0.99, 4, 5000)))
    report = check([ar1(seed, 0, 1, n)[0] for seed, n in enumerate([900, 700, 500, 2])])
    assert report.ok and notes(report) == {"unequal_lengths"}


@given(
    st.lists(
        arrays(
            float,
            st.tuples(st.integers(0, 30), st.just(2)),
            elements=st.sampled_from([0.0, 1.0]) | st.floats(),
        ),
        min_size=1,
        max_size=4,
    )
)
def test_no_draws_crash_it_or_leave_a_bare_nan(chains):
    report = check(chains)
    assert not report.ok or notes(report)
    assert not (report.table[["ess_bulk", "ess_tail", "mcse"]] < 0).any(axis=None)
    for name in report.table.index[report.table.isna().any(axis=1)]:
        assert any(finding.variable in (name, None) for finding in report.findings)


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda rng, n: rng.standard_cauchy(n), {"heavy_tails"}),
        (lambda rng, n: 1e6 - rng.pareto(1.5, n), {"heavy_tails"}),
        (lambda rng, n: rng.pareto(1.2, n) * (rng.random(n) < 0.05), {"heavy_tails"}),
        (lambda rng, n: rng.lognormal(size=n), set()),
        (lambda rng, n: rng.standard_t(4, n), set()),
        (lambda rng, n: rng.poisson(0.01, n), set()),
        (lambda rng, n: np.maximum(rng.normal(size=n) - 3, 0), set()),
        (lambda rng, n: np.maximum(rng.normal(size=n) - 3.9, 0), {"few_hits"}),
        (lambda rng, n: rng.normal(size=n) > 6, {"no_hits"}),
    ],
)
def test_tails_of_independent_samples_without_their_draws(draw, expected):
    assert problems(check(run(IID(draw), 100_000))) == expected


def test_a_skewed_but_bounded_quantity_is_not_heavy():
    job = IID(lambda rng, n: rng.random((n, 102)) ** 100, batch_size=500)
    assert check(run(job, 10_000)).ok


def test_heavy_tails_of_chains(judged):
    assert problems(judged(np.random.default_rng(1).standard_cauchy((4, 5000)))) == {"heavy_tails"}


def test_heavy_tails_of_replicates_and_of_wide_outputs():
    def wide(rng, n):
        return np.column_stack([rng.random((n, 299)), rng.standard_cauchy(n)])

    replicates = run(IID(lambda rng: rng.standard_cauchy(), vectorized=False), 1000)
    with pytest.warns(mcdist.MonteCarloWarning, match="infinite"):
        replicates.summary()
    assert [f.variable for f in check(run(IID(wide, keep=True), 2000)).problems] == ["x[299]"]
    assert "tails_unjudged" in notes(check(run(IID(wide), 2000)))


def test_mirror_modes_in_stans_output(reference):
    files = (reference / "stan" / f"mix_output.{chain}.csv" for chain in (1, 2))
    table = pd.concat([pd.read_csv(file, comment="#").assign(chain=file.name) for file in files])
    report = check(table, ["mu.1", "theta", "lp__"])
    assert {f.variable for f in report.findings if f.code == "chains_disagree"} == {"mu.1", "theta"}


def test_a_samplers_own_columns():
    columns = {
        "mu": ar1(1, 0),
        "lp__": ar1(2, 0) + np.array([[0], [0], [0], [5]]),
        "stepsize__": np.arange(4.0)[:, None].repeat(1000, 1),
        "divergent__": 1.0 * (ar1(3, 0) > 3),
    }
    draws = xr.Dataset({name: (("chain", "draw"), values) for name, values in columns.items()})
    report = check(draws.assign_attrs(sample_stats="lp__ stepsize__ divergent__"))
    found = [(f.code, f.variable) for f in report.findings]
    assert found == [("chains_disagree", "lp__"), ("divergences", None)]
    stats = (draws[["divergent__"]] > 0).rename(divergent__="diverging")
    tree = xr.DataTree.from_dict({"posterior": draws[["mu"]], "sample_stats": stats})
    assert problems(check(tree)) == {"divergences"}


def test_what_the_run_noted_surfaces():
    record = run(mcdist.Chains(lambda rng, x: rng.normal(), 0.0), 500)._record
    noted = {"hazards": ["It drew elsewhere."], "stopped": "the time limit was reached"}
    noted["until"] = {"met": False, "reason": "It needs more."}
    report = check(mcdist.Result(dataclasses.replace(record, complete=False, notes=noted)))
    assert problems(report) == {"hazard", "precision_unmet"}
    assert notes(report) == {"unfinished", "shared_start"} and "time limit" in str(report)


@pytest.mark.parametrize(("trips", "expected"), [(2, {"few_round_trips"}), (40, set())])
def test_tempering_must_make_round_trips(trips, expected):
    record = run(mcdist.Chains(lambda rng, x: rng.normal(), 0.0), 500)._record
    record = dataclasses.replace(record, report={"round_trips": np.full((1, 4), trips)})
    assert problems(check(mcdist.Result(record))) == expected


def test_findings_name_their_cell():
    job = IID(lambda rng, n, level: rng.normal(size=n) > level)
    (finding,) = check(run(job, 1000, sweep={"level": [1, 9]})).findings
    assert finding.cell == {"level": 9} and str(finding).startswith("x at level=9: ")


def test_the_report_is_short_safe_and_serialisable():
    report = check({"<b>\x1b[31m": ar1(1, 0.9, 4, 100, 200)})
    assert len(report.findings) >= 200 and len(str(report).splitlines()) < 40
    assert "\n" not in report.verdict and "\x1b" not in str(report)
    assert "<b>" not in report._repr_html_() and "&lt;b&gt;" in report._repr_html_()
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert data["ok"] is False and len(data["findings"]) == len(report.findings)


def test_min_ess():
    draws = ar1(1, 0, 4, 500)
    assert check(draws).ok and problems(check(draws, min_ess=5000)) == {"low_ess"}
    with pytest.raises(mcdist.InputError, match="min_ess"):
        check(draws, min_ess=-1)
