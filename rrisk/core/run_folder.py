"""The life of a run folder: claimed, resumed or refused, and closed.

`run.json` records the settings, the inputs' hashes, the versions and the state. A folder is finished once it holds a
`result.json`.
"""

import hashlib
import os
import platform
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.core.stored_results import HISTORY_FILE, RESULT_FILE, inside, read_json, save, strict, write_json
from rrisk.core.version import VERSION, commit

RECORD_FILE = "run.json"
CONFIG_FILE = "config.yaml"
REPORT_FILE = "report.html"
CHECKPOINTS = "checkpoints"
_OWN_NAMES = (RESULT_FILE, HISTORY_FILE, CONFIG_FILE, REPORT_FILE, CHECKPOINTS, "models")
_REPLACED = ".replaced"  # Holds an overwritten run until the new one has finished.
_REMEDY = "Choose another output, or add overwrite=true to replace it."
_PACKAGES = ("torch", "lightning", "hydra-core", "numpy", "scipy", "pandas", "numba", "wandb")


class AlreadyFinished(InputError):
    """The folder holds the finished run of these very settings and inputs."""


@dataclass(frozen=True)
class RunFolder:
    path: Path
    record: dict[str, Any]
    resumed: bool

    def note(self, state: str, error: str | None = None) -> None:
        write_json(self.path / RECORD_FILE, {**self.record, "state": state, "error": error})

    def store(self, result: Result) -> None:
        """Write the result, and record each file's SHA-256, by which `rrisk verify` sees a later edit."""
        save(result, self.path, avoid=self.record["other_files"])
        files = [CONFIG_FILE, RESULT_FILE, *_files_of(read_json(self.path / RESULT_FILE))]
        self.record["outputs"] = {name: _sha256(self.path / name) for name in files}
        self.note("finished")


@contextmanager
def claim(path: Path, settings: Mapping[str, Any], overwrite: bool, **context: Any) -> Iterator[RunFolder]:
    """Hold `path` for one run, and record how the run ends.

    `settings` is all that decides the answer, as a flat mapping. An unfinished run with the same settings and input
    files is resumed. Nothing of value is replaced unless `overwrite` is set.
    """
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / ".lock", timeout=0)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {path}. Wait for it, or choose another output.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another output.") from None
    try:
        folder = _open(path, {"settings": dict(settings), "inputs": _input_hashes(settings), **context}, overwrite)
        folder.note("running")
        try:
            yield folder
        except (KeyboardInterrupt, SystemExit):
            folder.note("interrupted")
            raise
        except Exception as error:
            with suppress(OSError):  # On a full disk, the first error is the one to show.
                folder.note("failed", str(error))
            if isinstance(error, InputError) and not folder.resumed:
                _restore(path)
            raise
        shutil.rmtree(path / _REPLACED, ignore_errors=True)
    finally:
        lock.release()


def flattened(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A nested config as the dotted keys that a run records."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", strict(value)


def refuse_finished(path: Path, settings: Mapping[str, Any], overwrite: bool) -> None:
    if not overwrite and (path / RESULT_FILE).exists() and (path / RECORD_FILE).exists():
        changed = _differences(read_json(path / RECORD_FILE), settings)
        raise (InputError if changed else AlreadyFinished)(f"{path} holds a finished run. {_REMEDY}")


def begun_by(batch_job: str | None, path: Path, settings: Mapping[str, Any]) -> bool:
    """Whether this batch job began the run in `path`, with these very settings and inputs."""
    if batch_job is None or not (path / RECORD_FILE).exists():
        return False
    record = read_json(path / RECORD_FILE)
    return record.get("batch_job") == batch_job and not _differences(record, settings)


def run_folders(path: Path) -> list[Path]:
    """The run folders at or below `path`, with numbered jobs in order."""
    found = {file.parent for name in (RECORD_FILE, RESULT_FILE) for file in path.rglob(name)}
    found = {folder for folder in found if folder.name != _REPLACED}
    if not found:
        raise InputError(f"There is no run in {path}. Give a run's folder, or a sweep's.")
    return sorted(found, key=lambda folder: [piece.zfill(12) if piece.isdigit() else piece for piece in folder.parts])


def _open(path: Path, identity: dict[str, Any], overwrite: bool) -> RunFolder:
    if not (path / RECORD_FILE).exists():
        present = sorted(entry.name for entry in path.iterdir() if not entry.name.startswith("."))
        if clashes := [name for name in present if name in _OWN_NAMES]:
            raise InputError(f"{path} already holds {', '.join(clashes)}, which a run would replace. Use a new output.")
        return _fresh(path, identity, present)
    old = read_json(path / RECORD_FILE)
    refuse_finished(path, identity["settings"], overwrite)
    if not overwrite and any((path / CHECKPOINTS).glob("*.ckpt")):
        if changed := _differences(old, identity["settings"]):
            raise InputError(f"{path} holds an unfinished run that differs in {', '.join(changed)}. {_REMEDY}")
        return RunFolder(path, old, resumed=True)
    _clear(path)
    return _fresh(path, identity, old["other_files"])


def _differences(record: Mapping[str, Any], settings: Mapping[str, Any]) -> list[str]:
    """The settings and input files in which a recorded run differs. A null key equals an absent one."""
    old, new = record["settings"] | record["inputs"], dict(settings) | _input_hashes(settings)
    return [key for key in sorted(old.keys() | new.keys()) if old.get(key) != new.get(key)]


def _fresh(path: Path, identity: dict[str, Any], other_files: list[str]) -> RunFolder:
    record = {
        "id": uuid.uuid4().hex[:12],
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        **identity,
        "versions": {"python": platform.python_version(), "rrisk": VERSION}
        | {name: _version(name) for name in _PACKAGES},
        "commit": commit(),
        "other_files": other_files,
    }
    return RunFolder(path, record, resumed=False)


def _clear(path: Path) -> None:
    """Take away what an earlier run wrote, and nothing else. A finished run is only set aside."""
    finished = (path / RESULT_FILE).exists()
    files = _files_of(read_json(path / RESULT_FILE)) if finished else []
    targets = [inside(path, name) for name in (*_OWN_NAMES, *files)]
    if finished:
        shutil.rmtree(path / _REPLACED, ignore_errors=True)
        (path / _REPLACED).mkdir()
        shutil.copy(path / RECORD_FILE, path / _REPLACED)
    for target in targets:
        if not target.exists() or (target.is_dir() and target.name not in _OWN_NAMES):
            continue
        if finished:
            target.rename(path / _REPLACED / target.name)
        elif target.is_dir():
            shutil.rmtree(target)
        else:
            target.unlink()


def _restore(path: Path) -> None:
    """Put back the run that a refused one was to replace."""
    if not (path / _REPLACED).is_dir() or (path / RESULT_FILE).exists():
        return
    _clear(path)
    for entry in sorted((path / _REPLACED).iterdir(), key=lambda entry: entry.name == RESULT_FILE):
        entry.replace(path / entry.name)
    (path / _REPLACED).rmdir()


def _files_of(document: Mapping[str, Any]) -> list[str]:
    """The files that a `result.json` names."""
    entries = [*document.get("tables", {}).values(), *document.get("models", {}).values()]
    entries += [document.get("history", {}), document.get("evidence", {})]
    return [entry["file"] for entry in entries if entry.get("file")]


def _input_hashes(settings: Mapping[str, Any]) -> dict[str, str]:
    """The SHA-256 of every file that a setting names."""
    files = {text: os.path.expanduser(text) for text in sorted(_strings(list(settings.values())))}
    return {text: _sha256(file) for text, file in files.items() if os.path.isfile(file)}


def _sha256(file: str | Path) -> str:
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
