"""Run one job, or a sweep of them, through Hydra."""

import os
import sys
import traceback
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from rrisk.cli.config_folders import BUILT_IN, USER_FOLDER_VARIABLE, add_user_code, take_user_folder
from rrisk.cli.main import Reported, report, run_and_exit
from rrisk.cli.overrides import fresh_output, key_of, plain_config_errors, prepared
from rrisk.core.errors import InputError, TrainingError

_FLAGS_WITH_VALUE = ("--cfg", "-c", "--package", "-p", "--info", "-i")


def command(arguments: list[str]) -> None:
    arguments, user_folder = take_user_folder(arguments)
    flags: list[str] = []
    overrides: list[str] = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        is_flag = word.startswith("-") or (before in _FLAGS_WITH_VALUE and "=" not in word)
        (flags if is_flag else overrides).append(word)
    overrides = prepared([word for word in overrides if word != "output=null"])
    if "output" not in map(key_of, overrides):
        overrides.append(f"output={fresh_output()}")
    if {"-m", "--multirun"} & set(flags):
        from rrisk.cli.devices import refuse_sweep_in_launched_rank

        refuse_sweep_in_launched_rank()
    if user_folder is not None:
        flags += ["--config-dir", str(user_folder)]
    sys.argv = [sys.argv[0], *flags, *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them.
    with plain_config_errors():
        hydra.main(config_path=str(BUILT_IN), config_name="config", version_base="1.3")(task)()


def task(config: DictConfig) -> None:
    """What Hydra calls for each job, perhaps in another process or on another machine."""
    from rrisk.cli.devices import refuse_impossible_launcher
    from rrisk.cli.job import Job, run_job
    from rrisk.io.run_folder import AlreadyFinished

    if USER_FOLDER_VARIABLE in os.environ:
        add_user_code(Path(os.environ[USER_FOLDER_VARIABLE]))
    context = HydraConfig.get()
    output = Path(str(config.output)).expanduser()
    experiment = context.runtime.choices.get("experiment")
    if context.mode != RunMode.MULTIRUN:
        # Ending here keeps Hydra from adding its own lines to the message.
        run_and_exit(lambda: run_job(Job.of(config, output, experiment)))
    try:
        refuse_impossible_launcher(config.trainer, context.launcher)
        run_job(Job.of(config, output / str(context.job.num), experiment, sweep=output.resolve().name))
    except AlreadyFinished:
        print(f"Job {context.job.num} has finished before, in {output / str(context.job.num)}.")
        return
    except (InputError, TrainingError, OSError, MemoryError) as error:
        code, cause = report(error, f"job {context.job.num}: "), str(error)
    except Reported as failure:
        code, cause = failure.code, "a rank failed."
    except Exception as error:
        traceback.print_exc()
        code, cause = 1, repr(error)
    else:
        return
    logs = context.launcher.get("submitit_folder")
    # Hydra lets the other jobs finish, then raises the first of these.
    raise Reported(code, f"job {context.job.num}: {cause} The jobs' logs are in {Path(logs).parent}." if logs else "")
