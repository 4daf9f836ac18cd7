import numpy as np
import pytest
from cube_problems import bridge, bridge_and_paths, run

import mcdist
from mcdist import compare
from mcdist.methods import antithetic, crude


def taking(seconds, result):
    result._record.notes["seconds"] = seconds
    return result


def test_variance_times_time_and_z():
    plain = taking(2.0, run(crude(bridge_and_paths, 5), 10**5))
    pairs = taking(1.0, run(antithetic(bridge, 5), 200_000, seed=2))
    cheap = taking(3.0, run(crude(bridge_and_paths, 5), 10**5, seed=3))
    wrong = taking(2.0, run(crude(lambda u: bridge(u) + 0.02, 5), 10**5, seed=4))
    controlled = mcdist.control_variates(plain, "x", {"upper": cheap})
    table = compare({"plain": plain, "pairs": pairs, "control": controlled, "wrong": wrong})
    assert table["seconds"].tolist() == [2, 1, 5, 2]
    assert table["variance"].iloc[:2].tolist() == pytest.approx([0.158, 0.0364], rel=0.03)
    assert table["variance_time"].tolist() == pytest.approx(table.mcse**2 * table.seconds)
    assert table["speedup"].iloc[:2].tolist() == pytest.approx([1, 4 * 0.158 / 0.0364], rel=0.04)
    assert table["z"].tolist() == pytest.approx([0, 0, 0, 0.02 / np.sqrt(0.316e-5)], abs=4)
    assert table.attrs["notes"] == []


def test_rows_are_matched_by_name_and_cell():
    job = mcdist.IID(lambda rng, n, a: {"p": rng.normal(a, 1, n), "q": rng.normal(-a, 1, n)})
    first, second = (run(job, 1000, sweep={"a": values}) for values in ([1, 2, 3], [3, 1]))
    table = compare(first, second)
    assert list(table.loc["iid 1"].index) == [("p", 1), ("p", 3), ("q", 1), ("q", 3)]
    assert (table["z"] == 0).all()
    assert "not standard normal" in table.attrs["notes"][-1]
    assert len(compare([first, second.summary()], var_names="q")) == 4


def test_methods_name_their_rows_and_bad_input_is_refused():
    results = [run(method(bridge, 5), 100) for method in (crude, antithetic)]
    assert list(compare(results).index) == ["crude", "antithetic"]
    assert list(compare(results[0], pairs=results[1]).index) == ["crude", "pairs"]
    other = run(mcdist.IID(lambda rng, n: {"a": rng.random((n, 2))}), 100)
    for given, words in [((), "nothing"), ((other, 3), "int"), ((other, results[0]), "no row")]:
        with pytest.raises(mcdist.InputError, match=words):
            compare(*given)


def test_each_cell_is_charged_for_its_own_samples():
    job = mcdist.IID(lambda rng, n, size: rng.normal(size=n))
    result = mcdist.run(job, lambda size: size, seed=1, sweep={"size": [2000, 18000]}, workers=1)
    table = compare(taking(10.0, result))
    assert table["n"].tolist() == [2000, 18000]
    assert table["seconds"].tolist() == pytest.approx([1, 9])
    assert table["variance"].tolist() == pytest.approx([1, 1], rel=0.15)
    assert "differ in length" in compare(mcdist.delta(result, lambda x: 2 * x)).attrs["notes"][0]
