"""What started this process, as the variables of torchrun, Slurm and submitit tell it."""

import os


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
