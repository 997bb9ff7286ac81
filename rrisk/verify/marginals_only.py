"""Marginals only: the extreme VaR or ES of a sum, under any dependence.

The best VaR is minus the worst VaR of the negated risks, on an event whose mass is the level. A model in
`scenarios.csv` has a column for each risk, and its rows stand for atoms or for equal cells of the marginals.
"""

import math
from functools import cache, partial, reduce

import numpy as np

from rrisk.verify.audit import ROUNDING, Audit, Scale, require_applies
from rrisk.verify.laws import mean, same_law, same_masses, shortfall, snapped, tail_mass
from rrisk.verify.quantiles import DiscreteRisk, RiskLaw, marginals
from rrisk.verify.run import Array, Record, Run, StoredPoint


def check(run: Run) -> None:
    laws_for = cache(partial(marginals, run))
    run.audit.require(len(laws_for(1)) == len(run.result["details"]["risks"]), f"there are {len(laws_for(1))} risks")
    for point in run.each_point():
        sign = point.sign if point["at"]["measure"] == "var" else 1
        level = point["at"]["level"]
        laws = laws_for(sign)
        middles = np.array([law.middle for law in laws])
        is_rough = not all(isinstance(law, DiscreteRisk) for law in laws) or _has_window(run, point)
        spread = sum(law.spread for law in laws)
        scale = Scale(np.abs(middles).sum() + spread, spread, sign * middles.sum(), 1e-6 if is_rough else 1e-8)
        known = (run, point, laws, sign, tail_mass(level) if sign > 0 else level)
        point.recheck(run.audit, scale, partial(_model_figure, *known), partial(_dual_bound, *known))


def _has_window(run: Run, point: StoredPoint) -> bool:
    """A mean over a narrow window is a difference of two integrals, and loses digits."""
    return run.has_evidence(point) and "window" in run.evidence(point).get("proof", {})


def _model_figure(run: Run, point: StoredPoint, laws: list[RiskLaw], sign: int, mass: float) -> float:
    audit = run.audit
    table = run.table("scenarios", point)
    weights = table.iloc[:, 1].to_numpy(float)
    rows = sign * table.iloc[:, 2:].to_numpy(float)
    on_atoms = rows.copy()
    for column, law in zip(on_atoms.T, laws, strict=True):
        column[:] = snapped(column, law.values) if isinstance(law, DiscreteRisk) else column
    if point["at"]["measure"] == "var":  # The sum that every row reaches.
        _check_event(audit, laws, sign, mass, on_atoms, weights)
        if run.has_evidence(point) and run.evidence(point)["model"] == "floors":
            _check_floors(audit, laws, mass, on_atoms, weights)
        return sign * on_atoms.sum(1).min()
    if point.sign > 0:  # The mean sum with the risks in step.
        _check_cells(audit, laws, mass, np.tile(np.arange(len(rows)), (len(laws), 1)), rows, weights)
        return mean(rows.sum(1), weights)
    evidence = run.evidence(point)
    if evidence["model"] != "atoms":
        _check_cells(audit, laws, 1.0, evidence["cells"], rows, weights)
        return _shortfall_ceiling(laws, mass, evidence)
    kept = [
        same_law(own, weights, law.values, law.masses) for own, law in zip(on_atoms.T, _discrete(laws), strict=True)
    ]
    audit.require(kept, "the model has every marginal, atom for atom")
    return shortfall(on_atoms.sum(1), weights, mass)


def _dual_bound(run: Run, point: StoredPoint, laws: list[RiskLaw], sign: int, mass: float) -> float:
    if point["at"]["measure"] == "var":
        proof = run.evidence(point)["proof"]
        bound = _most_on_event(run.audit, laws, sign, mass, proof)
        # A run may add the rounding of a mean over a narrow window, which only makes its bound safer.
        rounding = ROUNDING * sum(abs(law.middle) + law.spread for law in laws) / (proof.get("window") or math.inf)
        return sign * float(np.clip(sign * point[point.far], bound, bound + rounding))
    if point.sign > 0:  # The sum of the risks' own ES.
        return sum(law.mean(np.zeros(1), np.full(1, mass))[0] for law in laws)
    return _least_shortfall(run.audit, laws, mass, run.evidence(point)["proof"])


def _blur(law: RiskLaw, quantiles: Array) -> Array:
    """How far two computations of these quantiles may differ. Atoms are looked up, and do not."""
    return Scale(law.spread, law.spread, law.middle, 1e-12).allowed(quantiles) * (not isinstance(law, DiscreteRisk))


def _check_event(audit: Audit, laws: list[RiskLaw], sign: int, mass: float, rows: Array, weights: Array) -> None:
    """If no risk's column is above its law's top, some joint law has sums at least those of the rows, on their mass."""
    total = weights.sum()
    audit.require(
        (weights > 0).all() and same_masses(total, np.clip(total, mass, 1)),
        f"the model's {len(rows):,} rows have the mass {mass:.10g}",
    )
    # A lower quantile needs a little more than the tail's mass at or above it.
    needed = min(mass * (1 + 1e-10) + 4e-13, 1) if sign > 0 else mass
    fits = []
    for column, law in zip(rows.T, laws, strict=True):
        order = np.argsort(-column)
        depths = np.cumsum(weights[order], dtype=np.longdouble).astype(float) * max(needed / total, 1)
        limits = law.at(depths * (1 - 1e-12) - 3e-13 * isinstance(law, DiscreteRisk))
        fits.append((column[order] <= limits + _blur(law, column)).all())
        fits.append(not isinstance(law, DiscreteRisk) or np.isin(column, law.values).all())
    audit.require(fits, "each risk takes its marginal's values, and never more mass at or above one than it has")


def _check_floors(audit: Audit, laws: list[RiskLaw], mass: float, rows: Array, weights: Array) -> None:
    depths = np.minimum(mass * (1 + 2e-9) * np.arange(1, len(rows) + 1) / len(rows) + 1e-12, 1)
    floors = {law: law.at(depths) for law in set(laws)}
    columns = zip(-np.sort(-rows.T), laws, strict=True)
    fits = all((column >= floors[law] - _blur(law, column)).all() for column, law in columns)
    audit.require(fits and same_masses(weights, mass / len(rows)), "they hold the floors of equal cells")


def _check_cells(
    audit: Audit, laws: list[RiskLaw], mass: float, cells: np.ndarray, rows: Array, weights: Array
) -> None:
    """Row r stands for cell `cells[i, r]` of risk i, counted from the top. Within a row the risks move in step."""
    size = len(rows)
    each_once = (np.sort(cells) == np.arange(size)).all() and same_masses(weights, mass / size)
    audit.require(each_once, f"the model's {size:,} rows use each of as many equal cells of every risk once")
    edges = np.linspace(0, mass, size + 1)
    means = {law: law.mean(edges[:-1], edges[1:]) for law in set(laws)}
    fits = [
        Scale(np.median(np.abs(column)) + law.spread, law.spread, law.middle, 1e-6).agrees(column, means[law][own])
        for column, own, law in zip(rows.T, cells, laws, strict=True)
    ]
    audit.require(fits, "its values are those cells' means")


def _shortfall_ceiling(laws: list[RiskLaw], mass: float, evidence: Record) -> float:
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


def _most_on_event(audit: Audit, laws: list[RiskLaw], sign: int, mass: float, proof: Record) -> float:
    """A figure that the sum cannot pass throughout an event of this mass."""
    if proof["kind"] == "atoms":
        return _largest_sum(audit, _discrete(laws), sign, mass, proof)
    # Take away the top β_i of each risk. The rest of the event has at least the window's mass, and on it each risk's
    # mean is at most that over its next window (Blanchet, Lam, Liu and Wang, 2020).
    depths = np.array(proof["depths"], dtype=float)[:, None]
    window = proof["window"]
    room = (depths >= 0).all() and window >= 0 and depths.sum() < mass and depths.sum() + window <= mass * (1 + 1e-14)
    audit.require(room, "the dual's depths and window fit into the event")
    if window == 0:
        return sum(law.at(depth)[0] for law, depth in zip(laws, depths, strict=True))
    return sum(law.mean(depth, depth + window)[0] for law, depth in zip(laws, depths, strict=True))


def _largest_sum(audit: Audit, laws: list[DiscreteRisk], sign: int, mass: float, proof: Record) -> float:
    """If no event reaches `beyond`, the bound is the next sum of atoms. The best event uses only the top ones."""
    values = [law.values[:size] for law, size in zip(laws, proof["sizes"], strict=True)]
    deep = [
        len(own) == len(law.values) or law.depths[len(own)] > mass * (1 + 1e-10)
        for own, law in zip(values, laws, strict=True)
    ]
    audit.require(deep, "the dual has every atom within the event's depth")
    last = int(np.argmax(proof["sizes"]))
    others = _all_sums(values[:last] + values[last + 1 :])
    reaching = np.searchsorted(-values[last], others - proof["beyond"], side="right")
    reason = proof["reason"]
    text = f"no event of that mass has sums of {sign * proof['beyond']:.10g} and beyond"
    if reason is None:
        audit.require(not reaching.any(), text)
    elif reason["kind"] == "convolution":
        audit.require(_most_on_event(audit, list(laws), sign, mass, reason) < proof["beyond"], text)
    else:
        # If multipliers u >= 0 add up to `cover` on every sum that reaches, such sums have a mass of E Σ u / cover.
        multipliers = np.split(reason["multipliers"], np.cumsum(proof["sizes"])[:-1])
        cheapest = np.append(math.inf, np.minimum.accumulate(multipliers[last]))
        cover = (_all_sums(multipliers[:last] + multipliers[last + 1 :]) + cheapest[reaching]).min()
        most = sum(own @ law.masses[: len(own)] for own, law in zip(multipliers, laws, strict=True)) / cover
        audit.require((reason["multipliers"] >= 0).all() and most < mass * (1 + sign * 1e-12) + sign * 1e-13, text)
    return float((others + np.append(values[last], -math.inf)[reaching]).max())


def _least_shortfall(audit: Audit, laws: list[RiskLaw], mass: float, proof: Record) -> float:
    """A figure below which no sum's ES lies."""
    if proof["kind"] == "potentials":
        return _least_by_potentials(_discrete(laws), mass, proof)
    # Some event of mass m holds the top β_i of each risk. There the risk has those values, and at least its lowest
    # m - β_i. ES is at least the sum's mean on any event that has the tail's mass or more.
    event = proof["event"]
    depths = np.array(proof["depths"], dtype=float)
    room = (depths >= 0).all() and depths.sum() <= event * (1 + 1e-12) and mass * (1 - 1e-12) <= event <= 1
    audit.require(room, "the dual's event has at least the tail's mass, and room for its depths")
    total = 0.0
    for law, depth in zip(laws, depths, strict=True):
        starts = np.array([0, 1 - max(event - depth, 0)])
        stops = np.array([depth, 1])
        total += np.where(stops > starts, law.mean(starts, stops) * (stops - starts), 0).sum()
    return total / event


def _least_by_potentials(laws: list[DiscreteRisk], mass: float, proof: Record) -> float:
    """ES is the least τ + E (sum - τ)⁺ / mass, and some sum of atoms is the best τ.

    Potentials bound that mean at one τ. It is no less at a smaller τ, and falls with a slope of at most 1.
    """
    sums = _all_sums([law.values for law in laws])
    masses = np.concatenate([law.masses for law in laws])
    excesses = np.zeros(len(sums))
    for threshold, potentials in zip(proof["thresholds"], proof["potentials"], strict=True):
        charged = _all_sums(np.split(potentials, np.cumsum([len(law.values) for law in laws])[:-1]))
        least = potentials @ masses + (np.maximum(sums - threshold, 0) - charged).min()
        excesses = np.maximum(excesses, least - np.maximum(sums - threshold, 0))
    return float((sums + excesses / mass).min())


def _all_sums(columns: list[Array]) -> Array:
    return reduce(np.add.outer, columns, np.zeros(1)).ravel()


def _discrete(laws: list[RiskLaw]) -> list[DiscreteRisk]:
    atoms = [law for law in laws if isinstance(law, DiscreteRisk)]
    require_applies(len(atoms) == len(laws))
    return atoms
