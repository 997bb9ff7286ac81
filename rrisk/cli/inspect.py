"""`rrisk inspect FILE`: how a file is read, what each column is taken for, and the command to run."""

import shlex
from dataclasses import fields
from typing import Any

import numpy as np
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from rrisk.cli.config import plain
from rrisk.cli.config_folders import BUILT_IN
from rrisk.cli.job_config import build_problem
from rrisk.cli.overrides import plain_config_errors, prepared
from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.core.text import printable
from rrisk.report.summary import wrapped
from rrisk.tables.chain_layouts import chain_layout, symbol_columns
from rrisk.tables.chains import options_in
from rrisk.tables.files import ReadOptions, Table, read_table
from rrisk.tables.keys import KeysNeeded, TableKeys, spelled
from rrisk.tables.names import listed
from rrisk.tables.other_kinds import OtherKind, chain_kind, named_kind, other_kind
from rrisk.tables.scenarios import Losses, read_scenarios

_MOST_COLUMNS = 25
_MOST_ATTEMPTS = 6
_OPTIONS = [entry.name for entry in fields(ReadOptions)]
_KEYS = [entry.name for entry in fields(TableKeys)]


def command(arguments: list[str]) -> None:
    file, data = _parsed(arguments)
    options = {key: value for key, value in data.items() if key in _OPTIONS}
    keys = {key: value for key, value in data.items() if key in _KEYS}
    table = read_table(file, ReadOptions(**options))
    print(f"{table.source}: {len(table):,} rows and {len(table.columns):,} columns.")
    other = None if keys.keys() - {"where"} else _chain(table) or other_kind(table)
    if other is not None:
        _show_other(table, other, file, data)
    else:
        _show_losses(table, file, options, keys)


def _parsed(arguments: list[str]) -> tuple[str, dict[str, Any]]:
    if not arguments:
        raise InputError("Name the file: rrisk inspect FILE [data.KEY=VALUE ...]")
    file = arguments[0].removeprefix("data.file=")
    with plain_config_errors():
        overrides = OverridesParser.create().parse_overrides(prepared(["data.file=x", *arguments[1:]])[1:])
    known = [f"data.{key}" for key in (*_KEYS, *_OPTIONS)]
    given = {choice("A key of rrisk inspect", entry.key_or_group, known): entry for entry in overrides}
    if sweep := [key for key, entry in given.items() if entry.is_sweep_override()]:
        raise InputError(f"{sweep[0]} has several values. Give one, or a list in brackets.")
    data = {key.removeprefix("data."): entry.value() for key, entry in given.items() if entry.value() is not None}
    with plain_config_errors():
        return file, plain(OmegaConf.create(data))  # Escapes mean what they do in a run.


def _chain(table: Table) -> OtherKind | None:
    """An option chain as the quotes family sees it, which knows the contracts' symbols too."""
    named = named_kind(table)
    if (named is None or named.family != "quotes") and not symbol_columns(table):
        return None
    try:
        layout = chain_layout(table, None, None)
        strikes = options_in(table, layout)["strike"].to_numpy()
    except InputError:
        return named
    return chain_kind(strikes, {name: role.replace("_", " ") for role, name in layout.roles.items()})


def _show_other(table: Table, other: OtherKind, file: str, data: dict[str, Any]) -> None:
    """Build the problem from the command, and add the keys that its refusals ask for."""
    _say(f"It {'is' if other.is_sure else 'may be'} {other.title}.")
    _show_columns(table, other.roles)
    settings = {"problem": other.family, other.file_key: file, **_in_full(data), **other.settings}
    for _ in range(_MOST_ATTEMPTS):
        try:
            problem = _built(settings)
        except InputError as error:
            print(f"Refused: {error}" if "\n" in str(error) else wrapped([f"Refused: {error}"]))
            needed = _in_full(error.keys) if isinstance(error, KeysNeeded) else {}
            if _is_in(needed, settings):
                break
            settings |= needed
            print(f"Going on with {_typed(needed)}.")
        else:
            for read in (getattr(problem, "chain", None), problem):
                _say(*getattr(read, "notes", ()), *(f"Warning: {text}" for text in getattr(read, "warnings", ())))
            break
    print(f"Run:\n  rrisk {_typed(settings)}")
    _say(other.remark, "" if other.is_sure else "If it holds losses instead, add data.values=losses to rrisk inspect.")


def _built(settings: dict[str, Any]) -> Problem:
    with plain_config_errors(), initialize_config_dir(str(BUILT_IN), version_base="1.3"):
        return build_problem(compose("config", prepared(shlex.split(_typed(settings)))))


def _show_losses(table: Table, file: str, options: dict[str, Any], keys: dict[str, Any]) -> None:
    """Follow the refusals and warnings to the likeliest reading, saying why each key is added."""
    found = None
    ragged = False
    for _ in range(_MOST_ATTEMPTS):
        try:
            found = read_scenarios(table, TableKeys(**keys), ragged=ragged)
        except InputError as error:
            needed = error.keys if isinstance(error, KeysNeeded) else {}
            if not needed and not ragged and _has_unequal_columns(table):
                ragged = True
                continue
            _say(f"Refused: {error}")
            found = None
        else:
            needed = found.suggested
            _say(*(f"Warning: {warning}" for warning in found.warnings))
        if _is_in(needed, keys):
            break
        keys = keys | needed
        print(f"Going on with {_typed(_in_full(needed))}.")
    if found is None:
        _show_columns(table, {name: table.kind(name) for name in table.columns})
        return
    _show_reading(table, found)
    family = "marginals_only" if np.isnan(found.values).any() else "aggregation"
    print(f"Run:\n  rrisk {_typed({'problem': family, 'data.file': file, **_in_full(options | keys)})}")


def _has_unequal_columns(table: Table) -> bool:
    numeric = [name for name in table.columns if table.kind(name) == "number"]
    try:
        empty = np.isnan(table.numbers(numeric, allow_missing=True))
    except InputError:
        return False
    return bool(empty.any() and (empty[1:] >= empty[:-1]).all())


def _show_reading(table: Table, found: Losses) -> None:
    _show_columns(table, found.roles)
    _say(*(note for note in found.notes if not note.startswith("Skipped column")))
    if np.isnan(found.values).any():
        _say("The columns differ in length, so each is a sample of one risk, and the rows are no scenarios.")
    else:
        _say(f"That gives {len(found.values):,} scenarios of {listed(found.names)}.")


def _show_columns(table: Table, roles: dict[str, str]) -> None:
    shown = table.columns[:_MOST_COLUMNS]
    head = table.take(np.arange(min(len(table), 3)))
    rows = [["Column", "Taken for", "First values"]]
    for name in shown:
        cells = (name, roles.get(name, "not used"), ", ".join(head.text(name))[:48])
        rows.append([" ".join(printable(cell).split()) for cell in cells])
    widths = [max(len(row[position]) for row in rows) for position in (0, 1)]
    print()
    for name, role, values in rows:
        print(f"  {name:<{widths[0]}}  {role:<{widths[1]}}  {values}")
    print(f"  and {len(table.columns) - len(shown):,} more\n" if len(shown) < len(table.columns) else "")


def _in_full(keys: dict[str, Any]) -> dict[str, Any]:
    return {key if "." in key else f"data.{key}": value for key, value in keys.items()}


def _is_in(needed: dict[str, Any], given: dict[str, Any]) -> bool:
    return all(given.get(key) == value for key, value in needed.items())


def _typed(settings: dict[str, Any]) -> str:
    return " ".join(spelled(key, value) for key, value in settings.items())


def _say(*sentences: str) -> None:
    if text := wrapped(sentences):
        print(text)
