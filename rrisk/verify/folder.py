"""The checks that every family shares: the input files' hashes, and that no side was passed over."""

import hashlib
import json
import math
import shlex
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

from rrisk.core.errors import InputError
from rrisk.verify.audit import OPEN, Audit, CannotRecheck
from rrisk.verify.run import Record, Run, is_bound

FAMILIES = ("aggregation", "marginals_only", "shift", "martingale", "quotes", "sharing", "cva")


def verify(
    folder: str | PathLike[str],
    *,
    inputs: Sequence[str | PathLike[str]] = (),
    loss: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
) -> Audit:
    """Recheck both sides of a stored run, from its model and its dual solution, against its input files.

    Args:
        folder: The folder of one finished run. Nothing in it is executed.
        inputs: Where input files are now, if they have moved.
        loss: Your own loss or payoff, if the run used one: the function, or the class. Give several in a mapping, by
            the dotted names that the run knew them by.

    Raises:
        InputError: There is no finished run, or an input file cannot be found.
    """
    path = Path(folder).expanduser()
    result = _read(path / "result.json")
    record = _read(path / "run.json")
    audit = Audit(f"{path}: {result.get('title')}")
    files = _locate(record, [Path(given).expanduser() for given in inputs])
    run = Run(path, _with_infinities(result), record.get("settings", {}), files, loss)
    with audit.attempt("the run"):
        for name, file in files.items():
            recorded = record["inputs"][name]
            audit.require(_sha256(file) == recorded, f"{file} has the SHA-256 that the run recorded, {recorded}")
        if result["format"] != 1:
            raise CannotRecheck(f"it has format {result['format']}, and this release reads 1. Upgrade rrisk")
        family = run.settings["problem.name"]
        if family not in FAMILIES:
            raise CannotRecheck(f"{family} is not a built-in family, so its mathematics is unknown here")
        import_module(f"rrisk.verify.{family}").check(run, audit)
    with audit.attempt("the points"):
        for _, point in run.points(audit):
            _check_bracket(audit, point)
    return audit


def _check_bracket(audit: Audit, point: Record) -> None:
    for end in ("lower", "upper"):
        if point[end] is None:
            audit.say(OPEN, f"the {end} side: the run states none")
        elif not is_bound(point, end):
            audit.say(
                OPEN, f"the {end} side, {point[end]:.10g}: it is an estimate, which no dual solution or model proves"
            )
        elif (audit.section, end) not in audit.rechecked:
            audit.say(OPEN, f"the {end} side, {point[end]:.10g}")
        elif point[f"{end}_basis"] == "sampled":
            audit.say(OPEN, f"the {end} side's Monte Carlo error: the figure was rechecked on the drawn scenarios only")
    lower = point["lower"] if is_bound(point, "lower") else -math.inf
    upper = point["upper"] if is_bound(point, "upper") else math.inf
    if point["value"] is not None:
        rounding = 1e-9 * abs(point["value"]) if math.isfinite(point["value"]) else 0.0
        inside = lower - rounding <= point["value"] <= upper + rounding
        audit.require(inside, f"the value {point['value']:.10g} lies between the bounds")
    if point.get("certified"):
        gap = abs(upper - lower)
        margin = 0.0 if point["reference"] is None else max(lower - point["reference"], point["reference"] - upper)
        close = gap <= max(0.05 * margin, 0.001 * abs(lower), 0.001 * abs(upper)) < math.inf
        audit.require(close, "it is marked certified, and the gap is at most 5% of the margin or 0.1% of the figure")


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
        return {key: _with_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_infinities(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value
