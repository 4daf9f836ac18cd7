"""Limits on cores and memory, in both versions of control groups."""

import math

import pytest

from mcdist.records import control_groups

VERSION_1 = {
    "cpu,cpuacct/cpu.cfs_quota_us": 250_000,
    "cpu,cpuacct/cpu.cfs_period_us": 100_000,
    "cpu,cpuacct/job/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/job/cpu.cfs_period_us": 100_000,
    "memory/job/memory.limit_in_bytes": 1000,
    "memory/job/memory.usage_in_bytes": 900,
    "memory/job/memory.stat": "inactive_file 1\ntotal_inactive_file 200",
}
VERSION_2 = {
    "job/step/cpu.max": "max 100000",
    "job/step/memory.max": "max",
    "job/cpu.max": "250000 100000",
    "job/memory.max": 1000,
    "job/memory.current": 900,
    "job/memory.stat": "anon 700\nactive_file 50\ninactive_file 150",
}


@pytest.mark.parametrize(
    ("membership", "files", "cores", "free"),
    [
        ("4:memory:/job\n3:cpu,cpuacct:/job\n1:name=systemd:/\n0::/", VERSION_1, 3, 300),
        ("0::/job/step", VERSION_2, 3, 300),
        ("0::/other", VERSION_2, None, math.inf),
    ],
)
def test_limits(membership, files, cores, free, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(control_groups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(control_groups, "ROOT", tmp_path)
    assert (control_groups.cores(), control_groups.free_memory()) == (cores, free)
