"""The run's loss or payoff. Its `_target_` only picks a formula by name, and is never imported."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rrisk.verify import own_code
from rrisk.verify.audit import GIVEN, Audit
from rrisk.verify.built_in import BUILT_IN, Function, SumForm
from rrisk.verify.programmes import BY_NAMES, of_sum
from rrisk.verify.run import Array, Record, Run


def function_of(
    run: Run, audit: Audit, points: Array, weights: Array, default: str = "loss", names: Sequence[str] = ()
) -> Function:
    """The function for a reference with these scenarios. A variance is centred on their mean."""
    keys = run.group("payoff" if default == "loss" else "loss") or run.group(default)
    arguments = ", ".join(f"{key}={value}" for key, value in keys.items() if value is not None and key != "_target_")
    audit.say(GIVEN, f"the {default} that was asked for is {keys['_target_'].rpartition('.')[2]}({arguments})")
    return _described(run, audit, keys, points, weights, list(names) or list(map(str, range(points.shape[1]))))


def _described(run: Run, audit: Audit, keys: Record, points: Array, weights: Array, names: list[str]) -> Function:
    keys = dict(keys)
    target = keys.pop("_target_")
    name = target.removeprefix("rrisk.functions.") if target.startswith("rrisk.functions.") else None
    if name in BUILT_IN:
        return BUILT_IN[name](weights @ points, **keys)
    if name in BY_NAMES:
        return BY_NAMES[name](names, keys)
    if name in ("losses.Custom", "payoffs.Custom"):
        return _custom(run.own(audit, keys["function"]), name, keys, len(names))
    if name == "books.FactorSum":
        return _book(run, audit, keys, points, weights)
    if name == "sums.FunctionOfSum":
        return _function_of_sum(run, audit, keys, names)
    function = own_code.built(run.own(audit, target), target, keys, points, weights, names)
    audit.say(GIVEN, "whatever that code declares about its shape holds everywhere")
    return function


def _custom(own: Any, name: str | None, keys: Record, dimension: int) -> Function:
    """`loss=custom` bounds each partial derivative, and `payoff=custom` the gradient's length."""
    function = own_code.plain(own)
    if (constant := keys.get("lipschitz")) is not None:
        lipschitz = constant * (math.sqrt(dimension) if name == "losses.Custom" else 1)
        function = replace(function, lipschitz=lipschitz, steepness=lambda low, high: np.full(dimension, constant))
    if (bend := keys.get("curvature")) is not None:
        function = replace(function, curvature=(bend[0], bend[1]) if isinstance(bend, list) else (-bend, bend))
    return function


def _book(run: Run, audit: Audit, keys: Record, points: Array, weights: Array) -> Function:
    size = points.shape[1]
    given = keys.get("terms") or {key.removeprefix("terms."): value for key, value in keys.items() if "." in key}
    entries = given if isinstance(given, list) else [given] * size
    constants = np.broadcast_to(np.array(keys.get("lipschitz"), dtype=object), size)
    terms = []
    for entry, constant, column in zip(entries, constants, points.T, strict=True):
        if isinstance(entry, str):
            entry = {"_target_": "rrisk.functions.payoffs.Custom", "function": entry, "lipschitz": constant}
        terms.append(_described(run, audit, entry, column[:, None], weights, ["0"]))
    return Function(lambda x: np.sum([term.values(x[:, [i]]) for i, term in enumerate(terms)], 0), factors=terms)


def _function_of_sum(run: Run, audit: Audit, keys: Record, names: list[str]) -> Function:
    def named(name: str | None) -> Any:
        return (lambda values: values) if name is None else own_code.entry_by_entry(run.own(audit, name))

    given = keys.get("terms")
    entries = given if isinstance(given, list) else [keys.get(f"terms.{name}", given) for name in names]
    terms = [named(entry) for entry in entries]
    outer = keys.get("outer")
    audit.say(GIVEN, "its outer function is monotone")

    def by_risk(x: Array) -> Array:
        return np.column_stack([term(column) for term, column in zip(terms, x.T, strict=True)])

    return of_sum(SumForm(by_risk, named(outer), np.zeros(0) if outer is None else None))
