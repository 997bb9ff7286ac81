"""Where a Trainer runs: what is refused, the ranks under Slurm, and what is left for the work after the fit."""

import os
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import ClusterEnvironment, SLURMEnvironment

from rrisk.core.errors import InputError
from rrisk.core.resources import srun_tasks


class SlurmTasks(ClusterEnvironment):
    """The tasks of one `srun` as the ranks of a Trainer: `Trainer(strategy="ddp", devices=2, plugins=[SlurmTasks()])`.

    Lightning's own `SLURMEnvironment` refuses `srun -n 2`, and is passed over inside `salloc`, where every task then
    takes itself for rank 0. `rrisk.solve` and the command line use this one by themselves.
    """

    @staticmethod
    def detect() -> bool:
        return srun_tasks() > 1

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        if "MASTER_ADDR" in os.environ:
            return os.environ["MASTER_ADDR"]
        if os.environ.get("SLURM_STEP_NUM_NODES", "1") == "1":
            return "127.0.0.1"
        return SLURMEnvironment.resolve_root_node_address(os.environ["SLURM_STEP_NODELIST"])

    @property
    def main_port(self) -> int:
        """Steps of one job may run side by side, so each has a port of its own, below those that Linux hands out."""
        job = int(os.environ.get("SLURM_JOB_ID", 0))
        step = int(os.environ.get("SLURM_STEP_ID", 0))
        return int(os.environ.get("MASTER_PORT", 15000 + (101 * job + step) % 15000))

    def world_size(self) -> int:
        return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))

    def global_rank(self) -> int:
        return int(os.environ.get("SLURM_PROCID", 0))

    def local_rank(self) -> int:
        return int(os.environ.get("SLURM_LOCALID", 0))

    def node_rank(self) -> int:
        return int(os.environ.get("SLURM_NODEID", 0))

    def set_world_size(self, size: int) -> None:
        """Slurm has fixed it."""

    def set_global_rank(self, rank: int) -> None:
        """Slurm has fixed it."""

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        nodes = int(os.environ.get("SLURM_STEP_NUM_NODES", num_nodes))
        if (self.world_size(), nodes) != (num_devices * num_nodes, num_nodes):
            raise InputError(
                f"srun started {self.world_size()} task(s) on {nodes} node(s), but the trainer has {num_devices} "
                f"device(s) on each of {num_nodes}. Use srun --nodes={num_nodes} --ntasks-per-node={num_devices}."
            )


def require_supported(trainer: Trainer, float64: bool) -> None:
    """Refuse a device or a precision that would fail later with an obscure message, or spoil the stored data."""
    if trainer.strategy.root_device.type == "mps":
        raise InputError(
            "Apple's MPS has no float64, in which rrisk holds the scenarios. Give the Trainer accelerator='cpu'."
        )
    precision = str(trainer.precision)
    if precision == "64-true" and not float64:
        raise InputError(
            "precision=64-true does not apply: these networks train in float32. Leave the precision at 32-true. The "
            "bounds are computed in float64 whatever it is."
        )
    if precision.endswith("16-true"):
        raise InputError(
            f"precision={precision} would round the scenarios and the multipliers to about three digits. Use 32-true, "
            "or bf16-mixed."
        )


def start_method(trainer: Trainer) -> str | None:
    """How the Trainer starts ranks that end with the fit, as under `ddp_fork` or `ddp_spawn`. Else None."""
    method = getattr(trainer.strategy, "_start_method", None)
    return None if method == "popen" else method


def after_fit(trainer: Trainer) -> tuple[str, int]:
    """The device and the number of ranks for the work after a fit.

    A process that has touched a GPU can fork no more, so one whose ranks end with the fit keeps to the CPU.
    """
    return ("cpu", 1) if start_method(trainer) else (str(trainer.strategy.root_device), trainer.world_size)


def has_own(options: dict[str, Any], kind: type, attribute: str) -> bool:
    """Whether a Trainer's arguments bring a plugin of this kind, by itself or as this attribute of the strategy."""
    in_strategy = getattr(options.get("strategy"), attribute, None) is not None
    return in_strategy or any(isinstance(plugin, kind) for plugin in options["plugins"])
