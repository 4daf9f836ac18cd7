"""The cheap part of `scripts/crossings.py`, and that it sees a fault."""

import dataclasses
import importlib
from pathlib import Path

import pytest

from mcdist.analysis.results import loading


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return importlib.import_module("crossings")


@pytest.mark.parametrize(
    ("name", "ways"),
    [
        ("mixed", "cluster shards export_csv"),
        ("mixed_each_cell", "extended cli_status"),
        ("strings_chains", "killed cli_replay"),
    ],
)
def test_features_together_survive_the_ways_of_running(script, name, ways, cluster, tmp_path):
    crossing = script.Crossing(name, tmp_path, lambda: cluster[0])
    assert {script.cross(crossing, way) for way in ways.split()} == {"works"}


def test_a_refusal_is_told_from_a_success(script, tmp_path):
    assert script.cross(script.Crossing("min_n", tmp_path), "shards") == "refused"


def test_a_store_that_forgot_its_warnings_is_a_fault(script, tmp_path, monkeypatch):
    def forgetful(path):
        return loading.Result(dataclasses.replace(loading.load(path)._record, warnings=()))

    monkeypatch.setattr(script.mcdist, "load", forgetful)
    with pytest.raises(AssertionError, match="differs.*\n.*\n.*warnings"):
        script.cross(script.Crossing("warnings", tmp_path), "stored")
