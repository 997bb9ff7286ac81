"""Start one job, or a sweep of them, through Hydra; or go on with those that were stopped."""

import contextlib
import os
import shlex
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from rrisk.cli.config_folders import BUILT_IN, USER_FOLDER_VARIABLE, add_user_code, take_user_folder
from rrisk.cli.devices import refuse_impossible_launcher, refuse_sweep_in_launched_rank
from rrisk.cli.exits import EXPECTED_ERRORS, Reported, quiet_libraries, report, run_and_exit
from rrisk.cli.job import Job, run_job
from rrisk.cli.overrides import fresh_output, key_of, parsed, plain_config_errors, prepared
from rrisk.cli.preemption import NotRequeued, giving_up_as_exit, lasting_output
from rrisk.core.errors import InputError, TrainingError
from rrisk.core.run_folder import CONFIG_FILE, RECORD_FILE, AlreadyFinished, run_folders
from rrisk.core.stored_results import RESULT_FILE, read_json

_FLAGS_WITH_VALUE = ("--cfg", "-c", "--package", "-p", "--info", "-i")


def command(arguments: list[str]) -> None:
    arguments, user_folder = take_user_folder(arguments)
    flags: list[str] = []
    overrides: list[str] = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        is_flag = word.startswith("-") or (before in _FLAGS_WITH_VALUE and "=" not in word)
        if is_flag:
            flags.append(word)
        else:
            overrides.append(word)
    sweeping = bool({"-m", "--multirun"} & set(flags)) or "hydra.mode=MULTIRUN" in overrides
    overrides = prepared([word for word in overrides if word != "output=null"], sweeping)
    if "output" not in map(key_of, overrides):
        overrides.append(f"output={lasting_output(fresh_output(), overrides)}")
    if sweeping:
        refuse_sweep_in_launched_rank()
        if not hasattr(signal, "SIGKILL") and any(word.startswith("hydra/launcher=submitit") for word in overrides):
            raise InputError("Submitit needs signals that Windows does not have. Use hydra/launcher=joblib.")
    if user_folder is not None:
        flags += ["--config-dir", str(user_folder)]
    sys.argv = [sys.argv[0], *flags, *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors instead of printing them.
    with plain_config_errors(), _plain_launcher_errors():
        hydra.main(config_path=str(BUILT_IN), config_name="config", version_base="1.3")(task)()
    if sweeping and not any(flag.partition("=")[0] in _FLAGS_WITH_VALUE for flag in flags):
        output = next(parsed(word) for word in reversed(overrides) if key_of(word) == "output")
        assert output is not None
        print(f"\nCompare the jobs with: {shlex.join(['rrisk', 'compare', os.path.expanduser(str(output.value()))])}")


@contextmanager
def _plain_launcher_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if type(error).__module__.startswith("submitit."):
            cause = str(error).strip().partition("\n")[0]
            remedy = "Its log is in the sweep's .submitit folder. Go on with rrisk resume, or the same output."
            raise Reported(1, f"a job was refused, cancelled or killed: {cause}\n{remedy}") from None
        if 'detect "srun"' in str(error):
            raise InputError("There is no Slurm on this machine. Use hydra/launcher=submitit_local.") from None
        raise


def task(config: DictConfig) -> None:
    """What Hydra calls for each job, perhaps in another process or on another machine."""
    if USER_FOLDER_VARIABLE in os.environ:
        add_user_code(Path(os.environ[USER_FOLDER_VARIABLE]))
    context = HydraConfig.get()
    output = Path(str(config.output)).expanduser()
    experiment = context.runtime.choices.get("experiment")
    if context.mode != RunMode.MULTIRUN:
        # Ending here keeps Hydra from adding its own lines to the message.
        run_and_exit(lambda: run_job(Job.of(config, output, experiment, context.overrides.task)))
    with quiet_libraries():
        _run_in_sweep(config, output, experiment)


def _run_in_sweep(config: DictConfig, sweep: Path, experiment: str | None) -> None:
    context = HydraConfig.get()
    number = context.job.num
    folder = sweep / str(number)
    settings = [word for word in context.overrides.task if key_of(word) != "output"]
    print(f"\nJob {number}: {' '.join(settings)}", flush=True)
    try:
        refuse_impossible_launcher(config.trainer, context.launcher)
        with giving_up_as_exit():
            run_job(Job.of(config, folder, experiment, settings, sweep=sweep.resolve().name))
    except AlreadyFinished:
        print(f"Job {number} has finished before, in {folder}.")
    except NotRequeued as stop:
        remedy = f"Go on with: rrisk resume {shlex.quote(str(sweep))}, or raise hydra.launcher.timeout_min."
        raise Reported(1, f"job {number} was stopped. {stop} {remedy}") from None
    except Exception as error:
        code, cause = _explain(error, number)
        logs = context.launcher.get("submitit_folder")
        repeat = f"job {number}: {cause} The jobs' logs are in {Path(logs).parent}." if logs else ""
        # Hydra lets the other jobs finish, then raises the first of these.
        raise Reported(code, repeat) from None


def _explain(error: Exception, job: int) -> tuple[int, str]:
    """Print why a job failed. Returns the exit code and the cause."""
    if isinstance(error, Reported):
        return error.code, "a rank failed."
    if isinstance(error, EXPECTED_ERRORS):
        return report(error, f"job {job}: "), str(error)
    traceback.print_exception(error)
    return 1, repr(error)


def resume(arguments: list[str]) -> None:
    """`rrisk resume DIR`: go on with the unfinished runs in a folder, from their own configs."""
    if len(arguments) != 1:
        raise InputError("Write rrisk resume DIR. To change the trainer or logger, repeat the command with output=DIR.")
    codes = []
    for folder in run_folders(Path(arguments[0]).expanduser().absolute()):
        try:
            _resume(folder)
        except (InputError, TrainingError) as error:
            codes.append(report(error, f"{folder}: "))
        except Reported as failure:
            codes.append(failure.code)
    if codes:
        raise Reported(codes[0])


def _resume(folder: Path) -> None:
    if (folder / RESULT_FILE).exists():
        print(f"{folder} has finished already.")
        return
    record = read_json(folder / RECORD_FILE)
    with plain_config_errors():
        config = yaml.safe_load((folder / CONFIG_FILE).read_bytes())
    if record["config_dir"] is not None:
        add_user_code(Path(record["config_dir"]))
    # The config's relative paths mean what they meant when the run began.
    origin = Path(record["working_folder"])
    with contextlib.chdir(origin if origin.is_dir() else "."):
        run_job(
            Job(
                {**config, "overwrite": False},
                str(folder),
                record["experiment"],
                record["sweep"],
                record.get("overrides"),
            )
        )
