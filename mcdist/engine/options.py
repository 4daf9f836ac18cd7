"""Reading `run`'s arguments on time, cores and shards, and what the batch system says of them."""

from __future__ import annotations

import datetime
import math
import numbers
import os
import re
import time
from collections.abc import Mapping
from typing import Any

from mcdist.arguments import whole
from mcdist.engine import batch_systems
from mcdist.engine.batch_systems import number
from mcdist.errors import InputError, warn
from mcdist.records import control_groups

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


def cores() -> int:
    """The cores that this process may use: by its affinity, its control group and its batch job."""
    mine = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(filter(None, [mine or 1, batch_systems.cores(os.environ), control_groups.cores()]))


def slurm_seconds_left(ask: bool) -> float | None:
    """Until Slurm ends this job. Before 23.02 it does not say, and with `ask` squeue is run."""
    if end := number(os.environ, "SLURM_JOB_END_TIME"):
        return end - time.time() if end > time.time() else None
    job = number(os.environ, "SLURM_JOB_ID")
    if job is None or not ask:
        return None
    import subprocess

    # An array's last element has the array's own id, which would list all the elements.
    array, element = (number(os.environ, f"SLURM_ARRAY_{key}_ID") for key in ("JOB", "TASK"))
    name = str(job) if array is None or element is None else f"{array}_{element}"
    try:
        command = ["squeue", "--noheader", "--format=%L", f"--jobs={name}"]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
        return seconds("the time left", answer.stdout)
    except (OSError, subprocess.SubprocessError, InputError):  # no squeue, or no limit
        return None


def shard(value: Any, env: Mapping[str, str] = os.environ) -> tuple[int, int] | None:
    """(i, k) from a pair, "i/k", "auto" or "auto/k"."""
    if value is None:
        return None
    if isinstance(value, str) and (auto := re.fullmatch(r"auto(?:/(\d+))?", value)):
        size = whole("the number of shards", int(auto[1])) if auto[1] else None
        value = batch_systems.shard(env, size)
    elif isinstance(value, str) and (pair := re.fullmatch(r"(\d+)/(\d+)", value)):
        value = int(pair[1]), int(pair[2])
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"shard must be (i, k), 'i/k', 'auto' or 'auto/k', not {value!r}.")
    count = whole("the number of shards", value[1], 1, MAX_SHARDS)
    index = whole("a shard's index", value[0], 0)
    if index >= count:
        raise InputError(f"There is no shard {index} of {count}: they count from 0 to {count - 1}.")
    return index, count


def warn_of_repeats(share: tuple[int, int] | None, client: Any) -> None:
    """Say so if srun or mpirun started this program several times, and each does all the work."""
    _, count = batch_systems.rank(os.environ) or (0, 1)
    if count > 1 and share is None and client is None:
        warn(
            f"srun or mpirun started {count} copies of this program, and each does the whole run: "
            "with one seed, they repeat each other. To share the work, pass shard='auto' and a "
            "store (--shard auto --store FOLDER), or start one copy with more cores."
        )


def array_seed() -> int | None:
    """A seed that all the shards of this job arrive at, if the batch system offers one."""
    return batch_systems.shared_seed(os.environ)
