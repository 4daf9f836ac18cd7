"""The limits that Linux's control groups, of version 1 or 2, put on this process."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP, ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _folders(controller: str) -> Iterator[Path]:
    """This process's groups and all those above them. A container may show only the top one."""
    for line in filter(lambda line: line.count(":") >= 2, _words(MEMBERSHIP)):
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        for mount in {controllers, controllers and controller}:
            yield from (ROOT / mount / folder for folder in (group, *group.parents))


def cores() -> int | None:
    """The tightest quota of processor time, in cores, if there is one."""
    limits = []
    for folder in _folders("cpu"):
        words = _words(folder / "cpu.max")
        words = words or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        with contextlib.suppress(ValueError):  # no such group, or "max"
            quota, period = map(int, words)
            limits += [math.ceil(quota / period)] if quota > 0 else []
    return min(limits, default=None)


def free_memory() -> float:
    """The bytes left under the tightest limit. Cached files give way, so they count as free."""
    free = math.inf
    for folder in _folders("memory"):
        for limit, usage, prefix in (
            ("memory.max", "memory.current", ""),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
        ):
            with contextlib.suppress(ValueError, IndexError):  # no such group, or "max"
                most, used = int(_words(folder / limit)[0]), sum(map(int, _words(folder / usage)))
                words = _words(folder / "memory.stat")
                stat = dict(zip(words[::2], words[1::2], strict=True))
                used -= sum(int(stat.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
                free = min(free, max(0, most - max(0, used)))
    return free
