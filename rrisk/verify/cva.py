"""CVA: the extreme mean loss over the joint laws of a path and a default date (Glasserman and Yang, 2015).

The gain is the loss for the worst case, and minus it for the best. The basis is the indicator of each outcome, then
each constraint's variable. A dual solution is a coefficient for each of them.
"""

import math

import numpy as np

from rrisk.verify.audit import Audit, CannotRecheck
from rrisk.verify.cva_table import Table, table_of
from rrisk.verify.run import Array, Record, Run, attained_end, dual_end, is_bound, sign_of


def check(run: Run, audit: Audit) -> None:
    table = table_of(run, audit)
    for index, point in run.points(audit):
        with audit.attempt("the joint law and its dual"):
            size = float(table.mean(table.reference, np.abs(table.losses)))
            audit.equal("the reference CVA", point["reference"], float(table.mean(table.reference, table.losses)), size)
            _check_point(run, audit, table, index, point)


def _check_point(run: Run, audit: Audit, table: Table, index: int, point: Record) -> None:
    sign = sign_of(point)
    theta, eta = _question(table, point)
    gains = sign * table.losses
    law = _exported_law(run, audit, table, index)
    if law is None:
        law = _law_of(table, gains, run.evidence(index))
    gain = float(table.mean(law, gains))
    unit = float(table.mean(law, np.abs(gains)) + 1e-4 * table.mean(table.reference, np.abs(gains)))
    audit.equal("the value is the joint law's CVA", point["value"], sign * gain, unit)
    entropy = float(
        table.mean(law, np.log(np.where((law > 0) & (table.weights > 0)[:, None], law / table.reference, 1)))
    )
    near = attained_end(point)
    if is_bound(point, near):
        _check_law(audit, table, law)
        if theta is None:
            audit.at_most("its relative entropy", entropy, eta, 1e-4)
        if theta is None or theta == math.inf:
            audit.side(point, near, "that CVA", sign * gain, unit)

    dual = run.evidence(index)
    # Any coefficients bound every admissible law: on a path, no outcome nets more than the best one.
    net = gains - _expansion(table, dual["slopes"])
    top = np.where((table.reference > 0) | (theta == math.inf), net, -np.inf).max(1)
    ceiling = min(top @ table.weights + _price(table, dual["slopes"]), gains.max(initial=0))
    rounding = 1e-14 * (np.abs(top) @ table.weights + np.abs(_expansion(table, dual["slopes"])).max())
    used = dual.get("theta", math.inf)
    if theta is None and used > 0:
        ceiling = min(ceiling, _tempered_value(table, gains, dual) + eta / used)
        rounding += 1e-14 / used
    elif theta is None and eta <= entropy + 1e-13 and dual["solved"]:
        _check_optimal(audit, table, gains, dual, law)  # No other law has so little entropy.
        ceiling = gain
    elif theta is not None and theta < math.inf:
        # The figure is the CVA of the one law that maximises gain - entropy / θ. It rises with θ.
        audit.at_most("the dual's θ", used, theta)
        error = (
            _distance_from_optimum(audit, table, gains, dual, law, gain, entropy) if is_bound(point, near) else np.inf
        )
        if is_bound(point, near):
            least = gain - min(error, max(entropy, 0) / used if used else math.inf)
            audit.side(
                point, near, "the least that the optimal law can have", sign * least, unit, rounding + 1e-3 * error
            )
        if used >= theta * (1 - 1e-12) and gain + error < ceiling:
            ceiling = gain + error
            rounding += 1e-3 * error
    audit.side(point, dual_end(point), "the dual's bound", sign * ceiling, unit, rounding)


def _question(table: Table, point: Record) -> tuple[float | None, float]:
    """θ for the gain, or else None and the budget η for the entropy."""
    at = point["at"]
    if "eta" in at:
        return (math.inf, math.inf) if at["eta"] == math.inf else (None, at["eta"])
    theta = sign_of(point) * at.get("theta", at.get("stress"))
    if theta < 0:
        raise ValueError("the side does not go with the sign of θ")
    if "stress" in at:
        theta = math.inf if theta == 1 else theta / (1 - theta**2) / table.scale
    return theta, math.inf


def _exported_law(run: Run, audit: Audit, table: Table, index: int) -> Array | None:
    """P(outcome | path) from `joint_law.csv`, which leaves out large tempered laws."""
    if "joint_law" not in run.result["tables"] or (cells := run.table("joint_law", index)).empty:
        return None
    cells = cells[cells["outcome"].isin(table.outcomes)]
    places = (cells["path"].to_numpy(), np.searchsorted(table.outcomes, cells["outcome"]))
    audit.require(np.allclose(cells["loss"], table.losses[places], rtol=1e-12, atol=0), "its losses are the input's")
    joint = np.zeros(table.losses.shape)
    np.add.at(joint, places, cells["weight"].to_numpy(float))
    return np.where(joint == 0, 0, joint / table.weights[:, None])


def _law_of(table: Table, gains: Array, dual: Record) -> Array:
    """The dual's tempered law, after the repair of its marginals and any mixing with the reference."""
    if dual["kind"] != "tempered":
        raise CannotRecheck("the run stored no joint law for it")
    law = _tempered(table, gains, dual)[0]
    if dual["kept"] is not None:
        law = law * dual["kept"] + np.outer(law @ (1 - dual["kept"]), dual["shortfalls"])
    return law + dual["reference_share"] * (table.reference - law)


def _check_law(audit: Audit, table: Table, law: Array) -> None:
    kept = np.abs(law.sum(1) - 1) * table.weights <= 1e-9 * table.weights + 1e-14
    audit.require((law >= 0).all() and kept.all(), "no mass is negative, and each path keeps its weight")
    allowed = 1e-9 * table.probabilities + 1e-13
    audit.require(np.abs(table.weights @ law - table.probabilities) <= allowed, "each outcome keeps its probability")
    if len(table.targets):
        met = np.abs(table.mean(law, table.variables) - table.targets) <= table.tolerances + _rounding(table)
        audit.require(met, f"it meets the {len(table.targets)} constraint(s)")


def _check_optimal(audit: Audit, table: Table, gains: Array, dual: Record, law: Array) -> None:
    """An admissible law of the tempered form is the optimum, if each constraint with a coefficient is at its limit."""
    apart = np.abs(law - _tempered(table, gains, dual)[0]).sum(1) @ table.weights
    pushes = np.sign(dual["theta"] * dual["slopes"] + dual["offsets"])[len(table.probabilities) :]
    spare = table.targets + pushes * table.tolerances - table.mean(law, table.variables)
    # A huge θ magnifies the rounding of the exponents.
    blur = 1e-9 + 1e-15 * dual["theta"] * float(table.mean(law, np.abs(gains)))
    audit.require(
        apart <= blur and (np.abs(pushes * spare) <= _rounding(table)).all(),
        "it is the dual's tempered law, and meets the conditions for the optimum",
    )


def _distance_from_optimum(
    audit: Audit, table: Table, gains: Array, dual: Record, law: Array, gain: float, entropy: float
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


def _tempered(table: Table, gains: Array, dual: Record) -> tuple[Array, Array]:
    """The law in proportion to reference x exp(θ (gain - slopes · basis) - offsets · basis), and its log total / θ."""
    net = np.where(table.reference > 0, gains - _expansion(table, dual["slopes"]), np.nan)
    top = np.nanmax(net, axis=1, keepdims=True)
    logs = np.log(table.reference) + dual["theta"] * np.nan_to_num(net - top) - _expansion(table, dual["offsets"])
    peak = logs.max(1, keepdims=True)
    totals = np.exp(logs - peak).sum(1, keepdims=True)
    return np.exp(logs - peak) / totals, (top + (peak + np.log(totals)) / dual["theta"])[:, 0]


def _tempered_value(table: Table, gains: Array, dual: Record) -> float:
    """No admissible law has a larger gain - entropy / θ, by Gibbs' variational principle on each path."""
    coefficients = dual["slopes"] + dual["offsets"] / dual["theta"]
    return float(_tempered(table, gains, dual)[1] @ table.weights + _price(table, coefficients))


def _expansion(table: Table, coefficients: Array) -> Array:
    of_outcomes, of_variables = np.split(coefficients, [len(table.probabilities)])
    return of_outcomes + np.tensordot(of_variables, table.variables, 1)


def _price(table: Table, coefficients: Array) -> float:
    """The largest mean of coefficients · basis under an admissible law."""
    of_outcomes, of_variables = np.split(coefficients, [len(table.probabilities)])
    return float(
        of_outcomes @ table.probabilities + of_variables @ table.targets + abs(of_variables) @ table.tolerances
    )


def _rounding(table: Table) -> Array:
    return 2e-9 * table.mean(table.probabilities, np.abs(table.variables))
