"""What this process was given: its rank among those that torchrun or Slurm started, its cores and its memory.

A container or a Slurm job may allow less than the machine has, and `os.cpu_count()` and `psutil` do not see that.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_OWN_PROCESS = Path("/proc/self")
_EXHAUSTED = re.compile(r"out of memory|can't allocate memory|not enough memory|std::bad_alloc", re.IGNORECASE)


def by_torchrun() -> bool:
    """Or by anything else that sets torch's variables, as rrisk does for the ranks that it starts."""
    return "LOCAL_RANK" in os.environ and "WORLD_SIZE" in os.environ


def srun_tasks() -> int:
    """How many tasks `srun` started, this one included. A batch script or an `salloc` shell is one process."""
    if "SLURM_PROCID" not in os.environ or by_torchrun():
        return 1
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def launched_as() -> tuple[int, int]:
    """This process's rank, and the number of ranks that a launcher started."""
    if by_torchrun():
        return int(os.environ.get("RANK", os.environ["LOCAL_RANK"])), int(os.environ["WORLD_SIZE"])
    return (int(os.environ["SLURM_PROCID"]), srun_tasks()) if srun_tasks() > 1 else (0, 1)


def by_submitit() -> bool:
    return "SUBMITIT_EXECUTOR" in os.environ


def scheduler_job() -> str | None:
    """The number of the batch job, which stays the same when it is requeued."""
    return os.environ.get("SUBMITIT_LOCAL_JOB_ID") or os.environ.get("SLURM_JOB_ID")


def requeued() -> bool:
    """Whether Slurm has started this job before."""
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


class OutOfMemory(MemoryError):
    """Torch could not allocate a tensor. The message names the remedy."""


def available_cores() -> int:
    """The least of the affinity mask, the cgroups' CPU quotas and what Slurm has allotted."""
    limits: list[float] = [_visible_cores()]
    for folder in _cgroups("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():  # No quota reads "max" in version 2, and -1 in version 1.
            limits.append(int(words[0]) / int(words[1]))
    if on_node := _slurm("CPUS_ON_NODE"):
        limits.append(on_node / _tasks_on_node())
    if _slurm("STEP_NUM_TASKS") and (per_task := _slurm("CPUS_PER_TASK")):  # A batch script has all its tasks' cores.
        limits.append(per_task)
    return max(math.floor(min(limits)), 1)


def limit_threads() -> None:
    """Keep libraries that are yet to load to `available_cores`. They see the affinity mask, but no quota."""
    cores = available_cores()
    if cores < _visible_cores():
        os.environ.setdefault("OMP_NUM_THREADS", str(cores))  # Torch, OpenBLAS and MKL all read it.


def available_memory() -> int:
    """The bytes that can still be had: the least of what the machine, the cgroups, Slurm and `ulimit -v` leave."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for folder in _cgroups("memory"):
        limit = _words(folder / "memory.max") or _words(folder / "memory.limit_in_bytes")
        usage = _words(folder / "memory.current") or _words(folder / "memory.usage_in_bytes")
        if limit and usage and limit[0].isdigit():
            limits.append(int(limit[0]) - int(usage[0]) + _file_cache(folder))
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"):
        limits.append(megabytes * 2**20 // _tasks_on_node() - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (addresses := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        limits.append(addresses - used.vms)
    return max(min(limits), 0)


def is_out_of_memory(error: BaseException) -> bool:
    """Torch reports it as a RuntimeError, which on the CPU has no class of its own."""
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and bool(_EXHAUSTED.search(str(error))))


@contextmanager
def plain_memory_errors() -> Iterator[None]:
    """Raise torch's lack of memory as a MemoryError, which no handler takes for a fault in the user's function."""
    try:
        yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise OutOfMemory(
            "The run ran out of memory. Lower solver.batch_size, use fewer scenarios, or have your function work "
            f"through its rows in parts. Torch said: {str(error).splitlines()[0]}"
        ) from error


def _visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, whose limits hold too. Versions 1 and 2."""
    groups = {}
    for line in _lines(_OWN_PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(",") or not controllers:
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(_OWN_PROCESS / "mountinfo"):
        fields = line.split(" ")
        kind = fields[-3]
        if kind in groups and (kind == "cgroup2" or controller in fields[-1].split(",")):
            yield Path(fields[4])
            with suppress(ValueError):  # A container may have only its own group mounted.
                below = groups[kind].relative_to(fields[3])
                yield from (fields[4] / path for path in (below, *below.parents) if path.name)


def _file_cache(folder: Path) -> int:
    """The part of a cgroup's usage that the kernel gives back when memory runs short."""
    words = _words(folder / "memory.stat")
    sizes = dict(zip(words[::2], words[1::2], strict=False))
    return sum(int(sizes.get(f"total_{name}", sizes.get(name, 0))) for name in ("active_file", "inactive_file"))


def _tasks_on_node() -> int:
    return math.ceil(max(_slurm("STEP_NUM_TASKS"), 1) / max(_slurm("STEP_NUM_NODES"), 1))


def _slurm(name: str) -> int:
    """A count from Slurm's variables, or 0."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdigit() else 0


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _words(file: Path) -> list[str]:
    return " ".join(_lines(file)).split()
