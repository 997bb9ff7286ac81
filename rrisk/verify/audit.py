"""The list of checks, and the verdict that follows from it. A side counts as rechecked only if `side` says so."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rrisk.core.errors import InputError

HOLDS = "ok"
FAILS = "FAILED"
OPEN = "NOT RECHECKED"
GIVEN = "taken as given"
# Two figures agree if they differ by no more than this share of their size.
TOLERANCE = 1e-8
# A dual with huge terms has more rounding, its `slack`. No stored dual can claim more than this share.
_MOST_SLACK = 1e-4


class CannotRecheck(Exception):
    """What a check needs is not in the folder, or is the user's own code. The message says which."""


@dataclass(frozen=True)
class Check:
    """`outcome` is "ok", "FAILED", "NOT RECHECKED" or "taken as given"."""

    section: str
    outcome: str
    text: str


@dataclass
class Audit:
    """What `verify` found. `print` it for every check and the verdict."""

    title: str
    checks: list[Check] = field(default_factory=list)
    section: str = "The inputs"
    rechecked: set[tuple[str, str]] = field(default_factory=set)

    @property
    def exit_code(self) -> int:
        """1 if a check failed; else 3 if something could not be rechecked; else 0."""
        outcomes = {check.outcome for check in self.checks}
        if FAILS in outcomes:
            return 1
        return 3 if OPEN in outcomes or not self.rechecked else 0

    @property
    def verified(self) -> bool:
        """Whether both sides of every point were rechecked, and every check holds."""
        return self.exit_code == 0

    def say(self, outcome: str, text: str) -> None:
        check = Check(self.section, outcome, text)
        if check not in self.checks:
            self.checks.append(check)

    def require(self, holds: Any, text: str) -> bool:
        self.say(HOLDS if np.all(holds) else FAILS, text)
        return bool(np.all(holds))

    def equal(self, what: str, stated: Any, found: float, unit: float = 0.0, slack: float = 0.0) -> bool:
        """Compare two figures. `unit` is the size of the terms behind them, which matters if the terms cancel."""
        stated = math.nan if stated is None else float(stated)
        size = max(abs(found), unit)
        allowed = TOLERANCE * size + min(slack, _MOST_SLACK * size)
        agree = stated == found or abs(stated - found) <= allowed < math.inf
        return self.require(agree, f"{what}: stated {stated:.10g}, recomputed {found:.10g}")

    def at_most(self, what: str, found: float, limit: float, unit: float = 0.0) -> bool:
        holds = found <= limit or found - limit <= TOLERANCE * max(abs(limit), unit) < math.inf
        return self.require(holds, f"{what}: {found:.10g}, of at most {limit:.10g}")

    def side(
        self, point: dict[str, Any], end: str, how: str, found: float, unit: float = 0.0, slack: float = 0.0
    ) -> None:
        """The "lower" or "upper" side of the point is what `how` gives: neither a better figure nor a worse one."""
        self.equal(f"the {end} side is {how}", point[end], found, unit, slack)
        self.rechecked.add((self.section, end))

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Checks that may be impossible, or may meet damaged data. Either is recorded, and the audit goes on."""
        try:
            with np.errstate(all="ignore"):  # A NaN fails every comparison.
                yield
        except CannotRecheck as reason:
            self.say(OPEN, f"{what}: {reason}")
        except InputError as error:
            self.say(FAILS, f"{what}: {error}")
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            self.say(FAILS, f"{what}: the stored data do not fit the question ({error!r})")

    def verdict(self) -> str:
        outcomes = [check.outcome for check in self.checks]
        if self.exit_code == 1:
            return f"FAILED: {outcomes.count(FAILS)} check(s) do not hold. Do not rely on this run."
        if self.exit_code == 3:
            return f"INCOMPLETE: {outcomes.count(HOLDS)} check(s) hold and none fails, but see each line marked {OPEN}."
        return (
            f"VERIFIED: both sides of every point were rechecked, and all {outcomes.count(HOLDS)} checks hold. That "
            "covers the brackets, for the inputs above; not their standard errors, the other tables or the report."
        )

    def __str__(self) -> str:
        lines = [self.title]
        for section in dict.fromkeys(check.section for check in self.checks):
            lines += ["", section]
            lines += [f"  {check.outcome:<14}  {check.text}" for check in self.checks if check.section == section]
        lines += ["", self.verdict()]
        # A folder's text must not start a line of its own, or steer the terminal.
        return "\n".join("".join(sign if sign.isprintable() else "?" for sign in line) for line in lines)
