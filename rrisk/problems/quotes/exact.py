"""No-arbitrage bounds from quoted options (Kupper, Nendel and Sgarabottolo, 2023, section 4.6).

For each side `extremes` gives a law and a hedge. The quotes are priced again under the law, and the hedge at the
quotes, so neither side rests on the word of the linear program.
"""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import sides
from rrisk.core.errors import InputError
from rrisk.core.result import Point, Result, Tables
from rrisk.functions.base import Loss, UserFunction
from rrisk.functions.checked import CheckedLoss, checked_loss, fresh_value, is_misled, is_random, qualified
from rrisk.functions.structure import structure_of
from rrisk.problems.quotes.certificate import option_payoffs
from rrisk.problems.quotes.extremes import ExtremePrice, extreme
from rrisk.problems.quotes.market import ROUNDING, Book, Market, free_spreads, stale_quotes, without_arbitrage
from rrisk.problems.quotes.problem import Quotes

_MOST_STRIKES = 5000
_WIDEST_MONEYNESS = 1e7  # Beyond it, the program's tolerance exceeds a premium.
_BOUNDS = {"worst": "upper", "best": "lower"}


def obstacle(problem: Quotes) -> str | None:
    return None


def solve(problem: Quotes, seed: int) -> Result:
    payoff = problem.payoff
    if not isinstance(payoff, CheckedLoss):
        return _solved(problem)
    # A hedge must hold at all prices, so what a payoff declares is tried well beyond the strikes too.
    rng = np.random.default_rng(seed)
    prices = problem.forward * rng.lognormal(0, rng.choice([0.1, 0.5, 3], (4096, 1)), (4096, len(problem.forward)))
    structure = structure_of(payoff, prices.shape[1])
    if structure.profile or structure.pieces or structure.convex_in_prices:
        payoff.values(prices)
    if not payoff.misled:
        result = qualified(_solved(problem), payoff)
        if not payoff.misled:
            return result
    # The declaration is false, so start again from the values alone.
    plain = copy.copy(problem)
    plain._set(payoff=checked_loss(UserFunction(payoff.__call__), prices[:256], region="nonnegative"))
    result = qualified(_solved(plain), plain.payoff)
    return replace(result, title=_title(payoff), warnings=(*payoff.warnings, *result.warnings))


def _title(payoff: Loss) -> str:
    return f"No-arbitrage price of {payoff!r}: worst is the upper bound, best the lower"


def _solved(problem: Quotes) -> Result:
    market, left_out = _market(problem)
    points: list[Point] = []
    notes = [*problem.chain.notes, *problem.notes, *(note for book in market.books for note in free_spreads(book))]
    warnings = list(problem.warnings)
    statuses = {"converged"}
    tables = defaultdict(list)
    if len(left_out):
        warnings.append(_repair_warning(left_out, named=len(market.books) > 1))
        tables["left_out"].append(left_out)
    signs = {side: 1 if side == "worst" else -1 for side in sides(problem.side)}
    # The lower bound comes first, since it is the one that can pass the size limit.
    extremes = {sign: extreme(problem.payoff, sign, market) for sign in sorted(signs.values())}
    for side, sign in signs.items():
        if not isinstance(found := extremes[sign], ExtremePrice):
            point, status, said = _unbounded(side, sign * found)
        else:
            own = _tables(problem, market, found, sign)
            point, status, said = _point(problem, market, side, found, own)
            if found.escapes:
                notes.append(
                    f"The {side} law has a point of negligible weight far out, which carries part of the mean."
                )
            for name, table in own.items():
                table.insert(0, "point", len(points))
                tables[name].append(table)
        points.append(point)
        statuses.add(status)
        warnings += said
    return Result(
        problem=problem.family,
        status=next(status for status in ("unbounded", "not_converged", "converged") if status in statuses),
        points=tuple(points),
        title=_title(problem.payoff),
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(warnings),
        details={
            "forward": dict(zip(problem.chain.assets, problem.forward, strict=True)),
            "discount": problem.discount,
            "premiums": problem.premiums or "cash",
        },
        tables=Tables({name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}),
    )


def _market(problem: Quotes) -> tuple[Market, pd.DataFrame]:
    """The market, and the quotes that a repair left out of it."""
    books = []
    left_out: list[int] = []
    quotes = problem.cash_quotes
    for name, forward in zip(problem.chain.assets, problem.forward, strict=True):
        book = Book(name, quotes[quotes["asset"] == name], forward, problem.discount)
        if not 1 <= len(book.knots) - 1 <= _MOST_STRIKES:
            raise InputError(
                f"{name} has quotes at {len(book.knots) - 1:,} strikes above zero. Give from 1 to {_MOST_STRIKES:,}."
            )
        moneyness = book.knots[1:] / forward
        if (absurd := book.knots[1:][(moneyness > _WIDEST_MONEYNESS) | (moneyness < 1 / _WIDEST_MONEYNESS)]).size:
            raise InputError(
                f"{name} has a strike of {absurd[0]:g} beside a forward of {forward:g}. Leave out a placeholder, and "
                "give the strikes and the forward in one unit."
            )
        if problem.repair:
            stale = stale_quotes(book)
            left_out += list(stale)
            book = book.without(stale)
            if len(book.knots) == 1:
                raise InputError(f"The repair leaves no quote on {name}. Check the forward and the discount.")
        books.append(without_arbitrage(book, named=len(problem.forward) > 1))
    return Market(books), quotes.loc[left_out]


def _repair_warning(left_out: pd.DataFrame, named: bool) -> str:
    quotes = [
        f"{f'{quote.asset} ' * named}{quote.kind} {quote.strike:.10g} (bid {quote.bid:.10g}, ask {quote.ask:.10g})"
        for quote in left_out.itertuples()
    ]
    return (
        f"To end an arbitrage, the repair left out {len(quotes)} quote{'s' * (len(quotes) > 1)}: {', '.join(quotes)}."
    )


def _unbounded(side: str, value: float) -> tuple[Point, str, list[str]]:
    note = (
        f"The {_BOUNDS[side]} bound is infinite: the payoff was seen to grow faster than any portfolio of calls, or "
        "without limit near some price, and the quotes leave mass there. Cap the payoff."
    )
    ends: dict[str, Any] = {"lower": value, "upper": value, "lower_basis": "estimate", "upper_basis": "estimate"}
    return Point(at={}, side=side, reference=None, value=value, **ends), "unbounded", [note]


def _tables(problem: Quotes, market: Market, found: ExtremePrice, sign: int) -> dict[str, pd.DataFrame]:
    law = pd.DataFrame(np.c_[found.weights, found.points], columns=["weight", *problem.chain.assets])
    repriced = [
        book.quotes.assign(model=problem.discount * found.weights @ option_payoffs(book.quotes, prices))
        for book, prices in zip(market.books, found.points.T, strict=True)
    ]
    tables = {"scenarios": law, "hedge": found.hedge.table(sign), "quotes": pd.concat(repriced)}
    if len(market.books) == 1:
        knots = market.books[0].knots[1:]
        ends = 0.9 * min(knots[0], *problem.forward), 1.1 * max(knots[-1], *problem.forward)
        x = np.union1d(np.linspace(*ends, 600), knots)[:, None]
        curves = {"price": x[:, 0], "payoff": problem.payoff.values(x), "hedge": sign * found.hedge.pays(x)}
        tables["payoff"] = pd.DataFrame(curves)
    return tables


def _point(
    problem: Quotes, market: Market, side: str, found: ExtremePrice, tables: dict[str, pd.DataFrame]
) -> tuple[Point, str, list[str]]:
    sign = 1 if side == "worst" else -1
    values = problem.payoff.values(found.points)
    weights = found.weights / found.weights.sum()
    cost = float(tables["hedge"]["cost"].sum())
    attained = problem.discount * float(weights @ values)
    if not math.isfinite(attained) or not math.isfinite(cost):
        raise InputError(
            f"The {_BOUNDS[side]} bound has no finite law: the payoff is infinite at prices that the quotes call for. "
            "Cap the payoff."
        )
    quotes = tables["quotes"]
    outside = (
        np.maximum(quotes["bid"] - quotes["model"], quotes["model"] - quotes["ask"]).groupby(quotes["asset"]).max()
    )
    misses = np.maximum(outside[list(problem.chain.assets)], np.abs(weights @ found.points - problem.forward))
    fits = abs(found.weights.sum() - 1) <= 10 * ROUNDING and (misses <= [book.precision for book in market.books]).all()
    near, far = ("lower", "upper")[::sign]
    if is_random(problem.payoff):
        value, stderr = problem.discount * np.array(fresh_value(problem.payoff.values, found.points, found.weights))
        sampled: dict[str, Any] = {near: value, f"{near}_basis": "sampled" if fits else "estimate"}
        return Point(at={}, side=side, reference=None, value=value, stderr=stderr, **sampled), "not_converged", []
    size = problem.discount * float(found.weights @ np.abs(values))
    closed = abs(cost - attained) <= 1e-6 * size + 10 * ROUNDING * found.unit
    if not closed and sign * (attained - cost) > 0 and not is_misled(problem.payoff):
        raise InputError(
            f"A law that fits prices the payoff at {attained:.10g}, beyond its hedge's cost of {cost:.10g}. "
            "Its stated structure may be wrong, or its values too large: cap it, or pass it as a plain function."
        )
    # A constant in the payoff must not count as rounding, so the unit is at most how far the payoff varies.
    varies = np.ptp(problem.payoff.values(np.outer([0.5, 1, 2], problem.forward)))
    rounding = ROUNDING * np.fmin(found.unit, varies or np.inf)
    ends: dict[str, Any] = {
        near: cost if sign * (cost - attained) <= rounding else attained,
        far: cost,
        f"{near}_basis": "proven" if fits else "estimate",
        f"{far}_basis": "proven" if found.proven else "estimate",
    }
    warnings = {
        f"The {side} law misses a quote or a forward by {misses.max():.1e}: its price is an estimate.": not fits,
        f"For the {side} case the hedge's cost and the law's price do not meet. Try fewer strikes.": not closed,
        "The payoff is known only by its values, so a hedge marked ~ was checked on a grid and may fail between its "
        "points. The true range may be wider than shown, but not narrower.": not found.proven,
    }
    point = Point(at={}, side=side, reference=None, value=cost if found.proven else ends[near], **ends)
    return point, "converged" if fits and closed else "not_converged", [text for text, due in warnings.items() if due]
