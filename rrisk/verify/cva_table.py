"""A CVA question in numbers: the loss on each path for each outcome, the two marginals, and the constraints.

An outcome is who defaults first and when. Its probability is derived again from the curves as they were given.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, CannotRecheck, Scale
from rrisk.verify.laws import same_masses
from rrisk.verify.run import Array, Run

_MOST_CELLS = 50_000_000
_NOT_STORED = "{} too large, and the run did not store that. Repeat it with problem.full_law=true"
_FORMS = ("hazard", "spreads", "survival", "default_probabilities", "cumulative_probabilities", "default_times")


@dataclass(frozen=True)
class LossTable:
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


def table_of(run: Run) -> LossTable:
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
    return LossTable(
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
