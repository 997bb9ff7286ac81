"""The report's last part: the inputs, their hashes, and the commands that repeat and recheck the run."""

import json
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rrisk.report import markup


def provenance(record: Mapping[str, Any], folder: Path) -> list[str]:
    """From a run's `run.json`."""
    parts = [markup.heading("Inputs, and how to repeat the run")]
    if record.get("inputs"):
        parts.append(markup.table(pd.DataFrame(record["inputs"].items(), columns=["file", "SHA-256"])))
    else:
        parts.append(markup.paragraph("The run read no file: its settings describe the whole model."))
    parts.append(markup.paragraph(f"This repeats the run, from its working folder ({record.get('working_folder')}):"))
    parts.append(markup.command(repeating_command(record, folder)))
    parts.append(markup.paragraph("This rechecks the stored bounds apart from the solvers, and says what it cannot:"))
    parts.append(markup.command(shlex.join(["rrisk", "verify", str(folder)])))
    stored = {key: value for key, value in record.get("settings", {}).items() if value is not None}
    unused = ("copula.", "reference.") if "data.file" in stored else ()  # The file takes the place of these defaults.
    settings = [f"{key}={_spelled(value)}" for key, value in stored.items() if not key.startswith(unused)]
    versions = [f"{name} {version}" for name, version in record.get("versions", {}).items() if version]
    parts.append(markup.paragraph(f"Settings: {'; '.join(settings)}.", "small"))
    parts.append(
        markup.paragraph(f"Run {record.get('id')}, begun {record.get('started')}, with {', '.join(versions)}.", "small")
    )
    return parts


def repeating_command(record: Mapping[str, Any], folder: Path) -> str:
    if record.get("overrides") is None:  # Release 0.1.0 did not record them, but a stored config can be run again.
        files = [str(folder / name) for name in ("config.yaml", "run.json")]
        return f"mkdir again && {shlex.join(['cp', *files, 'again'])} && rrisk resume again"
    own_configs = ["--config-dir", record["config_dir"]] if record.get("config_dir") else []
    return shlex.join(["rrisk", *own_configs, *record["overrides"]])


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
