"""Tracking a job in Weights & Biases. Whatever happens here, the run goes on and its folder is written."""

import inspect
import io
import netrc
import os
import shlex
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from rrisk.core.checks import choice
from rrisk.core.result import Result
from rrisk.core.run_folder import RunFolder
from rrisk.core.stored_results import strict
from rrisk.report.summary import bracket_table

_SECONDS_TO_CONNECT = 30
_SECONDS_TO_FINISH = 300


class Tracker:
    """Sends a job's curves and result to a W&B run, or nowhere if there is none."""

    def __init__(self, run: Any = None, folder: Path = Path(), upload_data: bool = False) -> None:
        self.run = run
        self.folder = folder
        self.upload_data = upload_data
        self._sent = 0

    def history(self, rows: Sequence[dict[str, Any]]) -> None:
        if self.run is None:
            return
        # Rows are numbered, so W&B drops those that a resumed run sends again.
        with _survived("take the history"):
            for index in range(self._sent, len(rows)):
                self.run.log(dict(rows[index]), step=index, commit=True)
        self._sent = len(rows)

    def finish(self, result: Result, plots: Sequence[Any]) -> None:
        if self.run is None:
            return
        self.history(result.history.to_dict("records"))
        with _survived("take the summary"):
            self.run.summary.update(_summary(result))
        with _survived("take the tables and plots"):
            self._send_media(result, plots)

    def _send_media(self, result: Result, plots: Sequence[Any]) -> None:
        import wandb
        from PIL import Image

        from rrisk.report.figures import png

        shown = [plot for plot in plots if self.upload_data or not plot.shows_data]
        images = {f"plots/{plot.name}": wandb.Image(Image.open(io.BytesIO(png(plot.figure)))) for plot in shown}
        self.run.log({"result": wandb.Table(dataframe=bracket_table(result)), **images})
        if self.upload_data:
            self._send_tables(result)

    def _send_tables(self, result: Result) -> None:
        # Or the brackets in a folder's name are read as a pattern. Older clients have no such switch.
        literal = {"glob": False} if "glob" in inspect.signature(self.run.save).parameters else {}
        for file in self.folder.absolute().glob("*.csv"):
            if file.name.split(".")[0] in result.tables:
                self.run.save(str(file), base_path=str(file.parent), policy="now", **literal)


def _summary(result: Result) -> dict[str, Any]:
    """The first point's bracket, and the verdict on all the points."""
    first = result.points[0]
    summary = {name: getattr(first, name) for name in ("value", "lower", "lower_basis", "upper", "upper_basis")}
    widths = [point.width for point in result.points if point.width is not None]
    summary["width"] = max(widths) if len(widths) == len(result.points) else None
    summary["certified"] = all(point.certified for point in result.points)
    summary["warnings"] = list(result.warnings)
    return strict({**summary, "status": result.status, "seconds": result.seconds})


@contextmanager
def tracker(config: dict[str, Any], folder: RunFolder) -> Iterator[Tracker]:
    options = config["logger"]
    if choice("logger.name", options["name"], ("csv", "wandb")) == "csv":
        yield Tracker()
        return
    if options["mode"] is not None:
        choice("logger.mode", options["mode"], ("online", "offline", "disabled"))
    # W&B stages tables in its data folder, and an offline run is not whole without them.
    staging = str(folder.path.absolute() / "wandb")
    with _default_variables(WANDB_DATA_DIR=staging, WANDB_SILENT="true", WANDB_ERROR_REPORTING="false"):
        run = None
        exit_code = 1
        try:
            with _survived("start"):
                run = _start(options, config, folder)
            yield Tracker(run, folder.path, options["upload_data"])
            exit_code = 0
        finally:
            with _survived("finish"):
                _stop(run, exit_code)


def _start(options: Mapping[str, Any], config: dict[str, Any], folder: RunFolder) -> Any:
    import wandb

    settings = wandb.setup().settings  # Merged from W&B's settings files and the environment.
    mode = options["mode"] or settings.mode
    if mode == "disabled":
        print("W&B is disabled, so nothing is logged to it.", file=sys.stderr)
        return None
    arguments = _run_arguments(options, config, folder, settings)
    if mode in ("offline", "dryrun"):
        reason = ""
    elif not has_credentials(settings):
        reason = f"No W&B credentials were found for {settings.base_url}. "
    else:
        try:
            return wandb.init(mode=mode, resume="allow", **arguments)
        except wandb.Error as error:
            wandb.teardown()
            reason = f"W&B could not be reached at {settings.base_url} ({_first_line(error)}). "
    run = wandb.init(mode="offline", **arguments)
    upload = shlex.join(["wandb", "sync", str(Path(run.dir).parent)])
    print(f"{reason}Logging offline; upload later with: {upload}", file=sys.stderr)
    return run


def _run_arguments(
    options: Mapping[str, Any], config: dict[str, Any], folder: RunFolder, settings: Any
) -> dict[str, Any]:
    """The arguments of `wandb.init`. Where one is None, W&B's own settings decide."""
    import wandb

    record = folder.record
    path = folder.path.absolute()
    tags = options["tags"] if isinstance(options["tags"], list) else [options["tags"]]
    own = {"console": "off", "save_code": False, "disable_git": True, "init_timeout": _SECONDS_TO_CONNECT}
    if hasattr(settings, "finish_timeout"):  # Older clients have none, and wait for a lost server without end.
        own["finish_timeout"] = settings.finish_timeout or _SECONDS_TO_FINISH
    return {
        "project": _text(options["project"]),
        "entity": _text(options["entity"]),
        "tags": [str(tag) for tag in tags if tag is not None] or None,
        "group": _text(options["group"]) or settings.run_group or record["sweep"],
        "name": f"{record['sweep']}/{path.name}" if record["sweep"] else path.name,
        "id": os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else record["id"],
        "dir": str(path),
        "config": strict({**config, "experiment": record["experiment"]}),
        "settings": wandb.Settings(**own),
    }


def _stop(run: Any, exit_code: int) -> None:
    import wandb

    try:
        if run is not None:
            run.finish(exit_code=exit_code)
    finally:
        wandb.teardown()  # The next job of a sweep starts a run of its own, and reads the settings again.


def has_credentials(settings: Any) -> bool:
    """Whether there is a key for the host in W&B's settings. W&B itself would ask for one, and wait."""
    if settings.api_key or settings.identity_token_file:
        return True
    host = urlparse(settings.base_url).netloc
    files = [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]
    for file in files:
        try:
            return host in netrc.netrc(os.path.expanduser(file)).hosts
        except (OSError, netrc.NetrcParseError):
            continue
    return False


@contextmanager
def _survived(action: str) -> Iterator[None]:
    """Report a failure of W&B, and go on. Its client exits if its service has died."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and error.code == 128 + signal.SIGTERM:
            raise
        print(f"W&B failed to {action} ({_first_line(error)}). The run folder is not affected.", file=sys.stderr)


@contextmanager
def _default_variables(**variables: str) -> Iterator[None]:
    added = {name: value for name, value in variables.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def _text(value: object) -> str | None:
    return None if value is None else str(value)


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
