"""What Slurm, PBS, SGE, LSF and MPI launchers tell a process through its environment."""

from __future__ import annotations

import hashlib
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path

from mcdist.errors import InputError, warn

Env = Mapping[str, str]

# For each batch system: the variables for an array's index, first, last and step.
_ARRAYS = {
    "Slurm": [f"SLURM_ARRAY_TASK_{key}" for key in ("ID", "MIN", "MAX", "STEP")],
    "SGE": [f"SGE_TASK_{key}" for key in ("ID", "FIRST", "LAST", "STEPSIZE")],
    "LSF": ["LSB_JOBINDEX", "", "LSB_JOBINDEX_END", "LSB_JOBINDEX_STEP"],
    "PBS": ["PBS_ARRAY_INDEX", "", "", ""],
    "Torque": ["PBS_ARRAYID", "", "", ""],
}
_MPI_PREFIXES = ("OMPI_COMM_WORLD", "MV2_COMM_WORLD", "PMI")
_SPECIAL_STEPS = 0xFFFFFFF0  # Slurm numbers a job's script and its interactive shell from here


def number(env: Env, *names: str) -> int | None:
    """The first of these variables that starts with a number. Slurm may write "4(x2)"."""
    found = (re.match(r"\d+", env.get(name, "")) for name in names)
    return next((int(match[0]) for match in found if match), None)


def rank(env: Env) -> tuple[int, int] | None:
    """(i, k) if this is process i of k that mpirun or srun started together."""
    # MPI first: under mpirun, Slurm's variables describe MPI's daemons.
    for prefix in _MPI_PREFIXES:
        index, count = number(env, f"{prefix}_RANK"), number(env, f"{prefix}_SIZE")
        if index is not None and count:
            return index, count
    index, step = number(env, "SLURM_PROCID"), number(env, "SLURM_STEP_ID", "SLURM_STEPID")
    count = number(env, "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    # A job's own script also has a task's number and the job's count of tasks, but runs once. So
    # does a command typed into the terminal of `srun --pty`.
    in_step = (
        bool(index or "SLURM_STEP_NUM_TASKS" in env) if step is None else step < _SPECIAL_STEPS
    )
    if index is None or not count or not in_step or "SLURM_PTY_PORT" in env:
        return None
    return index, count


def cores(env: Env) -> int:
    """This process's share of the cores that its job has on this machine."""
    neighbours = 1
    if rank(env):
        local = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")
        neighbours = number(env, *local, "SLURM_STEP_TASKS_PER_NODE") or 1
    if own := number(env, "SLURM_CPUS_PER_TASK"):
        on_node = number(env, "SLURM_CPUS_ON_NODE") or own * neighbours
        return max(1, min(own, on_node // neighbours))
    limits = [
        os.cpu_count() if neighbours > 1 else None,
        number(env, "SLURM_CPUS_ON_NODE", "SLURM_JOB_CPUS_PER_NODE"),
        number(env, "NSLOTS", "PBS_NUM_PPN"),
        _lsf_cores(env),
        _pbs_cores(env),
    ]
    return max(1, min(filter(None, limits), default=2**31) // neighbours)


def _is_here(host: str) -> bool:
    import socket

    return host.partition(".")[0] == socket.gethostname().partition(".")[0]


def _lsf_cores(env: Env) -> int | None:
    """LSB_DJOB_NUMPROC counts the slots on all of a job's hosts."""
    hosts = re.findall(r"(\S+) (\d+)", env.get("LSB_MCPU_HOSTS", ""))
    here = sum(int(slots) for host, slots in hosts if _is_here(host))
    return here or number(env, "LSB_DJOB_NUMPROC")


def _pbs_cores(env: Env) -> int | None:
    """NCPUS is the threads of one MPI process, and the node file has a line for each process."""
    if not (threads := number(env, "NCPUS")):
        return None
    try:
        hosts = Path(env["PBS_NODEFILE"]).read_text().split()
    except (KeyError, OSError):
        return threads
    # The job's script runs on the first host, whatever name that goes by.
    return threads * (sum(map(_is_here, hosts)) or sum(host == hosts[0] for host in hosts) or 1)


def shard(env: Env, count: int | None) -> tuple[int, int]:
    """This process's shard. Each element of an array divides its share among its processes."""
    element, process = _element(env, count), rank(env)
    if element is None and process is None:
        raise InputError(
            "shard='auto' needs a job array of Slurm, PBS, SGE or LSF, or a start by srun or "
            f"mpirun, but none of {', '.join(names[0] for names in _ARRAYS.values())} or a "
            "process's rank is set. Give the shard as i/k."
        )
    (i, k), (j, m) = element or (0, 1), process or (0, 1)
    if element is None and count not in (None, m):
        raise InputError(
            f"shard='auto/{count}' asks for {count} shards, but {m} processes were started, and "
            "not by a job array. Use shard='auto'."
        )
    return i * m + j, k * m


def _element(env: Env, count: int | None) -> tuple[int, int] | None:
    for system, names in _ARRAYS.items():
        index, first, last, step = (number(env, name) for name in names)
        if index is None or (system == "LSF" and index == 0):
            continue
        size = number(env, "SLURM_ARRAY_TASK_COUNT") if system == "Slurm" else None
        first, step = 1 if system == "LSF" else first, step or 1
        if last is None and size and first is not None:
            last = first + (size - 1) * step
        spaced = None if first is None or last is None else (last - first) // step + 1
        if count is not None:  # any k consecutive indices give every shard, wherever they start
            if system != "LSF" and spaced and spaced >= count and math.gcd(step, count) > 1:
                raise InputError(
                    f"Index i does shard i mod {count}, so this array's steps of {step} would "
                    "repeat some shards and miss others. Use shard='auto', or steps of 1."
                )
            return index % count, count
        if first is None or spaced is None:
            raise InputError(
                f"{system} does not say how large this job array is. Give its size, as in "
                "shard='auto/16' or --shard auto/16."
            )
        if size not in (None, spaced) or (index - first) % step:
            raise InputError(
                f"This job array's indices, up to {last}, are a list or are not evenly spaced from "
                f"{first}, and {system} does not say what they are. Submit a range, such as "
                f"1-{size or spaced}. To submit some elements again, give the size of the whole "
                "array, as in --shard auto/16: index i then does shard i mod 16."
            )
        if system == "LSF" and index != 1:
            warn(
                f"LSF does not say where a job array starts, so this one is taken to run from 1 "
                f"to {last}. If it does not, some shards will be left undone. Give the array's "
                "size, as in --shard auto/16, which is right wherever it starts."
            )
        return (index - first) // step, spaced
    return None


def shared_seed(env: Env) -> int | None:
    """A seed that all the processes of this job array or srun arrive at, and no others do."""
    jobs = {
        "SLURM_ARRAY_TASK_ID": "SLURM_ARRAY_JOB_ID",
        "SGE_TASK_ID": "JOB_ID",
        "LSB_JOBINDEX": "LSB_JOBID",
        "PBS_ARRAY_INDEX": "PBS_JOBID",
        "PBS_ARRAYID": "PBS_JOBID",
    }
    names = [env.get(job, "") for index, job in jobs.items() if number(env, index) is not None]
    # Under mpirun only some of the processes may be inside a step of Slurm's.
    by_srun = rank(env) and "OMPI_COMM_WORLD_RANK" not in env and "MPI_LOCALNRANKS" not in env
    if not any(names) and by_srun and "SLURM_JOB_ID" in env:
        names = [env["SLURM_JOB_ID"], env.get("SLURM_STEP_ID", "")]
    if not any(names):
        return None
    name = [re.sub(r"\[\d+\]", "[]", name) for name in names]  # PBS writes 123[7].server
    where = [env.get(key, "") for key in ("SLURM_CLUSTER_NAME", "SLURM_SUBMIT_HOST", "USER")]
    return int.from_bytes(hashlib.sha256(repr([name, where]).encode()).digest()[:16], "big")
