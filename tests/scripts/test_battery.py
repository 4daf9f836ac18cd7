import dataclasses
import importlib
from pathlib import Path

import pytest

import mcdist


@pytest.fixture
def battery(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return importlib.import_module("battery")


def outcome(battery, monkeypatch, capsys, *flags, **changes):
    honest = importlib.import_module("battery_problem").Problem(
        name="normal",
        job=mcdist.IID(lambda rng, n: rng.normal(size=n)),
        answer=0.0,
        source="By symmetry.",
        small=1000,
        large=2000,
    )
    rows = {"made/normal/small": (dataclasses.replace(honest, **changes), "small")}
    monkeypatch.setattr(battery, "declared", lambda: rows)
    return battery.main(["small", "--repeats", "30", *flags]), capsys.readouterr().out


def test_an_honest_problem_passes(battery, monkeypatch, capsys):
    status, table = outcome(battery, monkeypatch, capsys)
    assert status == 0
    assert "made/normal/small" in table


def test_samples_that_come_in_copies_pass_and_miss(battery, monkeypatch, capsys):
    job = mcdist.IID(lambda rng, n: rng.normal(size=n // 20 + 1).repeat(20)[:n])
    status, table = outcome(battery, monkeypatch, capsys, job=job)
    assert status == 1
    assert "MISSED" in table
    status, table = outcome(battery, monkeypatch, capsys, job=job, limits={"small": "Copies."})
    assert status == 0
    assert "Copies." in table


def test_refusing_sound_runs_is_a_miss(battery, monkeypatch, capsys):
    job = mcdist.IID(lambda rng, n: {"x": rng.choice([-1.0, 1.0], n), "never": rng.random(n) > 1})
    status, table = outcome(battery, monkeypatch, capsys, job=job)
    assert status == 1
    assert "| 100.0% | yes | no_hits" in table
    assert outcome(battery, monkeypatch, capsys, job=job, finite_variance=False)[0] == 0


def test_finished_rows_are_kept_and_not_run_again(battery, monkeypatch, capsys, tmp_path):
    path = tmp_path / "results"
    path.write_text('{"row": "made/normal/small", "se')
    flags = battery, monkeypatch, capsys, "--results", str(path), "--repeats", "3"
    first = outcome(*flags, small=1)
    assert "too_short" in first[1]
    broken = mcdist.IID(lambda rng, n: 1 / 0)
    assert outcome(*flags, job=broken) == outcome(*flags, "--table", job=broken) == first
    assert "made" not in outcome(*flags, "--table", "--seed", "1", job=broken)[1]


def test_every_declared_problem_has_a_source_and_two_sizes(battery):
    for problem, _ in battery.declared().values():
        assert problem.source
        assert problem.small < problem.large
