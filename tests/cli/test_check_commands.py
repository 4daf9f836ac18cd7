"""`mcdist summary`, `check` and `report`."""

import json

import numpy as np
import pandas as pd
import pytest

import mcdist
from mcdist.cli import main

DRAWS = np.random.default_rng(1).normal(size=(4, 500))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return command


def write(columns, chains=4):
    for chain in range(chains):
        table = pd.DataFrame({name: draws[chain] for name, draws in columns.items()})
        table.to_csv(f"chain{chain}.csv", index=False)
    return "chain*.csv"


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_summary_as_a_table_and_as_strict_json(command):
    files = write({"a[1]": DRAWS, "a[2]": -DRAWS, "fixed": np.ones((4, 500))})
    status, out, err = command("summary", files)
    assert status == 0 and "a[1]" in out and "ess_bulk" in out
    assert "4 chains x 500 draws" in err and "a[0] is the first" in err and "note: fixed" in err
    status, out, _ = command("summary", files, "--json", "--var", "fixed", "--var", "a[1]")
    fixed, second = strict(out)["summary"]
    assert fixed["rhat"] is None and second["name"] == "a[1]"
    assert second["mean"] == pytest.approx(-DRAWS.mean())


def test_check_exits_with_3_until_the_burn_in_is_dropped(command):
    files = write({"a": DRAWS + 30 * np.exp(-np.arange(500) / 20)})
    status, out, _ = command("check", files, "--json")
    assert status == 3 and "drift" in [finding["code"] for finding in strict(out)["findings"]]
    status, out, _ = command("check", files, "--burn-in", 150)
    assert status == 0 and out.startswith("OK")
    assert command("check", files, "--burn-in", 150, "--min-ess", 1e5)[0] == 3


def test_burn_in_of_unequal_chains_counts_no_padding(command):
    chains = [DRAWS[0], DRAWS[1, :300]]
    _, out, err = command("summary", write({"a": chains}, 2), "--burn-in", 250, "--json")
    kept = np.concatenate([chain[250:] for chain in chains])
    assert strict(out)["summary"][0]["mean"] == pytest.approx(kept.mean())
    assert "300 to 500 draws" in err


@pytest.mark.parametrize("path", ["store", "saved.nc"])
def test_our_own_results(command, path):
    job = mcdist.Chains(lambda rng, state: rng.normal(), 0.0, warmup=0)
    result = mcdist.run(job, 300, seed=1, workers=1, store="store")
    result.save("saved.nc")
    row = strict(command("summary", path, "--json")[1])["summary"][0]
    assert row["mcse"] == result.summary().loc["x", "mcse"]
    row = strict(command("summary", path, "--json", "--burn-in", 100)[1])["summary"][0]
    assert row["mean"] == pytest.approx(result.draws["x"][:, 100:].mean())
    assert command("check", path)[0] == 0
    with pytest.raises(mcdist.InputError, match="mcdist.load"):
        mcdist.read_chains("store")
    assert command("check", path, "saved.nc")[0] == 2


def test_bad_input_exits_with_2_and_says_why(command):
    files = write({"a": DRAWS})
    mcdist.run(mcdist.IID(lambda rng, n: rng.random(n)), 100, workers=1, store="iid")
    for arguments, cause in [
        (["summary", "nothing.csv"], "does not exist"),
        (["summary", files, "--var", "b"], "no variable 'b'"),
        (["check", files, "--burn-in", 500], "would leave nothing"),
        (["check", files, "--burn-in", -1], "at least 0"),
        (["check", "iid", "--burn-in", 5], "needs plain chains"),
        (["report", files, "-o", "chain0.csv"], "must end in .html"),
    ]:
        status, out, err = command(*arguments)
        assert (status, out) == (2, "") and cause in err


def test_names_are_neither_markup_nor_control_codes(command):
    files = write({"[red]a[/b]": DRAWS + np.arange(4)[:, None], "b\x1b[2J": DRAWS * np.nan})
    for name in ("summary", "check"):
        _, out, err = command(name, files)
        assert "[red]a[/b]" in out and "\x1b" not in out + err


def test_report(command, tmp_path):
    status, out, _ = command("report", write({"a": DRAWS}), "-o", "page.html", "--json")
    assert status == 0 and strict(out)["ok"] and strict(out)["path"] == str(tmp_path / "page.html")
    assert "chain 3: chain3.csv" in (tmp_path / "page.html").read_text()


def test_mirror_modes_from_stan_fail_the_check(command, reference):
    status, out, _ = command("check", reference / "stan/mix_output.*.csv", "--json")
    flagged = {finding["variable"] for finding in strict(out)["findings"]}
    assert status == 3 and {"mu[0]", "mu[1]", "theta"} <= flagged


@pytest.mark.filterwarnings("ignore::mcdist.errors.MonteCarloWarning")
def test_missing_values_may_be_left_out(command):
    job = mcdist.IID(lambda rng, n: np.where(rng.random(n) < 0.1, np.nan, rng.random(n)), keep=True)
    result = mcdist.run(job, 1000, seed=1, store="store", workers=1)
    assert (command("check", "store")[0], command("check", "store", "--nan", "omit")[0]) == (3, 0)
    (row,) = json.loads(command("summary", "store", "--nan", "omit", "--json")[1])["summary"]
    assert row["mean"] == pytest.approx(np.nanmean(result.draws["x"]))
