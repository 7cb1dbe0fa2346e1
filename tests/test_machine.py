"""The limits of containers and batch jobs, read from mock files."""

import os
import sys
from types import SimpleNamespace

import psutil
import pytest

from jqvp import machine

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")

GB = 2**30
V2 = "29 23 0:26 {top} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "36 27 0:32 / /sys/fs/cgroup rw - tmpfs tmpfs rw,mode=755\n"
    "37 36 0:33 {top} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "38 36 0:35 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "40 36 0:36 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)


@pytest.fixture(autouse=True)
def host(tmp_path, monkeypatch):
    """64 cores and 100 GB free, for a process of 1 GB. Call it to add control groups."""
    own = SimpleNamespace(rss=GB, vms=3 * GB, data=2 * GB)
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: own)
    monkeypatch.setattr("resource.getrlimit", lambda _: (-1, -1))
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def write(groups, mounts, files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (
            files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
        ).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}".rstrip() + "\n")

    return write


def limits():
    return machine.available_memory() / GB, machine.core_count()


def test_without_limits_the_whole_machine_is_free(host):
    assert limits() == (100, 64)
    host("0::/a", V2.format(top="/"), {"a/memory.max": "max", "a/cpu.max": "max 100000"})
    assert limits() == (100, 64)


def test_version_2_takes_the_tightest_of_nested_groups(host):
    files = {
        "job/memory.max": 8 * GB,
        "job/memory.current": 6 * GB,
        "job/memory.stat": f"anon {3 * GB}\nactive_file {GB}\ninactive_file {2 * GB}",
        "job/cpu.max": "800000 100000",
        "job/step/memory.max": 16 * GB,
        "job/step/cpu.max": "250000 100000",
        "job/step/task/memory.max": "max",
        "other/memory.max": 2 * GB,
    }
    host("0::/job/step/task", V2.format(top="/"), files)
    assert limits() == (5, 3)


def test_version_1_has_a_tree_for_each_controller(host):
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/slurm/job/memory.limit_in_bytes": 4 * GB,
        "memory/slurm/job/memory.usage_in_bytes": 3 * GB,
        "memory/slurm/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/user/cpu.cfs_quota_us": 50000,
        "cpu,cpuacct/user/cpu.cfs_period_us": 100000,
    }
    host("4:memory:/slurm/job/step\n3:cpuset:/\n1:cpu,cpuacct:/user", V1.format(top="/"), files)
    assert limits() == (2, 1)


@pytest.mark.parametrize(("group", "top"), [("/", "/"), ("/docker/1f", "/docker/1f"), ("/", "/..")])
def test_a_container_sees_its_own_group_at_the_top(host, group, top):
    host(f"0::{group}", V2.format(top=top), {"memory.max": 4 * GB, "cpu.max": "200000 100000"})
    assert limits() == (3, 2)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"MEM_PER_NODE": "4096", "CPUS_PER_TASK": "2", "CPUS_ON_NODE": "8"}, (3, 2)),
        ({"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "8"}, (7, 8)),
        ({"MEM_PER_NODE": "0", "CPUS_PER_TASK": ""}, (100, 64)),
        ({"MEM_PER_NODE": "512"}, (0, 64)),
    ],
)
def test_slurm_without_control_groups(monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert limits() == expected


@pytest.mark.parametrize(("name", "left"), [("RLIMIT_AS", 7), ("RLIMIT_DATA", 8)])
def test_ulimit(monkeypatch, name, left):
    import resource

    limited = getattr(resource, name)
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (10 * GB if kind == limited else -1, -1)
    )
    assert limits() == (left, 64)
