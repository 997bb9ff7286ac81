"""Run rrisk under a real one-node Slurm: srun, salloc, a requeued batch job, and submitit jobs that are stopped.

Run it as root, with the names of some parts or none. It takes a few minutes. What the jobs printed stays in
outputs/slurm/. One node and CPU ranks say nothing about GPUs or about a network between nodes.
"""

import contextlib
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import rrisk
from experiments.measure import output_folder, show, target
from experiments.platform.one_node_cluster import (
    cluster,
    leave_the_network,
    output_of,
    wait_until,
    wait_until_empty,
)

RRISK = (sys.executable, "-m", "rrisk")
STEPS = 600
SMALL = ("problem.scenarios=512", "solver.batch_size=256", "compare_exact=false", "checkpoint_seconds=0")
SHORT = (*SMALL, "solver.steps=60")
LONG = (*SMALL, f"solver.steps={STEPS}")  # Long enough to be stopped half-way.
SUBMITIT = ("-m", "hydra/launcher=submitit_slurm", "hydra.launcher.mem_gb=4", "output=sweep")
FROM_PYTHON = """
import os, numpy, rrisk
from lightning.pytorch import Callback

class Rank(Callback):
    def on_train_start(self, trainer, module):
        task = os.environ["SLURM_PROCID"]
        os.write(1, f"task {task} is rank {trainer.global_rank} of {trainer.world_size}\\n".encode())

problem = rrisk.Aggregation(numpy.random.default_rng(0).lognormal(size=(200, 2)), level=0.9)
rrisk.solve(problem, "neural", steps=20, trainer={"strategy": "ddp", "devices": 2, "callbacks": [Rank()]})
"""


def srun():
    code = started("srun", "-n", "2", *RRISK, *SHORT, "trainer=ddp", "output=run").wait()
    yield check("srun -n 2 gives one report", code == 0 and printed().count("Report:") == 1)
    code = started("srun", "-n", "2", *RRISK, *SHORT, "output=refused").wait()
    yield check("tasks that the trainer does not want are refused", code == 2 and "trainer.devices=2" in printed())


def salloc():
    inside = ("salloc", "-n", "2", "--job-name=interactive", "srun")
    code = started(*inside, *RRISK, *SHORT, "trainer=ddp", "output=run").wait()
    yield check("srun inside salloc gives one report", code == 0 and printed().count("Report:") == 1)
    code = started(*inside, sys.executable, "-c", FROM_PYTHON).wait()
    true_ranks = all(f"task {rank} is rank {rank} of 2" in printed() for rank in (0, 1))
    yield check("rrisk.solve has the true ranks inside salloc", code == 0 and true_ranks)


def requeue():
    command = shlex.join(["srun", *RRISK, *LONG, "trainer=ddp"])
    job = output_of("sbatch", "--parsable", "--requeue", "-n", "2", "--output=job.out", "--wrap", command).strip()
    wait_for_checkpoint()
    output_of("scontrol", "requeue", job)
    wait_until_empty()
    (folder,) = Path("outputs").iterdir()
    yield check("a requeued batch job resumes, with no output= given", resumed(folder))


def preempt():
    """Slurm takes the cores away, and requeues the job. That job starts its own two ranks."""
    sweep = started(*RRISK, *SUBMITIT, *LONG, "trainer=ddp", "hydra.launcher.cpus_per_task=2", "overwrite=true")
    wait_for_checkpoint()
    started("srun", "--partition=high", "-n", "2", "true").wait()
    yield check("a pre-empted submitit job resumes", sweep.wait() == 0 and resumed("sweep/0"))


def warning_signal():
    """Slurm warns a job of two tasks, which then requeues itself."""
    sweep = started(*RRISK, *SUBMITIT, *LONG, "trainer=ddp", "hydra.launcher.tasks_per_node=2")
    wait_for_checkpoint()
    output_of("scancel", "--signal=USR2", "--user=root")
    yield check("a submitit job that requeues itself resumes", sweep.wait() == 0 and resumed("sweep/0"))


def timeout():
    """Submitit takes its signal for a timeout in any job of ten minutes or less."""
    sweep = started(*RRISK, *SUBMITIT, *LONG, "hydra.launcher.timeout_min=10", "hydra.launcher.max_num_timeout=0")
    wait_for_checkpoint()
    output_of("scancel", "--signal=USR2", "--user=root")
    code = sweep.wait()
    state = json.loads(Path("sweep/0/run.json").read_text())["state"]
    told = "rrisk resume sweep" in Path("command.out").read_text()
    yield check("a submitit job out of time says how to go on", (code, state, told) == (1, "interrupted", True))


def started(*command):
    with open("command.out", "a") as log:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def wait_for_checkpoint():
    wait_until(lambda: any(Path().rglob("fit-0.ckpt")) or "Traceback" in printed(), "the first checkpoint")


def printed():
    return "".join(file.read_text() for suffix in ("out", "err") for file in Path().rglob(f"*.{suffix}"))


def resumed(folder):
    steps = rrisk.load(folder).history["step"]
    return "Resuming" in printed() and steps.is_unique and steps.iloc[-1] == STEPS


def check(name, passed):
    clean = "Traceback" not in printed()
    return target(
        name, "yes, with no traceback", ("yes" if passed else "no") + ", traceback" * (not clean), passed and clean
    )


PARTS = {part.__name__: part for part in (srun, salloc, requeue, preempt, warning_signal, timeout)}

if __name__ == "__main__":
    leave_the_network()
    rows = []
    with cluster():
        for name in sys.argv[1:] or PARTS:
            shutil.rmtree(output_folder(f"slurm/{name}"))
            with contextlib.chdir(output_folder(f"slurm/{name}")):
                rows += PARTS[name]()
                wait_until_empty()
        show(output_of("srun", "--version").strip(), rows)
    sys.exit(any(row["outcome"] != "met" for row in rows))
