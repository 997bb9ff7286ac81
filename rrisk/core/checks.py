"""Checks on single arguments, with messages that name the cause and the remedy."""

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rrisk.core.errors import InputError
from rrisk.core.resources import available_memory

Array = NDArray[np.float64]


def number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    infinite: bool = False,
) -> float:
    """Return `value` as a float within the limits. The strings "inf" and "-inf" count as numbers."""
    try:
        found = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        found = math.nan
    if math.isnan(found) or (math.isinf(found) and not infinite):
        raise InputError(f"{name} must be a {'' if infinite else 'finite '}number, but is {value!r}.")
    if at_least is not None and found < at_least:
        raise InputError(f"{name} is {found:g}. Give a value of {at_least:g} or more.")
    if above is not None and found <= above:
        raise InputError(f"{name} is {found:g}. Give a value above {above:g}.")
    if at_most is not None and found > at_most:
        raise InputError(f"{name} is {found:g}. Give a value of at most {at_most:g}.")
    return found


def numbers(name: str, values: Any, **limits: Any) -> tuple[float, ...]:
    """Return one number or a list of them as a tuple, each checked by `number`."""
    single = isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0
    found = tuple(number(name, value, **limits) for value in ([values] if single else values))
    if not found:
        raise InputError(f"{name} is an empty list. Give at least one value.")
    return found


def count(name: str, value: Any, *, at_least: int = 1, at_most: int | None = None) -> int:
    """Return `value` as a whole number within the limits; 1e6 is one."""
    found = number(name, value, at_least=at_least, at_most=at_most)
    if not found.is_integer():
        raise InputError(f"{name} must be a whole number, but is {value!r}.")
    return value if isinstance(value, int) else int(found)


def confidence_level(value: Any) -> float:
    """Return a confidence level, strictly between 0 and 1."""
    if isinstance(value, list | tuple):
        raise InputError("level takes one number here. For several, sweep: rrisk -m problem.level=0.95,0.99")
    found = number("level", value)
    if not 0 < found < 1:
        example = f"{found / 100:g} for {found:g}%" if 50 <= found < 100 else "0.95"
        raise InputError(f"level is {found:g}. Give a confidence level strictly between 0 and 1, such as {example}.")
    return found


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of the options."""
    if isinstance(value, str) and value in options:
        return value
    close = get_close_matches(str(value), list(options), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"{name} cannot be {value!r}. Choose from: {', '.join(options)}.{hint}")


def measure_name(value: Any, options: Collection[str]) -> str:
    """Return one of the risk measures, given in any letter case. TVaR and CVaR are other names of ES."""
    name = str(value).lower()
    return choice("measure", "es" if name in ("tvar", "cvar") else name, options)


def switch(name: str, value: Any) -> bool:
    """Return `value` if it is a boolean. The text "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, but is {value!r}.")
    return bool(value)


def sides(side: Any) -> tuple[str, ...]:
    """The sides that `side` asks for: "worst" is a supremum and "best" an infimum."""
    return ("worst", "best") if choice("side", side, ("worst", "best", "both")) == "both" else (side,)


def correlation_matrix(value: Any, dimension: int) -> Array:
    """Return a valid correlation matrix from a matrix, or from one number shared by all pairs."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError("The correlation must be one number or a square table of numbers.") from None
    if matrix.ndim == 0:
        matrix = np.where(np.eye(dimension, dtype=bool), 1.0, matrix)
    if matrix.shape != (dimension, dimension):
        raise InputError(f"The correlation matrix has shape {matrix.shape}. Give {dimension} rows and columns.")
    if not (np.abs(matrix) <= 1 + 1e-6).all() or not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-6):
        raise InputError("A correlation matrix has entries in [-1, 1] and ones on its diagonal. Is this a covariance?")
    asymmetry = np.abs(matrix - matrix.T)
    if asymmetry.max() > 1e-6:
        row, column = np.argwhere(asymmetry > 1e-6)[0] + 1
        raise InputError(f"The correlation matrix is not symmetric. Make entry ({row}, {column}) equal its mirror.")
    matrix = (matrix + matrix.T) / 2
    smallest = np.linalg.eigvalsh(matrix)[0]
    if smallest < -1e-8:
        raise InputError(
            f"The correlation matrix is not positive semidefinite (smallest eigenvalue {smallest:.3g}), so no model "
            f"has it. Check its entries, or shrink those off the diagonal by {-smallest / (1 - smallest):.1%} or more."
        )
    return matrix


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Refuse at once a job that cannot fit, rather than be killed half-way."""
    available = available_memory()
    if needed_bytes > available:
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory; {available / 1e9:,.1f} GB is free. {remedy}"
        )
