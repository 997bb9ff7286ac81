"""CVA: the extreme mean loss over the joint laws of a path and a default date (Glasserman and Yang, 2015).

The gain is the loss for the worst case, and minus it for the best. The basis is the indicator of each outcome, then
each constraint's variable. A dual solution is a coefficient for each of them.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from rrisk.verify.audit import Audit, CannotRecheck, Scale
from rrisk.verify.cva_table import LossTable, table_of
from rrisk.verify.laws import same_masses, spread
from rrisk.verify.run import Array, Record, Run, StoredPoint


def check(run: Run) -> None:
    table = table_of(run)
    reference = _mean_loss(table, table.reference)
    typical = table.probabilities @ np.median(np.abs(table.losses), axis=0)
    scale = Scale(max(typical, 1e-4 * abs(reference)), table.probabilities @ [*map(spread, table.losses.T)], reference)
    for point in run.each_point():
        with run.audit.attempt("the joint law and its dual"):
            run.audit.equal("the reference CVA", point["reference"], reference, scale)
            _check_point(run, table, point, scale)


def _mean_loss(table: LossTable, law: Array) -> float:
    """Taken around each outcome's median, so that the rounding in the law does not scale with a constant exposure."""
    middles = np.median(table.losses, axis=0)
    return float(table.probabilities @ middles + table.mean(law, table.losses - middles))


def _check_point(run: Run, table: LossTable, point: StoredPoint, scale: Scale) -> None:
    audit = run.audit
    theta, eta = _question(table, point)
    gains = point.sign * table.losses
    exported = _exported_law(run, table, point)
    law = _law_of(table, gains, run.evidence(point), theta) if exported is None else exported
    gain = point.sign * _mean_loss(table, law)
    scale = replace(scale, size=max(scale.size, table.mean(law, np.abs(gains))))
    audit.equal("the value is the joint law's CVA", point["value"], point.sign * gain, scale)
    ratios = np.where((law > 0) & (table.weights > 0)[:, None], law / table.reference, 1)
    entropy = float(table.mean(law, np.log(ratios)))

    @cache
    def error() -> float:
        """For a finite θ the figure is the CVA of the one law that maximises gain - entropy / θ. It rises with θ."""
        if not point.is_bound(point.near):
            return math.inf
        return _distance_from_optimum(audit, table, gains, run.evidence(point), law, gain, entropy)

    def attained() -> float:
        _check_law(audit, table, law)
        if theta is None:
            audit.at_most("its relative entropy", entropy, eta, Scale(1e-4))
        if theta is None or theta == math.inf:
            return point.sign * gain
        used = run.evidence(point)["theta"]
        audit.at_most("the dual's θ", used, theta, Scale())
        return point.sign * (gain - min(error(), max(entropy, 0) / used if used else math.inf))

    def proven() -> float:
        dual = run.evidence(point)
        used = dual.get("theta", math.inf)
        # Any coefficients bound every admissible law: on a path, no outcome nets more than the best one.
        top = np.where((table.reference > 0) | (theta == math.inf), gains - table.expansion(dual["slopes"]), -np.inf)
        ceiling = min(top.max(1) @ table.weights + table.price(dual["slopes"]), gains.max(initial=0))
        if theta is None and used > 0:
            ceiling = min(ceiling, _tempered_value(table, gains, dual) + eta / used)
        elif theta is None and eta <= entropy + 1e-13 and dual["solved"]:
            _check_optimal(audit, table, gains, dual, law)  # No other law has so little entropy.
            ceiling = gain
        elif theta is not None and theta < math.inf and Scale().agrees(used, theta):
            ceiling = min(ceiling, gain + error())
        return point.sign * ceiling

    # A tempered dual's terms, of the order 1 / θ, cancel.
    point.recheck(audit, scale if theta == math.inf else replace(scale, share=1e-6), attained, proven)


def _check_law(audit: Audit, table: LossTable, law: Array) -> None:
    kept = same_masses(law.sum(1) * table.weights, table.weights)
    audit.require((law >= 0).all() and kept, "no mass is negative, and each path keeps its weight")
    audit.require(same_masses(table.weights @ law, table.probabilities), "each outcome keeps its probability")
    if len(table.targets):
        spare, rounding = table.spare(law)
        audit.require(np.abs(spare) <= table.tolerances + rounding, f"it meets the {len(table.targets)} constraint(s)")


def _question(table: LossTable, point: StoredPoint) -> tuple[float | None, float]:
    """θ for the gain, or else None and the budget η for the entropy."""
    at = point["at"]
    if "eta" in at:
        return (math.inf, math.inf) if at["eta"] == math.inf else (None, at["eta"])
    theta = point.sign * at.get("theta", at.get("stress"))
    if "stress" in at:
        theta = math.inf if theta == 1 else theta / (1 - theta**2) / table.stress_unit
    return theta, math.inf


def _exported_law(run: Run, table: LossTable, point: StoredPoint) -> Array | None:
    """P(outcome | path) from `joint_law.csv`, which leaves out large tempered laws."""
    if "joint_law" not in run.result["tables"] or (cells := run.table("joint_law", point)).empty:
        return None
    cells = cells[cells["outcome"].isin(table.outcomes)]
    places = (cells["path"].to_numpy(), np.searchsorted(table.outcomes, cells["outcome"]))
    run.audit.require(
        Scale(share=1e-12).agrees(cells["loss"].to_numpy(), table.losses[places]), "its losses are the input's"
    )
    joint = np.zeros(table.losses.shape)
    np.add.at(joint, places, cells["weight"].to_numpy(float))
    return np.where(joint == 0, 0, joint / table.weights[:, None])


def _law_of(table: LossTable, gains: Array, dual: Record, theta: float | None) -> Array:
    """The dual's tempered law, after the repair of its marginals and any mixing with the reference."""
    if theta == math.inf:  # The reference then has no part, and the dual tilts independence.
        table = replace(table, reference=table.probabilities[None])
    if dual["kind"] != "tempered":
        raise CannotRecheck("the run stored no joint law for it")
    law = _tempered(table, gains, dual)[0]
    if dual["kept"] is not None:
        law = law * dual["kept"] + np.outer(law @ (1 - dual["kept"]), dual["shortfalls"])
    return law + dual["reference_share"] * (table.reference - law)


def _check_optimal(audit: Audit, table: LossTable, gains: Array, dual: Record, law: Array) -> None:
    """An admissible law of the tempered form is the optimum, if each constraint with a coefficient is at its limit."""
    apart = np.abs(law - _tempered(table, gains, dual)[0]).sum(1) @ table.weights
    pushes = np.sign(dual["theta"] * dual["slopes"] + dual["offsets"])[len(table.probabilities) :]
    spare, rounding = table.spare(law)
    # A huge θ magnifies the rounding of the exponents.
    blur = 1e-9 + 1e-15 * dual["theta"] * float(table.mean(law, np.abs(gains)))
    audit.require(
        apart <= blur and (np.abs(pushes * (spare + pushes * table.tolerances)) <= rounding).all(),
        "it is the dual's tempered law, and meets the conditions for the optimum",
    )


def _distance_from_optimum(
    audit: Audit, table: LossTable, gains: Array, dual: Record, law: Array, gain: float, entropy: float
) -> float:
    """How far the optimal law's gain can be from this law's.

    Short of the optimum, the two laws are within θ x the duality gap in entropy, and Pinsker's inequality bounds the
    total variation by the root of half of that.
    """
    if dual["solved"]:
        _check_optimal(audit, table, gains, dual, law)
        return 0.0
    gap = dual["theta"] * (_tempered_value(table, gains, dual) - gain) + entropy
    return float(np.ptp(gains)) * math.sqrt(max(gap, 1e-15) / 2)


def _tempered(table: LossTable, gains: Array, dual: Record) -> tuple[Array, Array]:
    """The law in proportion to reference x exp(θ (gain - slopes · basis) - offsets · basis), and its log total / θ."""
    net = np.where(table.reference > 0, gains - table.expansion(dual["slopes"]), np.nan)
    top = np.nanmax(net, axis=1, keepdims=True)
    logs = np.log(table.reference) + dual["theta"] * np.nan_to_num(net - top) - table.expansion(dual["offsets"])
    peak = logs.max(1, keepdims=True)
    totals = np.exp(logs - peak).sum(1, keepdims=True)
    return np.exp(logs - peak) / totals, (top + (peak + np.log(totals)) / dual["theta"])[:, 0]


def _tempered_value(table: LossTable, gains: Array, dual: Record) -> float:
    """No admissible law has a larger gain - entropy / θ, by Gibbs' variational principle on each path."""
    coefficients = dual["slopes"] + dual["offsets"] / dual["theta"]
    return float(_tempered(table, gains, dual)[1] @ table.weights + table.price(coefficients))
