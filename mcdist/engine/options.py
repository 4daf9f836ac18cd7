"""Reading `run`'s arguments on time, cores and shards, and what the batch system says of them."""

from __future__ import annotations

import datetime
import hashlib
import math
import numbers
import os
import re
import time
from collections.abc import Mapping
from typing import Any

from mcdist.arguments import whole
from mcdist.errors import InputError

MAX_SHARDS = 100_000
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_AMOUNT = (
    r"(\d+\.?\d*|\.\d+)\s*(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?)\s*"
)


def seconds(name: str, value: Any) -> float:
    """A duration: seconds, a timedelta, text such as "1h30m", or Slurm's "[D-]HH:MM:SS"."""
    amount = math.nan
    if isinstance(value, datetime.timedelta):
        amount = value.total_seconds()
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        amount = float(value)
    elif isinstance(value, str):
        text = value.strip().lower()
        if re.fullmatch(r"\d+\.?\d*|\.\d+", text):
            amount = float(text)
        elif re.fullmatch(f"(?:{_AMOUNT})+", text):
            amount = sum(float(x) * _UNITS[unit[0]] for x, unit in re.findall(_AMOUNT, text))
        elif clock := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d\d)", text):
            fields = zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
            amount = sum(int(field or 0) * unit for field, unit in fields)
    if not amount > 0:
        raise InputError(
            f"{name} must be a positive duration, such as 90, '45s', '1h30m' or '04:00:00', "
            f"not {value!r}."
        )
    return amount


def _number(env: Mapping[str, str], *names: str) -> int | None:
    """The first of these variables that starts with a number. Slurm may write "4(x2)"."""
    found = (re.match(r"\d+", env.get(name, "")) for name in names)
    return next((int(match[0]) for match in found if match), None)


def cores() -> int:
    """The cores that this process may use: by its affinity, its control group and its batch job."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    limits.append(
        _number(os.environ, "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "SLURM_JOB_CPUS_PER_NODE")
    )
    limits.append(_number(os.environ, "NSLOTS", "LSB_DJOB_NUMPROC", "NCPUS", "PBS_NUM_PPN"))
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = map(int, file.read().split())
        limits.append(math.ceil(quota / period))
    except (OSError, ValueError):  # no control group, or no quota
        pass
    return min((limit for limit in limits if limit), default=1)


def slurm_seconds_left(ask: bool) -> float | None:
    """Until Slurm ends this job. Before 23.02 it does not say, and with `ask` squeue is run."""
    if end := _number(os.environ, "SLURM_JOB_END_TIME"):
        return end - time.time() if end > time.time() else None
    job = _number(os.environ, "SLURM_JOB_ID")
    if job is None or not ask:
        return None
    import subprocess

    # An array's last element has the array's own id, which would list all the elements.
    array, element = (_number(os.environ, f"SLURM_ARRAY_{key}_ID") for key in ("JOB", "TASK"))
    name = str(job) if array is None or element is None else f"{array}_{element}"
    try:
        command = ["squeue", "--noheader", "--format=%L", f"--jobs={name}"]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
        return seconds("the time left", answer.stdout)
    except (OSError, subprocess.SubprocessError, InputError):  # no squeue, or no limit
        return None


# For each batch system: the variables for an array's index, first, last and step.
_ARRAYS = {
    "Slurm": [f"SLURM_ARRAY_TASK_{key}" for key in ("ID", "MIN", "MAX", "STEP")],
    "SGE": [f"SGE_TASK_{key}" for key in ("ID", "FIRST", "LAST", "STEPSIZE")],
    "LSF": ["LSB_JOBINDEX", "", "LSB_JOBINDEX_END", "LSB_JOBINDEX_STEP"],
    "PBS": ["PBS_ARRAY_INDEX", "", "", ""],
    "Torque": ["PBS_ARRAYID", "", "", ""],
}


def shard(value: Any, env: Mapping[str, str] = os.environ) -> tuple[int, int] | None:
    """(i, k) from a pair, "i/k", "auto" or "auto/k"."""
    if value is None:
        return None
    if isinstance(value, str) and (auto := re.fullmatch(r"auto(?:/(\d+))?", value)):
        value = _from_array(env, whole("the number of shards", int(auto[1])) if auto[1] else None)
    elif isinstance(value, str) and (pair := re.fullmatch(r"(\d+)/(\d+)", value)):
        value = int(pair[1]), int(pair[2])
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"shard must be (i, k), 'i/k', 'auto' or 'auto/k', not {value!r}.")
    count = whole("the number of shards", value[1], 1, MAX_SHARDS)
    index = whole("a shard's index", value[0], 0)
    if index >= count:
        raise InputError(f"There is no shard {index} of {count}: they count from 0 to {count - 1}.")
    return index, count


def _from_array(env: Mapping[str, str], count: int | None) -> tuple[int, int]:
    for system, names in _ARRAYS.items():
        index, first, last, step = (_number(env, name) for name in names)
        if index is None or (system == "LSF" and index == 0):
            continue
        if count is not None:  # any k consecutive indices give every shard, wherever they start
            return index % count, count
        size = _number(env, "SLURM_ARRAY_TASK_COUNT") if system == "Slurm" else None
        first, step = 1 if system == "LSF" else first, step or 1
        if last is None and size and first is not None:
            last = first + (size - 1) * step
        if first is None or last is None:
            raise InputError(
                f"{system} does not say how large this job array is. Give its size, as in "
                "shard='auto/16' or --shard auto/16."
            )
        if size not in (None, (last - first) // step + 1) or (index - first) % step:
            raise InputError(
                f"This job array's indices, {first} to {last}, are not evenly spaced. Give the "
                "number of shards, as in --shard auto/16, and index i does shard i mod 16."
            )
        return (index - first) // step, (last - first) // step + 1
    raise InputError(
        "shard='auto' needs a job array of Slurm, PBS, SGE or LSF, but none of "
        f"{', '.join(names[0] for names in _ARRAYS.values())} is set. Give the shard as i/k."
    )


def array_seed() -> int | None:
    """A seed that all the elements of this job array arrive at, and no other array does."""
    env = os.environ
    jobs = {
        "SLURM_ARRAY_TASK_ID": "SLURM_ARRAY_JOB_ID",
        "SGE_TASK_ID": "JOB_ID",
        "LSB_JOBINDEX": "LSB_JOBID",
        "PBS_ARRAY_INDEX": "PBS_JOBID",
        "PBS_ARRAYID": "PBS_JOBID",
    }
    names = [env.get(job, "") for index, job in jobs.items() if _number(env, index) is not None]
    if not any(names):
        return None
    name = [re.sub(r"\[\d+\]", "[]", name) for name in names]  # PBS writes 123[7].server
    where = [env.get(key, "") for key in ("SLURM_CLUSTER_NAME", "SLURM_SUBMIT_HOST", "USER")]
    return int.from_bytes(hashlib.sha256(repr([name, where]).encode()).digest()[:16], "big")
