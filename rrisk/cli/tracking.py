"""Tracking a job in Weights & Biases. The local `metrics.csv` is written whatever happens here."""

import io
import netrc
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from rrisk.core.checks import choice
from rrisk.core.result import Result
from rrisk.io.run_folder import RunFolder
from rrisk.io.saved_result import strict
from rrisk.report.summary import bracket_table


class Tracker:
    """Sends a job's curves and result to a W&B run, or nowhere if there is none."""

    def __init__(self, run: Any = None, folder: Path = Path(), upload_data: bool = False) -> None:
        self.run, self.folder, self.upload_data = run, folder, upload_data
        self._sent = 0

    def history(self, rows: Sequence[dict[str, Any]]) -> None:
        # Rows are numbered, so W&B drops those that a resumed run sends again.
        for index in range(self._sent, len(rows) if self.run else 0):
            self.run.log(dict(rows[index]), step=index, commit=True)
        self._sent = len(rows)

    def finish(self, result: Result, plots: Sequence[Any]) -> None:
        if self.run is None:
            return
        import wandb
        from PIL import Image

        from rrisk.report.figures import png

        self.history(result.history.to_dict("records"))
        shown = [plot for plot in plots if self.upload_data or not plot.shows_data]
        media = {f"plots/{plot.name}": wandb.Image(Image.open(io.BytesIO(png(plot.figure)))) for plot in shown}
        self.run.log({"result": wandb.Table(dataframe=bracket_table(result)), **media})
        first, widths = result.points[0], [point.width for point in result.points]
        figures = {name: getattr(first, name) for name in ("value", "lower", "lower_basis", "upper", "upper_basis")}
        widest = None if None in widths else max(width or 0.0 for width in widths)
        self.run.summary.update(
            strict({**figures, "width": widest, "status": result.status, "seconds": result.seconds})
        )
        if self.upload_data:
            for file in self.folder.absolute().glob("*.csv"):
                if file.name.split(".")[0] in result.tables:
                    self.run.save(str(file), base_path=str(file.parent), policy="now")


@contextmanager
def tracker(config: dict[str, Any], folder: RunFolder) -> Iterator[Tracker]:
    options = config["logger"]
    if choice("logger.name", options["name"], ("csv", "wandb")) == "csv":
        yield Tracker()
        return
    run = _start(options, config, folder)
    exit_code = 1
    try:
        yield Tracker(run, folder.path, options["upload_data"])
        exit_code = 0
    finally:
        run.finish(exit_code=exit_code)  # Or the next job of a sweep would write into this run.


def _start(options: dict[str, Any], config: dict[str, Any], folder: RunFolder) -> Any:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    record, path = folder.record, folder.path.absolute()
    mode = options["mode"] or os.environ.get("WANDB_MODE", "online")
    mode = choice("logger.mode", mode, ("online", "offline", "disabled"))
    reason = ""
    if mode == "online" and not _has_credentials():
        mode, reason = "offline", "No W&B credentials were found. "
    arguments = {
        "project": options["project"],
        "entity": options["entity"],
        "tags": options["tags"],
        "group": options["group"] or record["sweep"],
        "name": f"{record['sweep']}/{path.name}" if record["sweep"] else path.name,
        "id": os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else record["id"],
        "dir": str(path),
        "config": strict({**config, "experiment": record["experiment"]}),
        "settings": wandb.Settings(silent=True, console="off", save_code=False, disable_git=True, init_timeout=30),
    }
    if mode == "online":
        try:
            return wandb.init(mode=mode, resume="allow", **arguments)
        except wandb.Error as error:
            wandb.teardown()
            mode, reason = "offline", f"W&B could not be reached ({str(error).splitlines()[0]}). "
    run = wandb.init(mode=mode, **arguments)
    if mode == "offline":
        print(f"{reason}Logging offline; upload later with: wandb sync {Path(run.dir).parent}", file=sys.stderr)
    return run


def _has_credentials() -> bool:
    """Looked up here, because W&B itself would ask for a key and wait."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for file in [os.environ["NETRC"]] if "NETRC" in os.environ else [Path.home() / ".netrc", Path.home() / "_netrc"]:
        try:
            return host in netrc.netrc(file).hosts
        except (OSError, netrc.NetrcParseError):
            continue
    return False
