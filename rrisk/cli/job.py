"""One job from start to end: build the problem, solve it, fill the run folder, print."""

import os
import shlex
import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import pandas as pd
import yaml
from omegaconf import DictConfig

from rrisk.cli import devices
from rrisk.cli.beside_exact import beside_exact
from rrisk.cli.config import as_config, plain
from rrisk.cli.config_folders import USER_FOLDER_VARIABLE
from rrisk.cli.job_config import build_problem, check_config, training_callbacks, training_parts
from rrisk.cli.overrides import key_of, plain_config_errors
from rrisk.cli.preemption import stopping_compiled_code
from rrisk.cli.stored_runs import write_report as _write_report
from rrisk.cli.tracking import tracker
from rrisk.core.atomic import write_text
from rrisk.core.checks import number
from rrisk.core.problem import Problem
from rrisk.core.resources import by_submitit, launched_as, requeued, scheduler_job
from rrisk.core.result import Result, Tables
from rrisk.core.run_folder import CHECKPOINTS, CONFIG_FILE, REPORT_FILE, begun_by, claim, flattened, refuse_finished
from rrisk.core.stored_results import RESULT_FILE, write_history
from rrisk.report.page import report_page
from rrisk.report.summary import summary
from rrisk.solving import chosen_solver, run_solver, trains
from rrisk.training.settings import Runtime

# Keys that do not change the answer, so a run may be resumed with other values.
_INCIDENTAL = ("output", "overwrite", "progress", "checkpoint_seconds", "compare_exact", "logger", "trainer", "search")
_OF_ONE_LAUNCH = ("output", "overwrite", "hydra", "hydra/launcher", "hydra/sweeper", "search")
_REPORT_TABLES = {"curve", "rivals", "undiversified", "tail_means", "pairs", "drivers"}


@dataclass(frozen=True)
class Job:
    """A resolved config and its place. It holds JSON values only, so that it can be handed to other processes."""

    config: dict[str, Any]
    folder: str
    experiment: str | None = None
    sweep: str | None = None
    overrides: list[str] | None = None  # Those that repeat it in a new folder.

    @classmethod
    def of(
        cls,
        config: DictConfig,
        folder: Path,
        experiment: str | None,
        overrides: Iterable[str],
        sweep: str | None = None,
    ) -> Self:
        with plain_config_errors():
            resolved = {key: plain(config[key]) for key in map(str, config) if key != "hydra"}
        repeating = [word for word in overrides if key_of(word).partition(".")[0] not in _OF_ONE_LAUNCH]
        return cls(resolved, str(folder), experiment, sweep, repeating)


def run_job(job: Job) -> None:
    config = job.config
    check_config(config)
    problem = build_problem(as_config(config))
    rank, world_size = launched_as()
    # Submitit's local jobs do not say whether they were requeued, but each runs one command only.
    if (requeued() or by_submitit()) and begun_by(scheduler_job(), Path(job.folder), _decisive(config)):
        if not (Path(job.folder) / RESULT_FILE).exists():
            config = config | {"overwrite": False}  # What it was to replace is gone already.
            job = replace(job, config=config)
        elif requeued():
            if rank == 0:
                print(f"{job.folder} had finished before the job was requeued.")
            return
    if not _trains(config, problem):
        if rank == 0:
            _lead(job, problem)
        return
    wanted = devices.check_trainer(config["trainer"], world_size)
    if wanted == 1:
        _lead(job, problem)
    elif world_size == 1:
        del problem
        refuse_finished(Path(job.folder), _decisive(config), config["overwrite"])
        devices.run_on_local_ranks(job.__dict__, wanted)
    else:
        from rrisk.cli.process_group import from_first_rank, process_group

        with process_group(rank, world_size, devices.trainer_arguments(config["trainer"])["accelerator"]):
            if rank == 0:
                _lead(job, problem, announce=from_first_rank)
            else:
                _solve(config, problem, from_first_rank(None))


def _trains(config: dict[str, Any], problem: Problem) -> bool:
    return trains(problem, chosen_solver(problem, config["solver"]["name"]))


def _decisive(config: dict[str, Any]) -> dict[str, Any]:
    return dict(flattened({key: value for key, value in config.items() if key not in _INCIDENTAL}))


def _lead(job: Job, problem: Problem, announce: Callable[[Path], object] = lambda folder: None) -> None:
    """The part of the first, or only, process: it alone writes and prints."""
    config, path = job.config, Path(job.folder)
    context = {
        "experiment": job.experiment,
        "sweep": job.sweep,
        "overrides": job.overrides,
        "seed": config["seed"],
        "trainer": config["trainer"],
        "batch_job": scheduler_job(),
        "working_folder": os.getcwd(),
        "config_dir": os.environ.get(USER_FOLDER_VARIABLE),
    }
    with claim(path, _decisive(config), config["overwrite"], **context) as folder:
        write_text(path / CONFIG_FILE, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        if folder.resumed:
            print(f"Resuming {path} from its last checkpoint.", file=sys.stderr)
        with tracker(config, folder) as tracking:

            def on_history(rows: list[dict[str, Any]]) -> None:
                write_history(path, pd.DataFrame(rows))
                tracking.history(rows)

            def on_interrupt() -> None:
                folder.note("interrupted")
                print(f"\nInterrupted. Go on with: rrisk resume {shlex.quote(str(path))}", file=sys.stderr, flush=True)

            announce(path.absolute())
            try:
                # A fit needs time to stop its ranks and its logger. An exact solve has nothing to save.
                with nullcontext() if _trains(config, problem) else stopping_compiled_code(on_interrupt):
                    result = _solve(config, problem, path, on_history)
            except (KeyboardInterrupt, SystemExit):
                on_interrupt()
                raise
            if config["compare_exact"] and result.solver != "exact":
                result = beside_exact(result, problem, config["seed"])
            result = _without_failing_tables(result)
            folder.store(result)
            tracking.finish(result, _show(result, path))


def _solve(config: dict[str, Any], problem: Problem, folder: Path, on_history: Any = None) -> Result:
    chosen = {key: value for key, value in config["solver"].items() if value is not None}
    solver = chosen.pop("name")
    trainer = devices.trainer_arguments(config["trainer"])
    if config.get("callbacks") and _trains(config, problem):
        trainer["callbacks"] = training_callbacks(config)
    runtime = Runtime(
        seed=config["seed"],
        trainer=trainer,
        parts=training_parts(config),
        progress=config["progress"],
        checkpoints=folder / CHECKPOINTS,
        checkpoint_seconds=number("checkpoint_seconds", config["checkpoint_seconds"], at_least=0),
        keeps_sigterm=True,
        on_history=on_history,
    )
    return run_solver(problem, solver, runtime, {**(config["paper"] or {}), **chosen} if solver == "paper" else chosen)


def _without_failing_tables(result: Result) -> Result:
    """The report's own tables are made only now, and may call a user's loss. A failure must not cost the result."""
    failed = set()
    for name in _REPORT_TABLES.intersection(result.tables):
        try:
            list(result.tables.chunks(name))
        except Exception as error:
            print(f"rrisk: the table {name} could not be made ({error!r}), and is left out.", file=sys.stderr)
            failed.add(name)
    kept = {name: partial(result.tables.chunks, name) for name in result.tables if name not in failed}
    return replace(result, tables=Tables(kept))


def _show(result: Result, folder: Path) -> list[Any]:
    """Write the report and print the summary. The result is stored already, and no failure here may hide it."""
    plots = []
    try:
        text = summary(result)
    except Exception as error:
        print(f"rrisk: the full summary could not be made ({error!r}).", file=sys.stderr)
        text = summary(result, with_family_tables=False)
    with suppress(BrokenPipeError):  # As under `| head`. The report is still wanted.
        print(text, flush=True)  # Drawing takes a second, which the answer need not wait for.
    try:
        plots = _write_report(result, folder)
    except Exception as error:
        print(f"rrisk: the full report could not be drawn ({error!r}). The result is in {folder}.", file=sys.stderr)
        with suppress(OSError):
            write_text(folder / REPORT_FILE, report_page(result, [], with_family_tables=False))
    print(f"\nReport: {folder / REPORT_FILE}", flush=True)
    return plots
