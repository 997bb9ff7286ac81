"""A reinsurance programme: excess-of-loss covers and quota shares, on single risks and on the total."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from rrisk.core.checks import Array, choice, number
from rrisk.core.errors import InputError
from rrisk.functions.sums import FunctionOfSum, side_by_side, unnamed

__all__ = ["Cover", "Programme"]

_EXAMPLE = "{risk: Building, retention: 10, limit: 40, share: 0.8}"


@dataclass(frozen=True, kw_only=True)
class Cover:
    """Pays share x min((subject - retention)⁺, limit). With only a `share`, it is a quota share.

    The subject is the gross loss of `risk`, given by name or position. With no `risk`, it is the total that the covers
    on single risks leave.
    """

    risk: str | int | None = None
    retention: float = 0.0
    limit: float = math.inf
    share: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.risk, bool) or not isinstance(self.risk, str | Integral | None):
            raise InputError(f"A cover's risk is {self.risk!r}. Name one risk, or leave it out to cover the total.")
        limit = math.inf if self.limit is None else self.limit
        object.__setattr__(self, "retention", number("A cover's retention", self.retention, at_least=0))
        object.__setattr__(self, "limit", number("A cover's limit", limit, above=0, infinite=True))
        object.__setattr__(self, "share", number("A cover's share (0.8 for 80%)", self.share, above=0, at_most=1))


class Programme(FunctionOfSum):
    """What the buyer of these covers keeps: the sum of the risks, less all recoveries.

    Covers on the same subject stand side by side, as the layers of a tower do, so their order does not matter. Each is
    a `Cover`, or a mapping of its arguments.

    >>> programme = Programme([Cover(risk=0, retention=10, limit=40, share=0.8), Cover(retention=25, limit=25)])
    >>> programme.values(np.array([[20.0, 1.0], [20.0, 30.0]]))
    array([13., 25.])
    """

    name = "the net loss"
    growth = 1.0

    def __init__(self, covers: Sequence[Cover | Mapping[str, Any]]) -> None:
        if isinstance(covers, str) or not isinstance(covers, Sequence) or not covers:
            raise InputError(f"Give the programme a list of covers, such as 'loss.covers=[{_EXAMPLE}]'.")
        self.covers = tuple(map(_cover, covers))
        _refuse_overlaps(self.covers, {})

    def __repr__(self) -> str:
        return f"Programme({len(self.covers)} cover(s))"

    def terms(self, risks: Any) -> Any:
        """What is kept of each risk."""
        if any(isinstance(cover.risk, str) for cover in self.covers):
            raise unnamed(self)
        return side_by_side([self._kept(risk, risks[..., risk]) for risk in range(risks.shape[-1])])

    def outer(self, sums: Any) -> Any:
        return self._kept(None, sums)

    def kinks(self) -> Array:
        on_total = [cover for cover in self.covers if cover.risk is None]
        return np.array([end for cover in on_total for end in (cover.retention, cover.retention + cover.limit)])

    def named(self, names: Sequence[str]) -> Self:
        def position(risk: str | int | None) -> int | None:
            if risk is None or (not isinstance(risk, str) and 0 <= risk < len(names)):
                return risk
            return list(names).index(choice("A cover's risk", str(risk), names))

        ordered = copy(self)
        ordered.covers = tuple(replace(cover, risk=position(cover.risk)) for cover in self.covers)
        _refuse_overlaps(ordered.covers, dict(enumerate(names)))
        return ordered

    def check_dimension(self, dimension: int) -> None:
        for cover in self.covers:
            if isinstance(cover.risk, Integral) and not 0 <= int(cover.risk) < dimension:
                raise InputError(f"A cover is on the risk at position {cover.risk}. Choose 0 to {dimension - 1}.")

    def steepness(self, low: Array, high: Array) -> Array:
        return np.ones(len(low))

    def _kept(self, risk: int | None, subject: Any) -> Any:
        """Band by band, so that a band that is wholly ceded adds exactly nothing, and rounding makes no false rise."""
        covers = [cover for cover in self.covers if cover.risk == risk]
        if not covers:
            return subject
        edges = sorted({edge for cover in covers for edge in (cover.retention, cover.retention + cover.limit)})
        kept = subject.clip(None, edges[0])
        for start, end in zip(edges, [*edges[1:], math.inf], strict=True):
            if start < end:
                kept = kept + max(1 - _ceded(covers, start), 0.0) * (subject.clip(start, end) - start)
        return kept


def _cover(given: Any) -> Cover:
    if isinstance(given, Cover):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"{given!r} is not a cover. Write one as {_EXAMPLE}.")
    for key in given:
        choice("A cover's key", key, [entry.name for entry in fields(Cover)])
    if not given.keys() - {"risk"}:
        raise InputError(f"The cover {dict(given)} has no terms. Give it a retention, a limit or a share.")
    return Cover(**given)


def _ceded(covers: Sequence[Cover], level: float) -> float:
    """The share that these covers pay of the next unit of loss above `level`."""
    return math.fsum(cover.share for cover in covers if cover.retention <= level < cover.retention + cover.limit)


def _refuse_overlaps(covers: Sequence[Cover], names: Mapping[Any, str]) -> None:
    for cover in covers:
        # A layer that ends at 0.1 + 0.2 does not overlap one that starts at 0.3.
        share = _ceded([other for other in covers if other.risk == cover.risk], cover.retention * (1 + 1e-12))
        if share > 1 + 1e-12:
            subject = "the total" if cover.risk is None else f"the risk {names.get(cover.risk, cover.risk)}"
            raise InputError(
                f"The covers on {subject} overlap: above {cover.retention:g} they pay {share:.0%} of the loss. Let "
                "each layer start where the one below it ends, or lower their shares. Beside a quota share of 0.3, a "
                "layer can take at most 0.7."
            )
