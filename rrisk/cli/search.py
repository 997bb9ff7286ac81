"""`rrisk search`: Optuna looks for the settings that give the narrowest bracket.

The space is written in Hydra's sweep grammar. Hydra's Optuna plugin is not used, as it pins Optuna 2.
"""

import shlex
from pathlib import Path
from typing import Any

import optuna
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override, Transformer
from omegaconf import DictConfig
from optuna.distributions import check_distribution_compatibility
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock, JournalStorage

from rrisk.cli.config_folders import BUILT_IN, take_user_folder
from rrisk.cli.devices import refuse_sweep_in_launched_rank
from rrisk.cli.exits import Reported, report
from rrisk.cli.job import Job, run_job
from rrisk.cli.overrides import fresh_output, plain_config_errors, prepared, quoted
from rrisk.core.checks import count
from rrisk.core.errors import InputError, TrainingError
from rrisk.core.stored_results import load, write_json

DEFAULT_SPACE = ["solver.learning_rate=tag(log,interval(1e-4,1e-1))", "solver.batch_size=choice(256,1024,4096)"]


def command(arguments: list[str]) -> None:
    refuse_sweep_in_launched_rank()
    arguments, user_folder = take_user_folder(arguments)
    with plain_config_errors(), initialize_config_dir(str(BUILT_IN), version_base="1.3"):
        parser = OverridesParser.create()
        parsed = parser.parse_overrides(prepared(arguments, sweeping=True))
        space = [entry for entry in parsed if entry.is_sweep_override()] or parser.parse_overrides(DEFAULT_SPACE)
        fixed = [str(entry.input_line) for entry in parsed if not entry.is_sweep_override()]
        if user_folder is not None:
            address = quoted(f"file://{user_folder.as_posix()}")
            fixed.append(f"hydra.searchpath=[{address}]")
        base = compose("config", fixed, return_hydra_config=True)
        if base.solver.name == "exact":
            raise InputError("The exact solver has nothing to tune. Search with solver=neural.")
        if base.solver.name == "auto":
            fixed.append("solver=neural")
        _search(base, fixed, space)


def _search(base: DictConfig, fixed: list[str], space: list[Override]) -> None:
    output = Path(str(base.output or fresh_output())).expanduser()
    output.mkdir(parents=True, exist_ok=True)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    journal = str(output / "study.log")
    # The default lock is a symlink, which Windows and many network shares refuse.
    storage = JournalStorage(JournalFileBackend(journal, lock_obj=JournalFileOpenLock(journal)))
    study = optuna.create_study(study_name="rrisk", storage=storage, load_if_exists=True, direction="minimize")
    asked = sorted(word for word in fixed if not word.startswith(("search.", "output=")))
    if study.user_attrs.get("fixed", asked) != asked:
        raise InputError(f"{output} holds a search with other settings. Choose another output.")
    _refuse_other_space(study, space, output)
    study.set_user_attr("fixed", asked)
    # Further trials on an earlier study must not repeat its first draws.
    study.sampler = optuna.samplers.TPESampler(seed=count("seed", base.seed, at_least=0) + len(study.trials))

    def widest(trial: optuna.Trial) -> float:
        chosen = [f"{entry.get_key_element()}={_suggest(trial, entry)}" for entry in space]
        trial.set_user_attr("overrides", chosen)
        print(f"\nTrial {trial.number}: {shlex.join(chosen)}", flush=True)
        folder = output / str(trial.number)
        experiment = base.hydra.runtime.choices.get("experiment")
        try:
            run_job(
                Job.of(compose("config", fixed + chosen), folder, experiment, fixed + chosen, output.resolve().name)
            )
        except (InputError, TrainingError) as error:
            raise Reported(report(error, f"trial {trial.number}: ")) from None
        widths = [point.width for point in load(folder).points]
        if None in widths:
            raise InputError("One side of this problem is an estimate or missing, so there is no width to minimise.")
        return max(width or 0.0 for width in widths)

    study.optimize(widest, n_trials=count("search.trials", base.search.trials), catch=(Reported,))
    if not study.get_trials(states=[optuna.trial.TrialState.COMPLETE]):
        raise InputError("Every trial failed; see the messages above.")
    best = study.best_trial
    write_json(output / "best.json", {"trial": best.number, "width": best.value, **best.user_attrs})
    settings = shlex.join(best.user_attrs["overrides"])
    print(f"\nNarrowest bracket: {best.value:.3%} in {output / str(best.number)}, with {settings}")


def _refuse_other_space(study: optuna.Study, space: list[Override], output: Path) -> None:
    """Optuna can go on with another interval, but not with other choices or another kind of number."""
    probe = optuna.create_study(sampler=optuna.samplers.RandomSampler()).ask()
    for entry in space:
        _suggest(probe, entry)
    for trial in study.trials:
        for key in trial.distributions.keys() & probe.distributions.keys():
            try:
                check_distribution_compatibility(trial.distributions[key], probe.distributions[key])
            except ValueError:
                raise InputError(
                    f"{output} holds a search over other values of {key}. Repeat those, or choose another output."
                ) from None


def _suggest(trial: optuna.Trial, entry: Override) -> Any:
    name = entry.get_key_element()
    sweep = entry.value()
    if not isinstance(sweep, IntervalSweep):
        return trial.suggest_categorical(name, [str(value) for value in entry.sweep_iterator(Transformer.encode)])
    if isinstance(sweep.start, int) and isinstance(sweep.end, int):
        return trial.suggest_int(name, sweep.start, sweep.end, log="log" in sweep.tags)
    return trial.suggest_float(name, sweep.start, sweep.end, log="log" in sweep.tags)
