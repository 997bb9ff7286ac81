"""Numbers, lists and points in words, as the summary, the page and the charts all put them.

A bound is rounded outwards, so that it is still one. A difference that is only rounding is shown as 0.
"""

import decimal
import math
from collections.abc import Sequence
from typing import Any

from rrisk.core.result import Point, Result
from rrisk.core.text import printable

_NOISE = 1e-12  # What long sums of doubles may lose, as a share of their size.


def shown(value: Any, digits: int = 7) -> str:
    """A number to so many significant digits, with thousands separators; "-" for none; anything else as text."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return printable(value)
    return f"{value:,.0f}" if 10.0**digits - 0.5 <= abs(value) < 1e15 else f"{value + 0.0:,.{digits}g}"


def rounded(value: float | None, digits: int = 4) -> str:
    return shown(None if value is None else float(value), digits)


def rounded_up(bound: float, digits: int = 4) -> str:
    return _rounded_towards(bound, digits, decimal.ROUND_CEILING)


def rounded_down(bound: float, digits: int = 4) -> str:
    return _rounded_towards(bound, digits, decimal.ROUND_FLOOR)


def _rounded_towards(value: float, digits: int, direction: str) -> str:
    return rounded(float(decimal.Context(digits, direction).create_decimal(f"{value:.12g}")), digits)


def denoised(difference: float, *figures: float | None) -> float:
    """The difference, or 0 if it is within the rounding of the figures that it was taken from.

    >>> denoised(0.1 + 0.2 - 0.3, 0.3), denoised(2e-13, 5e-13)
    (0.0, 2e-13)
    """
    size = max((abs(figure) for figure in figures if figure is not None and math.isfinite(figure)), default=0.0)
    return 0.0 if abs(difference) <= _NOISE * size else difference


def digits_to_tell(value: float, other: float | None) -> int:
    """How many significant digits show the difference of two figures."""
    if other is None or not 1e-9 * abs(value) < abs(value - other) < abs(value):
        return 4
    return min(max(4, 2 + math.ceil(math.log10(abs(value / (value - other))))), 9)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined(words: Sequence[str], most: int = 6, conjunction: str = "and") -> str:
    """A, B and C."""
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else "".join(words)


def setting(point: Point) -> str:
    """Like "radius 0.1, h 2"."""
    return ", ".join(f"{key} {shown(value, 6)}" for key, value in point.at.items())


def point_label(point: Point) -> str:
    return f"{point.side} case at {setting(point)}" if point.at else f"{point.side} case"


def high_or_low(result: Result) -> str:
    """For "How ... can it be?", by the sides that were asked for."""
    sides = {point.side for point in result.points}
    return " or ".join(word for side, word in (("worst", "high"), ("best", "low")) if side in sides)
