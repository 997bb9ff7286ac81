"""The built-in losses that name their risks: a reinsurance programme, and a trigger."""

import itertools
import math
from typing import Any

import numpy as np

from rrisk.verify.built_in import Function, SumForm
from rrisk.verify.run import Array, Record


def of_sum(form: SumForm, **more: Any) -> Function:
    return Function(lambda x: form.outer(form.terms(x).sum(1)), of_sum=form, **more)


def programme(names: list[str], keys: Record) -> Function:
    """What the buyer keeps. A cover pays share x min((subject - retention)⁺, limit), and one with no risk is on the
    total that the others leave."""
    layers: dict[int | None, list[tuple[float, float, float]]] = {}
    for cover in keys["covers"]:
        risk = cover.get("risk")
        if risk is not None and not (isinstance(risk, int) and 0 <= risk < len(names)):
            risk = names.index(str(risk))
        start = cover.get("retention", 0.0)
        layers.setdefault(risk, []).append((start, start + (cover.get("limit") or math.inf), cover.get("share", 1.0)))

    def kept(risk: int | None, subject: Array) -> Array:
        """Band by band, so that a band that is wholly ceded adds exactly nothing."""
        own = layers.get(risk, [])
        edges = [*sorted({edge for layer in own for edge in layer[:2]} - {math.inf}), math.inf]
        total = np.minimum(subject, edges[0])
        for low, high in itertools.pairwise(edges):
            ceded = math.fsum(share for start, stop, share in own if start <= low < stop)
            total = total + max(1 - ceded, 0) * (subject.clip(low, high) - low)
        return total

    def terms(x: Array) -> Array:
        return np.column_stack([kept(risk, column) for risk, column in enumerate(x.T)])

    kinks = np.array([edge for layer in layers.get(None, []) for edge in layer[:2]], dtype=float)
    form = SumForm(terms, lambda sums: kept(None, sums), kinks)
    return of_sum(form, steepness=lambda low, high: np.ones(len(low)))


def trigger(names: list[str], keys: Record) -> Function:
    """1 if `needed` of the risks pass their thresholds. If all are needed, the sum is minus the number that do not."""
    thresholds = np.array(keys["thresholds"] if "thresholds" in keys else [keys[f"thresholds.{n}"] for n in names])
    needed = keys.get("needed")
    form = SumForm(
        lambda x: np.where(x > thresholds, 1.0, 0.0) - (needed is None),
        lambda sums: np.where(sums >= (needed or 0), 1.0, 0.0),
        None,
    )
    return of_sum(form, extremes=(0, 1))


BY_NAMES = {"reinsurance.Programme": programme, "sums.Trigger": trigger}
