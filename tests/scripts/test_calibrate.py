from pathlib import Path

import numpy as np
import pytest
from known_chains import ar1

import mcdist


@pytest.fixture
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")


def test_the_harness_passes_right_intervals_and_fails_wrong_ones(scripts, capsys):
    from calibration_harness import Rate, covers, main

    def row(level):
        return lambda repeats: [
            Rate("normal", covers(mcdist.summary(ar1(1, 0, 4, 25, repeats), level=level), 0.0))
        ]

    rows = {"right": row(0.955), "narrow": row(0.9)}
    assert main(rows, ["r*", "--repeats", "2000"]) == 0
    assert main(rows, ["narrow"]) == 1
    assert capsys.readouterr().out.count("MISSED") == 1


@pytest.mark.filterwarnings("ignore::mcdist.MonteCarloWarning")
def test_the_scripts_rows_run(scripts):
    import calibrate

    rates = [*calibrate.iid(2), *calibrate.tails(1)]
    assert [np.size(rate.outcomes) for rate in rates] == [4] * 5 + [1] * 5
