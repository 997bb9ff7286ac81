"""The list of checks, the one rule by which two figures agree, and the verdict that follows."""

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
ROUNDING = 1e-14  # What a sum of up to 100 doubles may lose, as a share of its terms.


class CannotRecheck(Exception):
    """What a check needs is not in the folder, or is the user's own code. The message says which."""


def require_applies(applies: object) -> None:
    if not applies:
        raise ValueError("this kind of proof does not apply to the question")


def require_digits(terms: float, allowed: float) -> None:
    """Terms of this size cancel in a dual. If their last digits dwarf the tolerance, the result proves nothing."""
    if not terms * np.finfo(float).eps <= 100 * allowed:
        raise CannotRecheck(f"its terms of about {terms:.0e} leave too few digits for the bound")


@dataclass(frozen=True)
class Scale:
    """How far a stated figure may be from the recomputed one:

        min(share x size, 1e-6 x (spread + |figure - centre|)) + ROUNDING x size x max(1, √count / 10).

    `size` is that of the figure, or of the terms behind it if they are larger. No other cell enters it, so a huge one
    loosens nothing else. `centre` is the figure with no doubt, and `spread` how far the data typically vary. A constant
    added to the data moves neither the margin nor the spread, so it loosens only the last term. `share` is larger only
    for integrals, and for duals whose huge terms cancel. `count` is the number of scenarios in a sum.
    """

    size: Any = 0.0
    spread: Any = math.inf
    centre: Any = 0.0
    share: float = 1e-8
    count: int = 1

    def allowed(self, figure: Any) -> Any:
        size = np.maximum(self.size, np.abs(figure))
        rounding = ROUNDING * size * max(1, math.sqrt(self.count) / 10)
        return np.minimum(self.share * size, 1e-6 * (self.spread + np.abs(figure - self.centre))) + rounding

    def agrees(self, stated: Any, found: Any) -> bool:
        return bool(np.all((stated == found) | (np.isfinite(found) & (np.abs(stated - found) <= self.allowed(found)))))


def _as_scale(unit: Scale | float) -> Scale:
    return unit if isinstance(unit, Scale) else Scale(unit)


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
        """Whether every point that was asked is answered, both of its sides were rechecked, and every check holds."""
        return self.exit_code == 0

    def say(self, outcome: str, text: str) -> None:
        check = Check(self.section, outcome, text)
        if check not in self.checks:
            self.checks.append(check)

    def require(self, holds: Any, text: str) -> None:
        self.say(HOLDS if np.all(holds) else FAILS, text)

    def equal(self, what: str, stated: Any, found: float, unit: Scale | float = 0.0, slack: float = 0.0) -> None:
        """`unit` is the figure's scale, or only its size. A `slack` is further rounding, up to 1e-4 of the figure."""
        stated = math.nan if stated is None else float(stated)
        allowed = _as_scale(unit).allowed(found) + min(slack, 1e-4 * abs(found))
        agree = stated == found or abs(stated - found) <= allowed < math.inf
        digits = 10 if agree else 15
        self.require(agree, f"{what}: stated {stated:.{digits}g}, recomputed {found:.{digits}g} ± {allowed:.0e}")

    def at_most(self, what: str, found: float, limit: float, unit: Scale | float = 0.0) -> None:
        holds = found <= limit or _as_scale(unit).agrees(found, limit)
        self.require(holds, f"{what}: {found:.10g}, of at most {limit:.10g}")

    def side(
        self, point: dict[str, Any], end: str, how: str, found: float, unit: Scale | float = 0.0, slack: float = 0.0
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
            "proves the brackets, for the question and the inputs above; not their standard errors, the other tables "
            "or the report."
        )

    def __str__(self) -> str:
        lines = [self.title]
        for section in dict.fromkeys(check.section for check in self.checks):
            lines += ["", section]
            lines += [f"  {check.outcome:<14}  {check.text}" for check in self.checks if check.section == section]
        lines += ["", self.verdict()]
        # A folder's text must not start a line of its own, or steer the terminal.
        return "\n".join("".join(sign if sign.isprintable() else "?" for sign in line) for line in lines)
