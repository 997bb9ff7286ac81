"""A container's or a job's limits count, and running out of memory is called that."""

import os
from types import SimpleNamespace

import pytest
import torch

import rrisk
from rrisk.core import resources
from rrisk.core.checks import require_memory

GB = 2**30
VERSION_2 = {
    "cgroup": "0::/job/step",
    "mountinfo": "30 20 0:26 / {root}/all rw,nosuid shared:4 - cgroup2 cgroup2 rw",
    "all/job/cpu.max": "350000 100000",
    "all/job/memory.max": 4 * GB,
    "all/job/memory.current": 3 * GB,
    "all/job/memory.stat": f"anon {2 * GB}\ninactive_file {GB}",
    "all/job/step/cpu.max": "max 100000",
    "all/job/step/memory.max": "max",
    "all/job/step/memory.current": GB,
}
VERSION_1 = {
    "cgroup": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n1:cpuset:/\n0::/",
    "mountinfo": "37 36 0:33 /docker/abc {root}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "40 36 0:36 / {root}/memory rw - cgroup cgroup rw,memory",
    "cpu/cpu.cfs_quota_us": 300000,
    "cpu/cpu.cfs_period_us": 100000,
    "memory/memory.limit_in_bytes": 2**63 - 4096,
    "memory/memory.usage_in_bytes": 9 * GB,
    "memory/docker/abc/memory.limit_in_bytes": 4 * GB,
    "memory/docker/abc/memory.usage_in_bytes": 3 * GB,
    "memory/docker/abc/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 100 GB."""
    monkeypatch.setattr(resources, "_OWN_PROCESS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda process: set(range(64)), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr("psutil.Process.memory_info", lambda process: SimpleNamespace(rss=GB, vms=GB))
    monkeypatch.setattr("os.environ", {})
    return tmp_path


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_cgroup_limits(machine, files):
    resources.limit_threads()
    assert (resources.available_cores(), resources.available_memory()) == (64, 100 * GB)
    assert "OMP_NUM_THREADS" not in os.environ
    for name, text in files.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(f"{text}\n".format(root=machine))
    resources.limit_threads()
    assert (resources.available_cores(), resources.available_memory()) == (3, 2 * GB)
    assert os.environ["OMP_NUM_THREADS"] == "3"
    with pytest.raises(rrisk.InputError, match=r"2\.1 GB is free"):
        require_memory(3 * GB, "The job", "")


@pytest.mark.parametrize(
    ("variables", "cores", "memory"),
    [
        ({"CPUS_ON_NODE": 8, "CPUS_PER_TASK": 2, "MEM_PER_NODE": 8192}, 8, 7),
        ({"CPUS_ON_NODE": 8, "MEM_PER_CPU": 2048, "STEP_NUM_TASKS": 4, "STEP_NUM_NODES": 2}, 4, 7),
        ({"CPUS_ON_NODE": 8, "CPUS_PER_TASK": 2, "STEP_NUM_TASKS": 1, "MEM_PER_NODE": 0}, 2, 100),
    ],
)
def test_slurm_limits(machine, variables, cores, memory):
    os.environ.update({f"SLURM_{name}": str(value) for name, value in variables.items()})
    assert (resources.available_cores(), resources.available_memory()) == (cores, memory * GB)


def greedy(x):
    return x.sum(-1) + torch.empty(2**58).sum()


def test_a_loss_that_runs_out_of_memory_is_not_blamed_for_its_shape(cli):
    with pytest.raises(MemoryError, match=r"solver\.batch_size"):
        rrisk.solve(rrisk.Shift(greedy, [[1.0, 2.0], [2.0, 1.0]], radius=0.1), steps=2)
    done = cli("problem.scenarios=64", "loss=custom", f"loss.function={__name__}.greedy", ok=False)
    assert done.returncode == 1 and "out of memory" in done.stderr and "shape" not in done.stderr
