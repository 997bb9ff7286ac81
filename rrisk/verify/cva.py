"""CVA: the extreme mean loss over the joint laws of a path and a default date (Glasserman and Yang, 2015).

The gain is the loss for the worst case, and minus it for the best. The basis is the indicator of each outcome, then
each constraint's variable. A dual solution is a coefficient for each of them.

An outcome is who defaults first and when. Its probability is derived again from the curves as they were given.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck, Scale
from rrisk.verify.laws import same_masses, spread
from rrisk.verify.run import Array, Record, Run, StoredPoint

_MOST_CELLS = 50_000_000
_NOT_STORED = "{} too large, and the run did not store that. Repeat it with problem.full_law=true"
_FORMS = ("hazard", "spreads", "survival", "default_probabilities", "cumulative_probabilities", "default_times")


@dataclass(frozen=True)
class PathOutcomes:
    """Arrays of shape (paths, outcomes), for the `outcomes` that can happen. `variables` has one for each constraint.

    `reference` is P(outcome | path). `stress_unit` is the deviation of the loss at default.
    """

    losses: Array
    weights: Array
    probabilities: Array
    outcomes: np.ndarray
    reference: Array
    variables: Array
    targets: Array
    tolerances: Array
    stress_unit: float

    def mean(self, given_path: Array, figures: Array) -> Array:
        return (given_path * figures).sum(-1) @ self.weights

    def expansion(self, coefficients: Array) -> Array:
        """coefficients · basis, on each path for each outcome."""
        of_outcomes, of_variables = np.split(coefficients, [len(self.probabilities)])
        return of_outcomes + np.tensordot(of_variables, self.variables, 1)

    def price(self, coefficients: Array) -> float:
        """The largest mean of that under an admissible law."""
        of_outcomes, of_variables = np.split(coefficients, [len(self.probabilities)])
        return float(
            of_outcomes @ self.probabilities + of_variables @ self.targets + abs(of_variables) @ self.tolerances
        )

    def spare(self, law: Array) -> tuple[Array, Array]:
        """How far each constraint's mean is below its target, and the rounding in that."""
        sizes = self.mean(law, np.abs(self.variables))
        return self.targets - self.mean(law, self.variables), Scale(sizes).allowed(self.targets)


def table_of(run: Run) -> PathOutcomes:
    keys = run.group("problem")
    by_date = run.table("by_date", run.points[0])
    probabilities = by_date["probability"].to_numpy(float)
    variables = []
    if grid := run.group("problem.gaussian"):
        points = np.linspace(-grid.get("limit", 6), grid.get("limit", 6), grid.get("points", 201))
        weights = at_default = probabilities = np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
        losses = np.outer(points ** grid.get("power", 1), points)
    else:
        paths, weights, times = _paths(run, np.unique(by_date["time"])[:-1])
        if len(weights) * len(probabilities) > _MOST_CELLS:
            raise CannotRecheck(f"it has more than {_MOST_CELLS:,} pairs of a path and an outcome")
        _check_probabilities(run, times, probabilities)
        parties = (len(probabilities) - 1) // len(times)
        exposure = np.asarray(paths["exposure"], dtype=float)
        lost = [(1 - keys["recovery"]) * exposure.clip(0), (1 - keys["own.recovery"]) * exposure.clip(None, 0)]
        losses = np.column_stack([*lost[:parties], 0 * weights])
        at_default = np.append(probabilities[:-1], 0)
        for entry in keys["constraints"]:
            values = paths[str(entry.get("variable", entry.get("file")))]
            variables.append(np.column_stack([*[values] * parties, values[:, -1] * entry.get("stopped", False)]))
    run.audit.require(len(weights) == run.result["details"]["paths"], f"the result is for {len(weights):,} paths")
    variances = weights @ (losses - weights @ losses) ** 2
    outcomes = np.flatnonzero(probabilities > 1e-15)
    reference = _reference(run, weights, probabilities)[:, outcomes]
    stacked = np.reshape(variables, (len(variables), *losses.shape))[..., outcomes]
    under_reference = (stacked * reference).sum(-1) @ weights
    given = np.array([entry.get("target") for entry in keys["constraints"]], dtype=float)
    return PathOutcomes(
        losses=losses[:, outcomes],
        weights=weights,
        probabilities=probabilities[outcomes],
        outcomes=outcomes,
        reference=reference,
        variables=stacked,
        targets=np.where(np.isnan(given), under_reference, given),
        tolerances=np.array([entry.get("tolerance", 0.0) for entry in keys["constraints"]], dtype=float),
        stress_unit=float(np.sqrt(variances @ at_default / (at_default.sum() or 1))) or 1.0,
    )


def _paths(run: Run, stored_times: Array) -> tuple[dict[str, Array], Array, Array]:
    if run.settings["data.file"] is not None:
        return inputs.exposures(run)
    if not (paths := run.evidence(run.points[0]).get("paths")):
        raise CannotRecheck(_NOT_STORED.format("the simulated paths were"))
    size = len(paths["exposure"])
    run.audit.say(GIVEN, f"the {size:,} simulated paths that the run stored; the simulator was not run again")
    return paths, np.full(size, 1 / size), stored_times


def _reference(run: Run, weights: Array, probabilities: Array) -> Array:
    asked = run.settings["problem.reference"]
    if asked is None:
        return probabilities[None]
    if (logs := run.evidence(run.points[0]).get("log_reference")) is None:
        raise CannotRecheck(_NOT_STORED.format("the reference law was"))
    law = np.exp(logs)
    fits = np.allclose(law.sum(1), 1, rtol=1e-9) and np.allclose(weights @ law, probabilities, rtol=1e-9, atol=1e-12)
    run.audit.require(fits, "the stored reference law has both marginals")
    if isinstance(asked, str | list):
        given = inputs.numbers(run, asked) if isinstance(asked, str) else np.array(asked, dtype=float)
        run.audit.require(
            np.allclose(weights[:, None] * law, given, rtol=1e-3, atol=1e-14), "it is the one given, rescaled"
        )
    else:
        run.audit.say(GIVEN, f"it is the Gaussian copula with the correlation {asked}")
    return law


def _check_probabilities(run: Run, times: Array, stated: Array) -> None:
    """`stated` is for the counterparty first at each date; then, if we can default, us first at each; then neither."""
    run.audit.require((stated >= 0).all() and same_masses(stated.sum(), 1), "the outcomes' probabilities are a law")
    if run.settings.get("problem.cds_convention") == "standard":
        run.audit.say(GIVEN, "the default probabilities in by_date.csv, which the run took from standard CDS quotes")
        return
    theirs = _curve(run, "problem", times)
    ours = _curve(run, "problem.own", times)
    if theirs is None:
        raise ValueError("no default curve was given")
    if ours is None:
        found = theirs
    else:  # The two are independent. If both default in one interval, each is first half of the time.
        found = np.concatenate([theirs[:-1] * _outlives(ours), ours[:-1] * _outlives(theirs), [theirs[-1] * ours[-1]]])
    run.audit.require(
        np.allclose(stated, found, rtol=1e-8, atol=1e-14), "they follow from the default curve that was given"
    )


def _outlives(law: Array) -> Array:
    return (np.cumsum(law[::-1])[::-1] - law / 2)[:-1]


def _curve(run: Run, prefix: str, times: Array) -> Array | None:
    """The probability of default in the interval up to each time, then of none. The last hazard goes on."""
    given = inputs.default_curve(run, run.group(prefix), _FORMS)
    if given is None:
        return None
    form, values, tenors = given
    if form == "default_times":
        return np.bincount(np.searchsorted(times, values), minlength=len(times) + 1) / len(values)
    tenors = times[-len(values) :] if tenors is None else tenors
    widths = np.diff(tenors, prepend=0)
    if form == "spreads":
        values = _hazards(values, widths, run.settings[f"{prefix}.recovery"], run.settings["problem.rate"])
    if form in ("hazard", "spreads"):
        integrated = np.cumsum(values * widths)
    else:
        defaulted = np.cumsum(values) if form == "default_probabilities" else values
        integrated = np.minimum(-np.log(values if form == "survival" else (1 - defaulted).clip(0)), 700)
    knots = np.append(0, tenors[tenors > 0])
    integrated = np.append(0, integrated[tenors > 0])
    last = np.diff(integrated)[-1] / np.diff(knots)[-1]
    alive = np.exp(-np.interp(times, knots, integrated) - last * np.maximum(times - knots[-1], 0))
    return -np.diff([1, *alive, 0])


def _hazards(spreads: Array, widths: Array, recovery: float, rate: float) -> Array:
    """The hazard in each interval at which a CDS with a continuous premium is worth nothing."""

    def worth(hazard: float, earlier: list[float]) -> float:
        hazards = np.append(earlier, hazard)
        lengths = widths[: len(hazards)]
        decay = (hazards + rate) * lengths
        annuities = np.exp(decay - np.cumsum(decay)) * lengths * np.where(decay == 0, 1, -np.expm1(-decay) / decay)
        return ((1 - recovery) * hazards - spreads[len(earlier)]) @ annuities

    found: list[float] = []
    for _ in spreads:
        found.append(0.0 if worth(0.0, found) >= 0 else brentq(worth, 0, 1e4, (found,), xtol=1e-20))
    return np.array(found)


def check(run: Run) -> None:
    table = table_of(run)
    reference = _mean_loss(table, table.reference)
    typical = table.probabilities @ np.median(np.abs(table.losses), axis=0)
    varies = table.probabilities @ [*map(spread, table.losses.T)]
    scale = Scale(max(typical, 1e-4 * abs(reference)), varies, reference, count=len(table.weights))
    for point in run.each_point():
        with run.audit.attempt("the joint law and its dual"):
            run.audit.equal("the reference CVA", point["reference"], reference, scale)
            _check_point(run, table, point, scale)


def _mean_loss(table: PathOutcomes, law: Array) -> float:
    """Taken around each outcome's median, so that the rounding in the law does not scale with a constant exposure."""
    middles = np.median(table.losses, axis=0)
    return float(table.probabilities @ middles + table.mean(law, table.losses - middles))


def _check_point(run: Run, table: PathOutcomes, point: StoredPoint, scale: Scale) -> None:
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
        audit.at_most("the dual's θ", used, theta, Scale(share=1e-6))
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
        elif theta is not None and theta < math.inf and Scale(share=1e-6).agrees(used, theta):
            ceiling = min(ceiling, gain + error())
        return point.sign * ceiling

    # A tempered dual's terms, of the order 1 / θ, cancel.
    point.recheck(audit, scale if theta == math.inf else replace(scale, share=1e-6), attained, proven)


def _check_law(audit: Audit, table: PathOutcomes, law: Array) -> None:
    kept = same_masses(law.sum(1) * table.weights, table.weights)
    audit.require((law >= 0).all() and kept, "no mass is negative, and each path keeps its weight")
    audit.require(same_masses(table.weights @ law, table.probabilities), "each outcome keeps its probability")
    if len(table.targets):
        spare, rounding = table.spare(law)
        audit.require(np.abs(spare) <= table.tolerances + rounding, f"it meets the {len(table.targets)} constraint(s)")


def _question(table: PathOutcomes, point: StoredPoint) -> tuple[float | None, float]:
    """θ for the gain, or else None and the budget η for the entropy."""
    at = point["at"]
    if "eta" in at:
        return (math.inf, math.inf) if at["eta"] == math.inf else (None, at["eta"])
    theta = point.sign * at.get("theta", at.get("stress"))
    if "stress" in at:
        theta = math.inf if theta == 1 else theta / (1 - theta**2) / table.stress_unit
    return theta, math.inf


def _exported_law(run: Run, table: PathOutcomes, point: StoredPoint) -> Array | None:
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


def _law_of(table: PathOutcomes, gains: Array, dual: Record, theta: float | None) -> Array:
    """The dual's tempered law, after the repair of its marginals and any mixing with the reference."""
    if theta == math.inf:  # The reference then has no part, and the dual tilts independence.
        table = replace(table, reference=table.probabilities[None])
    if dual["kind"] != "tempered":
        raise CannotRecheck("the run stored no joint law for it")
    law = _tempered(table, gains, dual)[0]
    if dual["kept"] is not None:
        law = law * dual["kept"] + np.outer(law @ (1 - dual["kept"]), dual["shortfalls"])
    return law + dual["reference_share"] * (table.reference - law)


def _check_optimal(audit: Audit, table: PathOutcomes, gains: Array, dual: Record, law: Array) -> None:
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
    audit: Audit, table: PathOutcomes, gains: Array, dual: Record, law: Array, gain: float, entropy: float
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


def _tempered(table: PathOutcomes, gains: Array, dual: Record) -> tuple[Array, Array]:
    """The law in proportion to reference x exp(θ (gain - slopes · basis) - offsets · basis), and its log total / θ."""
    net = np.where(table.reference > 0, gains - table.expansion(dual["slopes"]), np.nan)
    top = np.nanmax(net, axis=1, keepdims=True)
    logs = np.log(table.reference) + dual["theta"] * np.nan_to_num(net - top) - table.expansion(dual["offsets"])
    peak = logs.max(1, keepdims=True)
    totals = np.exp(logs - peak).sum(1, keepdims=True)
    return np.exp(logs - peak) / totals, (top + (peak + np.log(totals)) / dual["theta"])[:, 0]


def _tempered_value(table: PathOutcomes, gains: Array, dual: Record) -> float:
    """No admissible law has a larger gain - entropy / θ, by Gibbs' variational principle on each path."""
    coefficients = dual["slopes"] + dual["offsets"] / dual["theta"]
    return float(_tempered(table, gains, dual)[1] @ table.weights + table.price(coefficients))
