"""Shards of one run, and what batch systems say of them."""

import datetime
import json
import os
import socket

import pytest
import store_models as models
from store_models import environment, launch, run

import mcdist
from mcdist.engine import batch_systems, options
from mcdist.errors import InputError


def slurm(index, first, last, step=1, count=None):
    values = {"ID": index, "MIN": first, "MAX": last, "STEP": step}
    values["COUNT"] = count or (last - first) // step + 1
    return {f"SLURM_ARRAY_TASK_{key}": str(value) for key, value in values.items()}


def sge(index, first, last, step=1):
    values = {"ID": index, "FIRST": first, "LAST": last, "STEPSIZE": step}
    return {f"SGE_TASK_{key}": str(value) for key, value in values.items()}


def srun(index, count):
    return {"SLURM_PROCID": str(index), "SLURM_STEP_NUM_TASKS": str(count), "SLURM_STEP_ID": "0"}


def mpirun(index, count):
    return {"OMPI_COMM_WORLD_RANK": str(index), "OMPI_COMM_WORLD_SIZE": str(count)}


@pytest.mark.filterwarnings("ignore:LSF does not say")
@pytest.mark.parametrize(
    ("value", "elements"),
    [
        ("auto", [slurm(i, 0, 3) for i in range(4)]),
        ("auto", [slurm(i, 1, 4) for i in range(1, 5)]),
        ("auto", [slurm(i, 10, 40, 10) for i in (10, 20, 30, 40)]),
        ("auto", [sge(i, 1, 4) for i in range(1, 5)]),
        ("auto", [sge(i, 1, 8, 2) for i in (1, 3, 5, 7)]),
        ("auto", [{"LSB_JOBINDEX": str(i), "LSB_JOBINDEX_END": "4"} for i in range(1, 5)]),
        ("auto/4", [{"PBS_ARRAY_INDEX": str(i)} for i in range(1, 5)]),
        ("auto/4", [{"PBS_ARRAY_INDEX": str(i)} for i in range(4)]),
        ("auto", [srun(i, 4) for i in range(4)]),
        ("auto", [srun(i // 2, 2) | mpirun(i, 4) for i in range(4)]),
        ("auto", [{"PMI_RANK": str(i), "PMI_SIZE": "4"} for i in range(4)]),
        ("auto", [slurm(i, 1, 2) | srun(j, 2) for i in (1, 2) for j in (0, 1)]),
        ("auto/4", [{"LSB_JOBINDEX": str(i), "LSB_JOBINDEX_END": "8"} for i in range(5, 9)]),
        ("auto/4", [{"PBS_ARRAYID": str(i)} for i in range(1, 5)]),
    ],
)
def test_an_array_does_each_shard_once(value, elements):
    assert sorted(options.shard(value, env) for env in elements) == [(i, 4) for i in range(4)]


def test_with_a_count_an_element_keeps_its_shard_when_submitted_alone():
    assert options.shard("auto/8", slurm(5, 5, 5)) == options.shard("auto/8", slurm(5, 0, 7))


@pytest.mark.parametrize(
    ("value", "env", "words"),
    [
        ("auto", {}, "needs a job array"),
        ("auto", {"SGE_TASK_ID": "undefined", "LSB_JOBINDEX": "0"}, "needs a job array"),
        ("auto", {"PBS_ARRAY_INDEX": "1"}, "PBS does not say how large"),
        ("auto", slurm(3, 1, 9, count=3), "not evenly spaced"),
        ("auto", slurm(0, 0, 8, count=3), "are a list .* Submit a range"),
        ("auto/4", slurm(10, 10, 40, 10), "repeat some shards"),
        ("auto", {"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, "needs a job array"),
        ("auto/4", srun(0, 2), "2 processes were started"),
        ("4/4", {}, "count from 0 to 3"),
        ("auto/0", slurm(0, 0, 3), "number of shards"),
        ((0.5, 2), {}, "index"),
        ("half", {}, "shard must be"),
    ],
)
def test_bad_shards(value, env, words):
    with pytest.raises(InputError, match=words):
        options.shard(value, env)


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        (90, 90),
        ("1h30m", 5400),
        ("2 days", 172_800),
        ("04:00:00", 14_400),
        ("1-00:00:01", 86_401),
        ("9:30\n", 570),
        (datetime.timedelta(minutes=1), 60),
    ],
)
def test_durations(value, seconds):
    assert options.seconds("time_limit", value) == seconds


@pytest.mark.parametrize("value", [0, -1, float("nan"), True, "", "soon", "5ms", "UNLIMITED"])
def test_bad_durations(value):
    with pytest.raises(InputError, match="time_limit must be a positive duration"):
        options.seconds("time_limit", value)


@pytest.mark.parametrize(
    ("job", "n", "more"),
    [
        (models.kept, 1030, {}),
        (models.replicates, 2, {}),
        (models.replicates, 5, {"sweep": {"scale": list(range(1, 18))}}),
        (models.chains, 43, {}),
        (models.chains, 23, {"sweep": {"scale": [1.0, 2.0]}}),
    ],
)
def test_shards_add_up_and_can_be_extended(job, n, more, tmp_path):
    for size, count in ((n, 3), (2 * n, 3), (3 * n, 4)):
        for index in reversed(range(count)):
            run(job, size, tmp_path, shard=(index, count), **more)
        result = mcdist.load(tmp_path)
        assert result.complete and result.digest == run(job, size, **more).digest


def test_missing_shards_are_named_and_a_plain_run_fills_them_in(tmp_path):
    for index in (0, 2):
        run(models.kept, 2000, tmp_path, shard=(index, 4))
    partial = mcdist.load(tmp_path)
    assert (partial.n, partial.complete) == (1000, False)
    assert "shards: 1/4, 3/4" in repr(partial)
    result, calls = models.counted(models.kept, 2000, tmp_path)
    assert result.digest == run(models.kept, 2000).digest and calls == 21


def test_seedless_shards_that_start_together_agree(tmp_path):
    shards = [launch("job", 3000, tmp_path, "--shard", f"{i}/3", "--workers", 1) for i in range(3)]
    seeds = {json.loads(shard.communicate()[0])["seed"] for shard in shards}
    assert [shard.returncode for shard in shards] == [0, 0, 0]
    (seed,) = seeds
    assert mcdist.load(tmp_path).digest == run(models.job, 3000, seed=seed).digest


def test_the_loser_of_a_race_for_the_plan_takes_the_winners_seed(tmp_path, monkeypatch):
    link = os.link

    def overtaken(source, target):
        monkeypatch.setattr(os, "link", link)
        run(models.job, 500, tmp_path, seed=77, shard=(0, 2))
        link(source, target)

    monkeypatch.setattr(os, "link", overtaken)
    assert run(models.job, 500, tmp_path, seed=None, shard=(1, 2)).seed == 77
    assert mcdist.load(tmp_path).digest == run(models.job, 500, seed=77).digest


def test_a_file_system_without_hard_links(tmp_path, monkeypatch):
    def refuse(source, target):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    run(models.job, 500, tmp_path)
    assert mcdist.load(tmp_path).digest == run(models.job, 500).digest


@pytest.mark.parametrize(
    "element",
    [
        lambda job, i: slurm(i, 1, 2) | {"SLURM_ARRAY_JOB_ID": job, "SLURM_JOB_ID": "x"},
        lambda job, i: sge(i, 1, 2) | {"JOB_ID": job},
        lambda job, i: {"LSB_JOBINDEX": i, "LSB_JOBID": job},
        lambda job, i: {"PBS_ARRAY_INDEX": i, "PBS_JOBID": f"{job}[{i}].server"},
    ],
    ids=["Slurm", "SGE", "LSF", "PBS"],
)
def test_seedless_elements_with_their_own_stores_agree(element, tmp_path):
    def seed(job, i):
        with environment(**element(job, i)):
            return run(models.job, 100, tmp_path / f"{job}-{i}", seed=None, shard="auto/2").seed

    assert seed(41, 1) == seed(41, 2) != seed(42, 1)


def test_lsf_says_what_it_assumes():
    with pytest.warns(mcdist.MonteCarloWarning, match="from 1 to 8.* auto/16"):
        options.shard("auto", {"LSB_JOBINDEX": "5", "LSB_JOBINDEX_END": "8"})


@pytest.mark.parametrize("launcher", [srun, mpirun])
def test_processes_started_together_share_the_work_or_say_that_they_do_not(launcher, tmp_path):
    for index in range(3):
        with environment(**launcher(index, 3)):
            run(models.job, 500, tmp_path, shard="auto")
            with pytest.warns(mcdist.MonteCarloWarning, match="3 copies .* repeat each other"):
                whole = run(models.job, 500)
        assert mcdist.load(tmp_path).complete == (index == 2)
    assert mcdist.load(tmp_path).digest == whole.digest


def test_cores_are_those_of_this_process_on_this_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    here, nodes = socket.gethostname(), tmp_path / "nodes"
    nodes.write_text(f"{here}\n" * 8 + "elsewhere\n" * 4)
    pbs = {"NCPUS": "2", "PBS_NODEFILE": str(nodes)}
    four = mpirun(0, 4) | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}
    for env, cores in [
        (pbs, 16),
        (pbs | four, 4),
        (four, 16),
        ({"LSB_DJOB_NUMPROC": "12", "LSB_MCPU_HOSTS": f"elsewhere 8 {here} 4"}, 4),
        (srun(1, 6) | {"SLURM_CPUS_ON_NODE": "6", "SLURM_STEP_TASKS_PER_NODE": "3(x2)"}, 2),
    ]:
        assert batch_systems.cores(env) == cores
