"""Which processes a job runs on: started here, or by torchrun or Slurm, or refused."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping
from typing import Any, Literal

from omegaconf import OmegaConf

from rrisk.cli.exits import Reported
from rrisk.cli.preemption import shielded_children
from rrisk.core.checks import count
from rrisk.core.errors import InputError
from rrisk.core.resources import available_cores, by_submitit, launched_as

OWN_RANKS_VARIABLE = "RRISK_OWN_RANKS"
_DDP = ("ddp", "ddp_find_unused_parameters_true")


def check_trainer(trainer: Mapping[str, Any], world_size: int) -> int:
    """The number of ranks that the trainer config asks for, if they can be had."""
    nodes = count("trainer.num_nodes", trainer["num_nodes"])
    accelerator, devices = _placement(trainer)
    if accelerator == "mps":
        raise InputError("Apple's MPS has no float64, in which rrisk holds the scenarios. Use trainer=cpu.")
    if accelerator != "cpu":
        _check_gpus(devices)
    wanted = _size(devices) * nodes
    if wanted > 1 and trainer["strategy"] not in ("auto", *_DDP):
        raise InputError(f"trainer.strategy={trainer['strategy']} cannot run on {wanted} devices. Use trainer=ddp.")
    if world_size not in (1, wanted):
        raise InputError(
            f"The launcher started {world_size} processes, but trainer.devices x trainer.num_nodes is {wanted}. "
            f"Use trainer=ddp trainer.devices={max(world_size // nodes, 1)}, or start {wanted}."
        )
    if world_size == 1 and nodes > 1:
        raise InputError("A run on several nodes needs a launcher on each. Start it with torchrun or srun.")
    return wanted


def trainer_arguments(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """The trainer config as Lightning takes it, with `auto` and -1 decided as `check_trainer` counted them."""
    arguments = {key: value for key, value in trainer.items() if value is not None}
    arguments["accelerator"], arguments["devices"] = _placement(trainer)
    alone = launched_as()[1] == 1
    if alone:
        arguments["strategy"] = "auto"
    elif arguments["strategy"] == "auto":
        arguments["strategy"] = "ddp"
    return {**arguments, "own_ranks": alone or OWN_RANKS_VARIABLE in os.environ}


def _placement(trainer: Mapping[str, Any]) -> tuple[str, int | list[int]]:
    """The accelerator, and the devices of one node: a number, or the GPUs' indices."""
    accelerator = trainer["accelerator"]
    if accelerator == "auto":  # Never MPS, which has no float64.
        accelerator = "cuda" if _gpus() else "cpu"
    elif accelerator == "gpu":
        accelerator = "cuda"
    devices = _read_devices(trainer["devices"])
    if isinstance(devices, list) and accelerator == "cpu":
        return accelerator, len(devices)
    if not isinstance(devices, str):
        return accelerator, devices
    if (world_size := launched_as()[1]) > 1:
        return accelerator, max(world_size // count("trainer.num_nodes", trainer["num_nodes"]), 1)
    if accelerator != "cpu":
        return accelerator, max(_gpus(), 1)
    # One process uses all the cores through its threads, so there are several only where DDP is asked for.
    return accelerator, available_cores() if trainer["strategy"] in _DDP else 1


def _read_devices(devices: Any) -> int | list[int] | Literal["all"]:
    """`trainer.devices` in any of Lightning's spellings: 2, [0,2], "0,2", -1 or auto."""
    if devices in ("auto", -1, "-1"):
        return "all"
    if isinstance(devices, str) and re.fullmatch(r"\d[\d, ]*", devices):
        numbers = [int(number) for number in re.findall(r"\d+", devices)]
        devices = numbers if "," in devices else numbers[0]
    if isinstance(devices, list) and devices:
        indices = [count("An index in trainer.devices", index, at_least=0) for index in devices]
        if len(set(indices)) == len(indices):
            return indices
    if isinstance(devices, list | str):
        raise InputError(
            f"trainer.devices is {devices!r}. Give a number, auto or -1 for all, "
            "or different indices as in 'trainer.devices=[0,2]'."
        )
    return count("trainer.devices", devices)


def _size(devices: int | list[int]) -> int:
    return len(devices) if isinstance(devices, list) else devices


def _check_gpus(devices: int | list[int]) -> None:
    needed = max(devices) + 1 if isinstance(devices, list) else devices
    if (found := _gpus()) < needed:
        raise InputError(
            f"The trainer needs {needed} CUDA device(s), and this machine has {found}. "
            "Use trainer=cpu, or trainer=ddp for CPU processes."
        )


def _gpus() -> int:
    import torch

    return torch.cuda.device_count()


def refuse_sweep_in_launched_rank() -> None:
    if launched_as()[1] > 1:
        raise InputError(
            "A sweep cannot run under torchrun or srun: every rank would start every job. Run the sweep by itself with "
            "trainer=ddp, which starts each job's ranks, or with hydra/launcher=submitit_slurm."
        )


def refuse_impossible_launcher(trainer: Any, launcher: Any) -> None:
    name = str(launcher.get("_target_", "")).rpartition(".")[2]
    nodes = launcher.get("nodes", 1)
    tasks = launcher.get("tasks_per_node", 1)
    if name != "SlurmLauncher" and (trainer.num_nodes > 1 or nodes * tasks > 1):
        raise InputError(
            f"{name} runs each job as one task on this machine. Leave trainer.num_nodes and the launcher's nodes and "
            "tasks_per_node at 1 (trainer=ddp starts the job's ranks), or use hydra/launcher=submitit_slurm."
        )
    devices = _read_devices(list(trainer.devices) if OmegaConf.is_list(trainer.devices) else trainer.devices)
    wanted = tasks if isinstance(devices, str) else _size(devices)
    if nodes != trainer.num_nodes or (nodes * tasks > 1 and tasks != wanted):
        raise InputError(
            f"Slurm would start {nodes} node(s) of {tasks} task(s). Set hydra.launcher.nodes={trainer.num_nodes} and "
            f"hydra.launcher.tasks_per_node={wanted}, to match the trainer."
        )


def run_on_local_ranks(job: Mapping[str, Any], ranks: int) -> None:
    """Start one process for each rank of this job, and wait for them.

    Lightning's own launcher would rerun the whole command line on each rank: every job of a sweep, in lockstep.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        **os.environ,
        "OMP_NUM_THREADS": str(_threads_for_each(ranks)),
        OWN_RANKS_VARIABLE: "1",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "NODE_RANK": "0",
        "WORLD_SIZE": str(ranks),
    }
    workers: list[subprocess.Popen[bytes]] = []
    try:
        for rank in range(ranks):
            environment = {**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)}
            # A session of its own keeps Ctrl-C from the ranks; they are stopped below, in order.
            command = [sys.executable, "-P", "-m", "rrisk.cli.rank"]
            with shielded_children():
                worker = subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, start_new_session=True)
                workers.append(worker)
        for worker in workers:
            assert worker.stdin is not None
            worker.stdin.write(json.dumps(job).encode() + b"\n")
            worker.stdin.flush()
        while None in (codes := [worker.poll() for worker in workers]) and not any(codes):
            time.sleep(0.05)
        if any(codes):
            _wait(workers[0], 5)  # The first rank explains the failure.
            code = workers[0].poll() or next(code for code in codes if code)
            if code < 0:
                print(f"rrisk: a rank was killed by signal {-code}. Go on with rrisk resume.", file=sys.stderr)
            raise Reported(code if code > 0 else 1)
    finally:
        for worker in workers:
            if by_submitit():
                worker.send_signal(signal.SIGINT)  # It is shielded from SIGTERM.
            else:
                worker.terminate()
        for worker in workers:
            _wait(worker, 10)
            worker.kill()
            worker.communicate()


def _threads_for_each(ranks: int) -> int:
    share = max(available_cores() // ranks, 1)
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(asked), share) if asked.isdigit() else share


def _wait(worker: subprocess.Popen[bytes], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while worker.poll() is None and time.monotonic() < deadline:
        time.sleep(0.05)
