"""Choose one expiry and one root out of a whole download."""

import datetime
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeAlias

import pandas as pd

from rrisk.core.errors import InputError
from rrisk.problems.quotes.reading.options import UNNAMED
from rrisk.tables.files.dates import to_dates
from rrisk.tables.keys import KeysNeeded, spelled
from rrisk.tables.sources import listed

Expiry: TypeAlias = str | float | datetime.date
Root: TypeAlias = str | Sequence[str]
_MOST_LISTED = 60


def chosen_series(options: pd.DataFrame, source: str, expiry: Expiry | None, root: Root | None) -> pd.DataFrame:
    """The options of one expiry, with one root for each asset. What is left open is refused, with the choices."""
    if root is not None:
        options = _of_roots(options, source, [str(root)] if isinstance(root, str | int) else list(map(str, root)))
    expiries = _in_order(options["expiry"])
    if expiry is not None:
        options = options[options["expiry"].isin([_matching(str(expiry).strip(), expiries, source), ""])]
    elif len(expiries) > 1:
        raise _open_choice(source, "expiry", "expiries", expiries, "the payoff's own")
    for _, own in options.groupby("asset", sort=False):
        if len(roots := _in_order(own["root"])) > 1:
            raise _open_choice(source, "root", "roots", roots, "one, since they are different contracts,")
    return options


def _in_order(labels: pd.Series) -> list[str]:
    found = sorted(set(labels.unique()) - {""})
    with suppress(ValueError):
        return sorted(found, key=float)
    return found


def _open_choice(source: str, key: str, plural: str, choices: list[str], which: str) -> KeysNeeded:
    return KeysNeeded(
        f"{source} has several {plural}: {listed(choices, _MOST_LISTED)}. Choose {which} as in "
        f"{spelled(f'problem.{key}', choices[0])} (in Python, {key}={choices[0]!r}).",
        {f"problem.{key}": choices[0]},
    )


def _of_roots(options: pd.DataFrame, source: str, wanted: list[str]) -> pd.DataFrame:
    """A root, or else an asset, for each name. Several roots of a table that names no assets are the assets."""
    parts = []
    for name in wanted:
        matches = (options[options[column].str.casefold() == name.casefold()] for column in ("root", "asset"))
        part = next((found for found in matches if len(found)), None)
        if part is None:
            known = _in_order(options["root"]) or [each for each in _in_order(options["asset"]) if each != UNNAMED]
            remedy = f"Choose from: {listed(known, _MOST_LISTED)}." if known else "It names none: drop problem.root."
            raise InputError(f"{source} has no root {name!r}. {remedy}")
        unnamed = len(wanted) > 1 and (part["asset"] == UNNAMED).all()
        parts.append(part.assign(asset=part["root"]) if unnamed else part)
    if not parts:
        raise InputError("problem.root is an empty list. Give one root for each asset.")
    return pd.concat(parts)


def _matching(wanted: str, expiries: list[str], source: str) -> str:
    """The expiry that `wanted` spells, in any way of writing a date, or whose month it is."""
    spellings = {wanted.casefold()}
    with suppress(ValueError):
        spellings.add(f"{float(wanted):.10g}")
    with suppress(InputError):
        spellings.add(str(to_dates([wanted], None, str)[0]))
    found = [each for each in expiries if each.casefold() in spellings or each[:-3] == wanted == each[:7]]
    if len(found) == 1:
        return found[0]
    if not expiries:
        raise InputError(f"{source} does not say when its options expire. Drop problem.expiry.")
    raise InputError(
        f"{source} has {'several expiries in' if found else 'no expiry'} {wanted} (problem.expiry). Choose from: "
        f"{listed(found or expiries, _MOST_LISTED)}."
    )
