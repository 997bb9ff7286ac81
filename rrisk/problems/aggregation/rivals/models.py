"""The rival models that a user names, checked against the reference."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from typing import TypeAlias

from rrisk.core.checks import choice
from rrisk.distributions.copulas import Comonotone, Copula, Independent
from rrisk.distributions.joint import Joint, require_uniform_margins
from rrisk.distributions.rivals import TableLike, matching_columns, named_rivals, rival_sample
from rrisk.distributions.sample import Sample
from rrisk.functions.user_code import is_builtin

RivalLike: TypeAlias = str | Copula | Joint | TableLike
Rivals: TypeAlias = Mapping[str, RivalLike] | Sequence[RivalLike]
Rival: TypeAlias = str | Copula | Joint | Sample

# The standard rivals, and what the report calls them.
STANDARD = {
    "independent": "independence",
    "student_t": "t copula (4 df, same rank correlation)",
    "comonotone": "comonotonicity",
}


def checked_rivals(given: Rivals, risks: tuple[str, ...]) -> dict[str, Rival]:
    """By name, each table with its columns in the order of `risks`."""
    return named_rivals(given, partial(_checked, risks=risks), described)


def described(rival: object) -> str | None:
    """The name of a standard rival or a copula."""
    if isinstance(rival, str):
        return STANDARD.get(rival, rival)
    if not isinstance(rival, Copula):
        return None
    values: dict[str, object] = (
        {entry.name: getattr(rival, entry.name) for entry in fields(rival)} if is_dataclass(rival) else {}
    )
    numbers = ", ".join(f"{key} {value:g}" for key, value in values.items() if isinstance(value, int | float))
    return f"{type(rival).__name__} copula" + (f" ({numbers})" if numbers else "")


def _checked(rival: RivalLike, risks: tuple[str, ...]) -> Rival:
    if isinstance(rival, str) and rival.isidentifier():
        return choice("A standard rival", rival, STANDARD)
    if type(rival) in (Independent, Comonotone):
        return "independent" if type(rival) is Independent else "comonotone"
    if isinstance(rival, Copula):
        rival.check(len(risks))
        if not is_builtin(rival):
            require_uniform_margins(rival, len(risks))
        return rival
    if isinstance(rival, Joint):
        matching_columns(rival.names, risks)
        return rival
    return rival_sample(rival, risks)
