import dataclasses

import pytest
from known_chains import ar1, ar1_job, notes, run

import mcdist


@pytest.mark.parametrize(("cost", "thin", "gain"), [(0, 1, 1.0), (1, 8, 1.68), (10, 17, 5.53)])
def test_the_best_thinning_of_ar1(cost, thin, gain):
    """The answers maximise (1 + cost) / (k + cost) x 19 (1 - 0.9^k) / (1 + 0.9^k) over k."""
    row = mcdist.thinning(ar1(1, 0.9, 4, 50_000), cost=cost).loc["x"]
    assert (row.time, row.thin, row.gain) == pytest.approx((19, thin, gain), rel=0.15)


def test_measured_costs_give_a_note_and_allow_for_present_thinning():
    def timed(thin, observing):
        record = run(ar1_job(0.9, thin=thin), 3000)._record
        seconds = {
            "seconds": 5 + thin + observing,
            "warmup_seconds": 5,
            "observe_seconds": observing,
        }
        return mcdist.Result(dataclasses.replace(record, notes=seconds))

    assert "thinning" in notes(timed(1, 10).check())
    assert "thinning" not in notes(timed(1, 0.01).check())
    advice = mcdist.thinning(timed(10, 10))
    assert advice.attrs["cost"] == 10
    assert advice.loc["x", "thin"] == pytest.approx(17, rel=0.25) and advice.loc["x", "gain"] < 1.2


def test_other_peoples_draws_need_a_cost():
    with pytest.raises(mcdist.InputError, match="Pass cost"):
        mcdist.thinning(ar1(1, 0))
