"""`verify`: the folder's files, then the question, then each side of each point, then what the run says of them."""

import hashlib
import json
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from rrisk.core.errors import InputError
from rrisk.verify import aggregation, cva, marginals_only, moves, quotes, sharing
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck
from rrisk.verify.question import check_claims, check_question
from rrisk.verify.run import Record, Run

_CHECKS = {
    "aggregation": aggregation.check,
    "marginals_only": marginals_only.check,
    "shift": moves.check,
    "martingale": moves.check,
    "quotes": quotes.check,
    "sharing": sharing.check,
    "cva": cva.check,
}


def verify(
    folder: str | PathLike[str],
    *,
    inputs: Sequence[str | PathLike[str]] = (),
    loss: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
) -> Audit:
    """Recheck a stored run: that it answers the question in its config, and both sides of each bracket.

    Args:
        folder: The folder of one finished run. Nothing in it is executed.
        inputs: Where input files are now, if they have moved.
        loss: Your own loss or payoff, if the run used one: the function, or the class. Give several in a mapping, by
            the dotted names that the run knew them by.

    Raises:
        InputError: There is no finished run, or an input file cannot be found.
    """
    path = Path(folder).expanduser()
    result = _with_infinities(_read(path / "result.json"))
    record = _read(path / "run.json")
    audit = Audit(f"{path}: {result.get('title')}", section="The folder")
    run = Run(path, result, record, _locate(record, [Path(given).expanduser() for given in inputs]), loss, audit)
    for what, check in (("the hashes", _check_hashes), ("config.yaml", _check_config), ("the run", _check_answer)):
        with audit.attempt(what):
            check(run)
    with audit.attempt("the points"):
        check_claims(run)
    return audit


def _check_answer(run: Run) -> None:
    if run.result["format"] != 1:
        raise CannotRecheck(f"it has format {run.result['format']}, and this release reads 1. Upgrade rrisk")
    check_question(run)
    run.audit.section = "The inputs"
    _CHECKS[run.settings["problem.name"]](run)


def _check_hashes(run: Run) -> None:
    """The seal shows an edit to what cannot be derived again, such as a note. Whoever edits `run.json` can renew it."""
    audit = run.audit
    audit.say(GIVEN, f"run.json, which nothing signs. Its SHA-256 is {_sha256(run.folder / 'run.json')}")
    for name, file in run.files.items():
        recorded = run.record["inputs"][name]
        audit.require(_sha256(file) == recorded, f"{file} has the SHA-256 that the run recorded, {recorded}")
    if not run.is_sealed:
        audit.say(GIVEN, "the notes and the other tables: the release that wrote this folder did not seal its files")
        return
    seal = run.record.get("outputs", {})
    present = {file.relative_to(run.folder).as_posix(): file for file in run.folder.rglob("*") if file.is_file()}
    changed = [
        name for name in {"result.json", *seal} if name not in present or _sha256(present[name]) != seal.get(name)
    ]
    which = f"{', '.join(sorted(changed))} must have" if changed else f"its {len(seal)} files have"
    audit.require(not changed, f"{which} the SHA-256 that the run sealed in run.json")


def _check_config(run: Run) -> None:
    """The question is stored twice. The parts of the config that cannot change the answer are only in `config.yaml`."""
    try:
        config = dict(_flattened(yaml.safe_load((run.folder / "config.yaml").read_bytes())))
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"it cannot be read ({error})") from None
    settings = _with_infinities(run.settings)
    groups = {key.partition(".")[0] for key in settings}
    keys = [key for key in config | settings if key.partition(".")[0] in groups]
    differing = [key for key in keys if _with_infinities(config.get(key)) != settings.get(key)]
    which = f", but they differ in {', '.join(differing)}" if differing else ""
    run.audit.require(not differing, f"config.yaml and run.json hold the same question{which}")


def _flattened(config: Record, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _locate(record: Record, moved: list[Path]) -> dict[str, Path]:
    """Where each recorded input is now. A moved file is known by its hash, or else by its name."""
    recorded = record.get("inputs", {})
    if absent := [file for file in moved if not file.is_file()]:
        raise InputError(f"There is no file {absent[0]}. Give the place where the run's input is now.")
    by_hash = {_sha256(file): file for file in moved}
    by_name = {file.name: file for file in moved}
    files = {}
    for name, digest in recorded.items():
        only = moved[0] if len(moved) == len(recorded) == 1 else None
        if found := by_hash.get(digest) or by_name.get(Path(name).name) or only:
            files[name] = found
    if moved and not files:
        known = ", ".join(map(repr, recorded)) or "none"
        raise InputError(f"{moved[0]} has neither the hash nor the name of an input of this run. Its inputs: {known}.")
    for name in recorded:
        places = [Path(str(record.get("working_folder")), Path(name).expanduser()), Path(name).expanduser()]
        present = [place for place in places if place.is_file()]
        if name not in files and not present:
            raise InputError(f"The run's input {str(places[0])!r} is not there. Say where it is now with --input FILE.")
        files[name] = files.get(name) or present[0]
    return files


def _sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _read(file: Path) -> Record:
    if not file.is_file():
        folder = shlex.quote(str(file.parent))
        unfinished = (file.parent / "run.json").is_file()
        remedy = f"Finish the run with: rrisk resume {folder}" if unfinished else "Give the folder of one run."
        raise InputError(f"{file.parent} holds no {file.name}. {remedy}")
    try:
        return dict(json.loads(file.read_bytes()))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"{file} cannot be read ({error}). Restore it, or repeat the run.") from None


def _with_infinities(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _with_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_infinities(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value
