"""Marginals only: the extreme VaR or ES of a sum. This file checks the models, and the next one the bounds.

The best VaR is minus the worst VaR of the negated risks, on an event whose mass is the level.
"""

from functools import cache

import numpy as np

from rrisk.verify.audit import Audit
from rrisk.verify.laws import same_law, shortfall, snapped, tail_mass
from rrisk.verify.marginals_only_duals import least_shortfall, most_on_event
from rrisk.verify.quantiles import Atoms, Law, marginals
from rrisk.verify.run import Array, Record, Run, attained_end, dual_end, sign_of

_QUADRATURE = 1e-6  # The relative error allowed in the mean of one cell.


def check(run: Run, audit: Audit) -> None:
    laws_for = cache(lambda sign: marginals(run, audit, sign))
    audit.require(len(laws_for(1)) == len(run.result["details"]["risks"]), f"there are {len(laws_for(1))} risks")
    for index, point in run.points(audit):
        sign = sign_of(point) if point["at"]["measure"] == "var" else 1
        with audit.attempt("the model and its bound"):
            _check_point(run, audit, laws_for(sign), sign, index, point)


def _check_point(run: Run, audit: Audit, laws: list[Law], sign: int, index: int, point: Record) -> None:
    table = run.table("scenarios", index)
    weights = table.iloc[:, 1].to_numpy(float)
    rows = sign * table.iloc[:, 2:].to_numpy(float)
    for column, law in zip(rows.T, laws, strict=True):
        column[:] = snapped(column, law.values) if isinstance(law, Atoms) else column
    level = point["at"]["level"]
    mass = tail_mass(level) if sign > 0 else level
    unit = float(np.median(np.abs(rows).sum(1)))
    # Integrals of a continuous law are less exact than sums.
    unit *= 1 if all(isinstance(law, Atoms) for law in laws) else 10
    near = attained_end(point)
    far = dual_end(point)
    if point["at"]["measure"] == "var":
        _check_event(audit, laws, sign, mass, rows, weights)
        audit.side(point, near, "the sum that every row reaches", sign * rows.sum(1).min(), unit)
        evidence = run.evidence(index)
        if evidence["model"] == "floors":
            _check_floors(audit, laws, mass, rows, weights)
        bound, rounding = most_on_event(audit, laws, sign, mass, evidence["proof"])
        audit.side(point, far, f"the dual's bound ({evidence['proof']['kind']})", sign * bound, unit, rounding)
    elif point["side"] == "worst":
        cells = np.tile(np.arange(len(rows)), (len(laws), 1))
        _check_cells(audit, laws, mass, cells, rows, weights)
        audit.side(point, near, "the mean sum with the risks in step", float(rows.sum(1).mean()), unit)
        total = sum(law.mean(np.zeros(1), np.full(1, mass))[0] for law in laws)
        audit.side(point, far, "the sum of the risks' own ES", total, unit)
    else:
        evidence = run.evidence(index)
        if evidence["model"] == "atoms":
            atoms = [law for law in laws if isinstance(law, Atoms)]
            kept = [same_law(own, weights, law.values, law.masses) for own, law in zip(rows.T, atoms, strict=True)]
            audit.require(all(kept) and (weights >= 0).all(), "the model has every marginal, atom for atom")
            attained = shortfall(rows.sum(1), weights, mass)
        else:
            _check_cells(audit, laws, 1.0, evidence["cells"], rows, weights)
            attained = _shortfall_ceiling(laws, mass, evidence)
        audit.side(point, near, "at least the model's ES", attained, unit)
        bound = least_shortfall(audit, laws, mass, evidence["proof"])
        audit.side(point, far, f"the dual's bound ({evidence['proof']['kind']})", bound, unit)


def _check_event(audit: Audit, laws: list[Law], sign: int, mass: float, rows: Array, weights: Array) -> None:
    """If no risk's column is above its law's top, some joint law has sums at least those of the rows, on their mass."""
    total = weights.sum()
    audit.require(
        (weights > 0).all() and mass * (1 - 1e-9) <= total <= 1 + 1e-9,
        f"the model's {len(rows):,} rows have the mass {mass:.10g}",
    )
    # A lower quantile needs a little more than the tail's mass at or above it.
    needed = min(mass * (1 + 1e-10) + 4e-13, 1) if sign > 0 else mass
    fits = []
    for column, law in zip(rows.T, laws, strict=True):
        order = np.argsort(-column)
        depths = np.cumsum(weights[order], dtype=np.longdouble).astype(float) * max(needed / total, 1)
        limits = law.at(depths * (1 - 1e-12) - 3e-13 * isinstance(law, Atoms))
        fits.append((column[order] <= limits + 1e-12 * np.abs(column).mean()).all())
        fits.append(not isinstance(law, Atoms) or np.isin(column, law.values).all())
    audit.require(fits, "each risk takes its marginal's values, and never more mass at or above one than it has")


def _check_floors(audit: Audit, laws: list[Law], mass: float, rows: Array, weights: Array) -> None:
    depths = np.minimum(mass * (1 + 2e-9) * np.arange(1, len(rows) + 1) / len(rows) + 1e-12, 1)
    floors = {law: law.at(depths) for law in set(laws)}
    columns = zip(-np.sort(-rows.T), laws, strict=True)
    fits = all((column >= floors[law] - 1e-12 * np.abs(column).mean()).all() for column, law in columns)
    audit.require(fits and np.allclose(weights, mass / len(rows), 1e-9, 0), "they hold the floors of equal cells")


def _check_cells(audit: Audit, laws: list[Law], mass: float, cells: np.ndarray, rows: Array, weights: Array) -> None:
    """Row r stands for cell `cells[i, r]` of risk i, counted from the top. Within a row the risks move in step."""
    size = len(rows)
    each_once = (np.sort(cells) == np.arange(size)).all() and np.allclose(weights, mass / size, rtol=1e-9, atol=0)
    audit.require(each_once, f"the model's {size:,} rows use each of as many equal cells of every risk once")
    edges = np.linspace(0, mass, size + 1)
    means = {law: law.mean(edges[:-1], edges[1:]) for law in set(laws)}
    fits = [
        np.allclose(column, means[law][own], rtol=_QUADRATURE, atol=_QUADRATURE * np.abs(column).mean())
        for column, own, law in zip(rows.T, cells, laws, strict=True)
    ]
    audit.require(fits, "its values are those cells' means")


def _shortfall_ceiling(laws: list[Law], mass: float, evidence: Record) -> float:
    """ES is at most τ + E (sum - τ)⁺ / mass. Given a row's range and mean, the chord bounds that convex excess."""
    cells = evidence["cells"]
    size = cells.shape[1]
    cut = np.unique(evidence["cut_rows"])
    whole = np.setdiff1d(np.arange(size), cut)
    threshold = evidence["threshold"]
    excess = 0.0
    for rows, parts in ((whole, 1), (cut, int(evidence["parts"]))):
        lows, means, highs = np.zeros((3, len(rows), parts))
        for law, own in zip(laws, cells, strict=True):
            edges = (own[rows, None] + np.linspace(0, 1, parts + 1)) / size
            highs += law.at(edges[:, :-1])
            means += law.mean(edges[:, :-1], edges[:, 1:])
            lows += law.at(edges[:, 1:])
        chords = np.where(np.isinf(lows), highs - threshold, (highs - threshold) * (means - lows) / (highs - lows))
        chords = np.where(np.isinf(highs), means - lows, chords)
        excess += np.where(lows >= threshold, means - threshold, np.where(highs <= threshold, 0, chords)).sum() / parts
    return threshold + excess / size / mass
