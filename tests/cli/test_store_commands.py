"""`mcdist status`, `merge`, `export`, `verify` and `replay`."""

import csv
import io
import json
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import store_models as models
import xarray as xr
from store_models import contents, environment, flip_a_bit, in_pieces, parts, run

import mcdist
from mcdist.cli import main
from mcdist.engine.stored import replay
from mcdist.io.results import export

quiet = pytest.mark.filterwarnings("ignore:.*failed and are left out")


@dataclass
class Said:
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(*arguments, status=0):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        said = Said(*capfd.readouterr())
        assert ended.value.code == status, said
        return said

    return call


def named(job):
    return f"{models.FILE}:{job}"


def test_status_of_an_array_with_shards_missing(command):
    for index in (0, 2):
        run(models.job, 400, "s", shard=(index, 4))
    facts = command("status", "s", "--json").json
    assert (facts["n"], facts["goal"], facts["fraction"]) == (200, 400, 0.5)
    assert facts["missing_shards"] == ["1/4", "3/4"]
    assert [(g["start"], g["stop"]) for g in facts["gaps"]] == [
        (start, start + 50) for start in (50, 150, 250, 350)
    ]
    assert facts["core_hours_left"] == pytest.approx(facts["core_hours"])
    assert facts["summary"][0]["mcse"] == mcdist.load("s").summary()["mcse"].iloc[0]
    text = command("status", "s").out
    assert all(words in text for words in ("50% done", "1/4, 3/4", "mcse"))
    assert "gaps" not in text


def test_every_command_that_judges_can_leave_out_nan(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    monkeypatch.delitem(sys.modules, "mcdist.plot.picture", raising=False)
    Path("holes.py").write_text(
        "import mcdist, numpy as np\n"
        "draw = lambda rng, n: np.append(np.nan, rng.random(n - 1))\n"
        "job = mcdist.IID(draw, batch_size=500, keep=True)"
    )
    omit = ("--nan", "omit", "--json")
    flags = ("-n", 5000, "--seed", 1, "--workers", 1, "--store", "s", "--atol", 0.1)
    ran = command("run", "holes.py", *flags, *omit).json
    assert (ran["n"], ran["until"]["met"], ran["check"]["ok"]) == (1000, True, True)
    status = command("status", "s", "--atol", 0.1, *omit).json
    assert status["until"]["met"] and status["summary"] == ran["summary"]
    assert command("report", "s", *omit).json["ok"]
    assert not command("report", "s", "--json").json["ok"]

    Path("streamed.py").write_text(Path("holes.py").read_text().replace("True", "False"))
    said = command("run", "streamed.py", *flags[:6], *omit)
    assert "keep=True" in said.err and not said.json["check"]["ok"]
    refused = command(
        "run", "streamed.py", *flags[:6], "--store", "t", "--atol", 1, *omit, status=2
    )
    assert "stopping rule" in refused.err and not Path("t").exists()


@pytest.mark.filterwarnings("ignore:.* failed")
def test_padding_is_not_passed_off_as_the_jobs_own_nan(command):
    def step(rng, x, odds):
        return 1 / int(rng.random() > odds) * rng.normal()

    job, sweep = mcdist.Chains(step, 0.0, chains=8, warmup=0), {"odds": [0.0, 0.005]}
    run(job, lambda odds: 20 if odds else 30, "uneven", sweep={"odds": [0.0, 1e-9]})
    assert run(job, 100, "failed", sweep=sweep, on_error="record").failures
    for store in ("uneven", "failed"):
        assert "every cell" in command("check", store, "--burn-in", 5, status=2).err
        assert "NaN stands for" in command("export", store, f"{store}.csv").err
    run(job, 100, "alone", params={"odds": 0.005}, on_error="record")
    assert "did not fail" in command("summary", "alone", "--burn-in", 5).err


def test_status_foretells_the_cost_of_a_precision(command):
    run(models.job, 10_000, "s")
    facts = command("status", "s", "--atol", 0.002, "--var", "x", "--json").json
    assert facts["complete"] and facts["core_hours_left"] == 0 and not facts["until"]["met"]
    needed = (1.96 / 0.002) ** 2
    assert facts["until"]["core_hours_left"] / facts["core_hours"] == pytest.approx(
        needed / 10_000 - 1, rel=0.1
    )
    with models.stopping_after(100):
        run(models.job, 10**9, "u", until=mcdist.Precision(atol=0.002))
    text = command("status", "u").out
    assert "Precision(atol=0.002) was not reached" in text and "SIGTERM" in text
    facts = command("status", "u", "--json").json
    assert facts["core_hours_left"] == facts["until"]["core_hours_left"]  # not that of the cap


@quiet
def test_status_names_damage_and_failures(command):
    victim = in_pieces(models.failing, [50, 100], "s", on_error="record")[1][0]
    flip_a_bit(victim)
    facts = command("status", "s", "--json").json
    assert facts["damaged"] == {victim.name: "is truncated or altered"}
    assert "too large" in facts["failures"][0]["error"]
    text = command("status", "s").out
    assert victim.name in text and "the first in replicate" in text


@pytest.mark.parametrize("calls", [1, 150], ids=["nothing", "warm-up"])
def test_status_before_any_draw(command, calls):
    with models.stopping_after(calls):
        run(models.chains, 100, "s")
    facts = command("status", "s", "--json").json
    assert facts["n"] == 0 and (facts["fraction"] > 0) == (calls > 1)
    assert "draws 0 to 99 of chains 0, 1, 2" in command("status", "s").out
    assert "nothing to export" in command("export", "s", "s.csv", status=2).err
    command("verify", "s", named("chains"))


@pytest.mark.parametrize("name", ["status", "verify", "replay"])
def test_no_store(command, name):
    assert "There is no store at" in command(name, "nowhere", status=2).err


@pytest.mark.parametrize(("job", "n"), [(models.kept, 1030), (models.chains, 43)])
def test_merge_names_missing_shards_and_counts_duplicates_once(command, job, n):
    for store, index in (("a", 0), ("b", 1), ("c", 2), ("again", 1)):
        run(job, n, store, shard=(index, 3))
    shutil.copytree("a", "copy")
    before = contents("a")
    said = command("merge", "a", "c", "copy", "a", "--into", "all", "--json")
    assert said.json["missing_shards"] == ["1/3"] and "1/3" in said.err
    assert said.json["duplicates"] == len(parts("a")) and not said.json["complete"]
    assert command("merge", "b", "again", "all", "-o", "all", "--json").json["complete"]
    assert mcdist.load("all").digest == run(job, n).digest
    assert command("merge", "a", "b", "-o", "all", "--json").json["copied"] == 0
    assert contents("a") == before
    assert run(job, 2 * n, "all").digest == run(job, 2 * n).digest


def test_merge_of_shards_that_were_first_tried_small(command):
    for n in (10, 1000):
        for index in range(3):
            run(models.job, n, f"s{index}", shard=(index, 3))
        command("merge", "s1", "s0", "s2", "-o", f"all{n}")
        assert mcdist.load(f"all{n}").digest == run(models.job, n).digest


@pytest.mark.parametrize(
    ("options", "shift", "words"),
    [
        ({"seed": 2}, 0, "seed is 1 in the first, but 2 in the second"),
        ({"params": {"scale": 3}}, 0, "params['scale']"),
        ({}, 1, "different models"),
    ],
)
def test_merge_refuses_strangers(command, tmp_path, options, shift, words):
    run(models.job, 500, "a", shard=(0, 2))
    with environment(SHIFT=shift):
        run(models.job, 500, "b", shard=(1, 2), **options)
    before = contents(tmp_path)
    assert words in command("merge", "a", "b", "-o", "new", status=2).err
    assert words in command("merge", "b", "-o", "a", status=2).err
    assert contents(tmp_path) == before and not (tmp_path / "new").exists()


def test_merge_refuses_parts_that_disagree_and_a_foreign_folder(command, tmp_path):
    run(models.chains, 50, "a")
    with environment(LATE_SHIFT=1):
        run(models.chains, 50, "b")
    assert "different numbers" in command("merge", "a", "b", "-o", "new", status=2).err
    assert not (tmp_path / "new").exists()
    assert "not an mcdist store" in command("merge", "a", "-o", ".", status=2).err


def test_merge_leaves_out_a_damaged_part_and_mends_one_from_a_copy(command):
    victim = in_pieces(models.kept, [100, 200], "a")[1][0]
    shutil.copytree("a", "backup")
    flip_a_bit(victim)
    assert victim.name in command("merge", "a", "-o", "new").err
    assert not command("merge", "backup", "-o", "a").err
    assert mcdist.load("a").digest == run(models.kept, 200).digest


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_export_keeps_the_whole_result(command, name):
    result = run(models.chains, 43, "s")
    for _ in range(2):  # our own file may be replaced
        command("export", "s", name)
    assert mcdist.load(name).digest == result.digest


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz"])
def test_read_chains_reads_an_exported_csv(command, monkeypatch, name):
    monkeypatch.setattr(export, "_SLAB_CELLS", 50)
    result = run(models.tuned, 43, "s")
    command("export", "s", name)
    back = mcdist.read_chains(name)
    np.testing.assert_array_equal(back["x"], result.draws["x"])
    np.testing.assert_array_equal(back["lp__"], result.sample_stats["lp"])
    assert "lp__" in back.attrs["sample_stats"]


def test_a_sweep_and_labels_survive_csv(command):
    labels = {"dims": {"x": "side"}, "coords": {"side": ["up", "down"]}}
    job = mcdist.IID(models.vector, batch_size=50, keep=True, **labels)
    result = run(job, 70, "s", sweep={"scale": [1.0, 2.5, 3.0]})
    command("export", "s", "out.csv")
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(
        table["x[scale=2.5,down]"], result.draws["x"].sel(scale=2.5, side="down")
    )
    back = mcdist.read_chains("out.csv")
    for name in ("x", "hit"):
        np.testing.assert_array_equal(back[name][0], result.draws[name])


def test_labels_that_would_break_a_name_are_percent_encoded(command):
    labels = {"dims": {"x": "bin"}, "coords": {"bin": ["[0, 5%)", " it's\n", ""]}}
    job = mcdist.IID(lambda rng, n, town: rng.random((n, 3)) + len(town), keep=True, **labels)
    result = run(job, 5, "s", sweep={"town": ["Paris, Texas", "Rome"]})
    command("export", "s", "out.csv")
    back = mcdist.read_chains("out.csv")["x"]
    assert back["x_dim_0"].values.tolist() == ["town=Paris, Texas", "town=Rome"]
    assert back["x_dim_1"].values.tolist() == ["[0, 5%)", " it's\n", ""]
    assert '"x[town=Paris%2C Texas,%5B0%2C 5%25)]"' in Path("out.csv").read_text()
    np.testing.assert_array_equal(back[0], result.draws["x"])


def test_labels_of_a_table_that_fills_no_array_are_decoded_too(command):
    job = mcdist.IID(lambda rng, n, a, town: rng.random(n), keep=True)
    run(job, 5, "s", sweep=[{"a": 1, "town": "Paris, Texas"}, {"a": 2, "town": "Rome"}])
    command("export", "s", "out.csv")
    assert list(mcdist.read_chains("out.csv")) == ["x[a=1,town=Paris, Texas]", "x[a=2,town=Rome]"]


@pytest.mark.filterwarnings("ignore:Some outputs are NaN")
def test_csv_has_every_bit_and_no_formula(command):
    odd = np.array([0.1, -0.0, 5e-324, 1.7976931348623157e308, np.inf, -np.inf, np.nan])
    outputs = {
        "=1+1": odd,
        "@a;=b": np.float32(odd.clip(-9, 9)),
        'nan "b", c': 2**62 + np.arange(7),
    }
    run(mcdist.IID(lambda rng, n: outputs, keep=True), 7, "s")
    command("export", "s", "out.csv")
    with open("out.csv", encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    assert names == ["draw", "'=1+1", "'@a;=b", 'nan "b", c']
    for column, array in zip(list(zip(*rows, strict=True))[1:], outputs.values(), strict=True):
        assert np.array(column).astype(array.dtype).tobytes() == array.tobytes()


@quiet
def test_csv_numbers_replicates_by_their_streams(command):
    result = run(models.failing, 60, "s", on_error="record")
    command("export", "s", "out.csv")
    assert pd.read_csv("out.csv")["draw"].tolist() == result.draws["draw"].values.tolist()


def test_export_gives_batch_means_if_no_draws_were_kept(command):
    result = run(models.job, 1030, "s")
    assert "batch means" in command("export", "s", "out.csv").out
    back = mcdist.read_chains("out.csv")
    for name in ("x", "hit", "batch_size"):
        np.testing.assert_array_equal(back[name][0], result.batches[name])
    command("export", "s", "out.nc")
    with xr.open_dataset("out.nc", group="batches") as batches:
        np.testing.assert_array_equal(batches["x"][0], result.batches["x"])


def test_export_replaces_nothing_of_the_users(command, tmp_path):
    run(models.kept, 100, "s.zarr")
    (tmp_path / "mine.csv").write_text("mine")
    xr.Dataset({"a": 1}).to_netcdf("mine.nc")
    before = contents(tmp_path)
    for name in ("mine.csv", "mine.nc"):
        assert "--force" in command("export", "s.zarr", name, status=2).err
    assert "is a store" in command("export", "s.zarr", "s.zarr", "--force", status=2).err
    assert "Cannot tell the format" in command("export", "s.zarr", "out.xls", status=2).err
    assert "Cannot write" in command("export", "s.zarr", "mine.csv/out.csv", status=2).err
    assert contents(tmp_path) == before
    command("export", "s.zarr", "mine.csv", "--force")
    assert len(pd.read_csv("mine.csv")) == 100


@pytest.mark.parametrize("name", ["job", "grouped", "chains", "tuned"])
def test_verify_passes_a_sound_store_and_fails_a_damaged_one(command, name):
    in_pieces(getattr(models, name), [60, 123], "s")
    facts = command("verify", "s", named(name), "--json").json
    assert facts["ok"] and facts["batches"] > 1 and facts["parts"] == len(parts("s"))
    victim = parts("s")[0]
    flip_a_bit(victim)
    assert victim.name in command("verify", "s", status=3).out


def test_verify_finds_a_changed_model(command):
    run(models.chains, 50, "s")
    with environment(LATE_SHIFT=1):
        assert "gives other numbers" in command("verify", "s", named("chains"), status=3).out
    assert "not the job of the store" in command("verify", "s", named("job"), status=2).err


def test_a_file_that_a_store_names_is_suggested_and_never_run(command, tmp_path):
    source = "open('ran', 'w').close()\nimport mcdist\n"
    source += "job = mcdist.IID(lambda rng, n, w, k: k * rng.choice(w, n))"
    (tmp_path / "my job.py").write_text(source)
    params = ("--param", "w=[1, 2]", "--param", "k=3")
    command("run", "my job.py", "-n", 100, "--store", "s", "--workers", 1, *params)
    (tmp_path / "ran").unlink()
    hint = f"s '{tmp_path / 'my job.py'}' --param 'w=[1, 2]' --param k=3"
    assert f"mcdist replay {hint}" in command("replay", "s", status=2).err
    assert f"mcdist verify {hint}" in command("verify", "s").out
    assert not (tmp_path / "ran").exists()
    said = command("verify", "s", "my job.py", status=2).err
    assert "parameter 'w'" in said and hint in said
    assert command("verify", "s", "my job.py", *params[:2], "--json").json["batches"] == 1


@quiet
def test_replay_of_the_first_failure(command, monkeypatch):
    first = run(models.failing, 100, "s", on_error="record").failures[0]
    said = command("replay", "s", named("failing"), "--json", status=1)
    assert (said.json["stream"], said.json["matches"]) == (first.stream, True)
    assert first.error in said.err and "in fragile" in said.err
    monkeypatch.setattr(sys, "stdin", io.StringIO("p 'x is', x\nquit\n"))
    x = mcdist.stream(1, first.stream).random()
    assert f"('x is', {x})" in command("replay", "s", named("failing"), "--pdb", status=1).out
    with environment(MENDED=1):
        assert "does not now" in command("replay", "s", named("failing"), status=3).out


@quiet
@pytest.mark.parametrize("step", [0, 50, 94, 95, 150, 200])
def test_replay_of_a_chain_that_failed(command, step):
    with environment(BREAK_AT=step):
        for n in (10, 53):
            result = run(models.chains, n, "s", on_error="record", sweep={"scale": [1, 2, 3]})
        said = command("replay", "s", named("chains"), "--json", status=1)
    assert said.json["matches"] and said.json["cell"] == result.failures[0].cell == 1
    assert f"at step {step}" in said.err


def test_replay_of_what_ended_a_run(command):
    with pytest.raises(ValueError, match="too large") as raised:
        run(models.failing, 100, "s")
    stream = raised.value.__notes__[0].split("replicate ")[1].split()[0]
    assert "records no failure" in command("replay", "s", named("failing"), status=2).err
    said = command("replay", "s", named("failing"), "--replicate", stream, status=1)
    assert str(raised.value) in said.err


@pytest.mark.parametrize(
    ("name", "n", "choice"),
    [
        ("kept", 230, ("--batch", 2)),
        ("kept", 230, ("--batch", 4)),
        ("job", 230, ("--batch", 4)),
        ("job", 150_000, ("--batch", 2500)),
        ("chains", 43, ("--chain", 2)),
        ("chains", 43, ("--chain", 1, "--draw", 42)),
        ("chains", 43, ("--chain", 1, "--step", 60)),
    ],
)
def test_replay_says_whether_it_matches(command, name, n, choice):
    run(getattr(models, name), n, "s")
    assert "matches the store" in command("replay", "s", named(name), *choice).out
    with environment(SHIFT=1, LATE_SHIFT=1):
        assert "DIFFERS" in command("replay", "s", named(name), *choice, status=3).out


def test_replay_of_a_cell_and_of_what_is_not_there(command, monkeypatch):
    run(models.grouped, 20, "s", sweep={"scale": [1.0, 4.0]}, common=False)
    job = named("grouped")
    assert command("replay", "s", job, "--stream", 19, "--cell", 1, "--json").json["matches"]
    assert command("replay", "s", job, "--stream", 99, "--json").json["matches"] is None
    assert "--cell" in command("replay", "s", job, "--stream", 0, "--cell", 2, status=2).err
    assert "for chains" in command("replay", "s", job, "--stream", 0, "--step", 2, status=2).err
    run(models.job, 150_000, "long")
    monkeypatch.setattr(replay, "_PATIENCE_SECONDS", 0)
    batch = ("replay", "long", named("job"), "--batch", 2500)
    assert "--whole" in command(*batch).out
    assert "matches the store" in command(*batch, "--whole").out
