"""Rival models as a user gives them: named, and with the reference's columns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.distributions.sample import Sample, as_sample

TableLike: TypeAlias = Sample | pd.DataFrame | pd.Series | ArrayLike
Checked = TypeVar("Checked")


def named_rivals(
    given: Mapping[str, Any] | Sequence[Any],
    check: Callable[[Any], Checked],
    describe: Callable[[Any], str | None] = lambda rival: None,
) -> dict[str, Checked]:
    """Each rival after `check`, by name. Those in a list are named by `describe`, or else numbered."""
    if not isinstance(given, Mapping | list | tuple):
        raise InputError("Give the rivals as a list, or as a mapping by name, such as {'vendor': table}.")
    entries = given.items() if isinstance(given, Mapping) else [(describe(rival), rival) for rival in given]
    found: dict[str, Checked] = {}
    for place, (name, rival) in enumerate(entries, 1):
        label = f"rival {place}" if name is None else str(name)
        if label in found:
            label = f"{label} ({place})"
        try:
            found[label] = check(rival)
        except InputError as error:
            raise InputError(f"The rival {label!r} cannot be used. {error}") from None
    return found


def rival_sample(table: Any, risks: Sequence[str]) -> Sample:
    """The table's rows of positive weight, with its columns in the order of `risks`."""
    if isinstance(table, str):
        raise InputError("Read a file with rrisk.read_sample, and give the sample.")
    sample = as_sample(table)
    rows = np.flatnonzero(sample.weights)
    values = sample.values[:, matching_columns(sample.names, risks)][rows]
    return Sample(values, sample.weights[rows], risks, warnings=sample.warnings)


def matching_columns(names: Sequence[str], risks: Sequence[str]) -> list[int]:
    """By name. The columns of a plain array have none, and are taken as they stand."""
    if set(risks) <= set(names):
        return [names.index(risk) for risk in risks]
    if len(names) == len(risks) and (_unnamed(names) or _unnamed(risks)):
        return list(range(len(risks)))
    raise InputError(f"It has the columns {', '.join(names)}. Give it those of the reference: {', '.join(risks)}.")


def dealt_anew(first: Array, second: Array, rng: np.random.Generator) -> list[tuple[np.ndarray, Array]]:
    """Two samples of one law, from the weights of any two: their rows are pooled, and dealt out again at random.

    Returns for each its rows in the pool, and their weights.
    """
    masses = [weights * len(weights) if np.ptp(weights) else np.ones(len(weights)) for weights in (first, second)]
    pool = np.concatenate(masses)
    hands = np.split(rng.permutation(len(pool)), [len(first)])
    return [(rows, pool[rows] / pool[rows].sum()) for rows in hands]


def _unnamed(names: Sequence[str]) -> bool:
    return list(names) == [f"X{place + 1}" for place in range(len(names))]
