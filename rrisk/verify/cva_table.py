"""A CVA question in numbers: the loss on each path for each outcome, the two marginals, and the constraints."""

from dataclasses import dataclass

import numpy as np

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck
from rrisk.verify.default_times import check_probabilities
from rrisk.verify.run import Array, Run

_MOST_CELLS = 50_000_000
_NOT_STORED = "{} too large, and the run did not store that. Repeat it with problem.full_law=true"


@dataclass(frozen=True)
class Table:
    """Arrays of shape (paths, outcomes), for the `outcomes` that can happen. `variables` has one for each constraint.

    `reference` is P(outcome | path). `scale` is the deviation of the loss at default, which is the unit of a stress.
    """

    losses: Array
    weights: Array
    probabilities: Array
    outcomes: np.ndarray
    reference: Array
    variables: Array
    targets: Array
    tolerances: Array
    scale: float

    def mean(self, given_path: Array, figures: Array) -> Array:
        return (given_path * figures).sum(-1) @ self.weights


def table_of(run: Run, audit: Audit) -> Table:
    keys = run.group("problem")
    by_date = run.table("by_date", 0)
    probabilities = by_date["probability"].to_numpy(float)
    variables = []
    if grid := run.group("problem.gaussian"):
        points = np.linspace(-grid.get("limit", 6), grid.get("limit", 6), grid.get("points", 201))
        weights = at_default = probabilities = np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
        losses = np.outer(points ** grid.get("power", 1), points)
    else:
        paths, weights, times = _paths(run, audit, np.unique(by_date["time"])[:-1])
        if len(weights) * len(probabilities) > _MOST_CELLS:
            raise CannotRecheck(f"it has more than {_MOST_CELLS:,} pairs of a path and an outcome")
        check_probabilities(run, audit, times, probabilities)
        parties = (len(probabilities) - 1) // len(times)
        exposure = np.asarray(paths["exposure"], dtype=float)
        lost = [(1 - keys["recovery"]) * exposure.clip(0), (1 - keys["own.recovery"]) * exposure.clip(None, 0)]
        losses = np.column_stack([*lost[:parties], 0 * weights])
        at_default = np.append(probabilities[:-1], 0)
        for entry in keys["constraints"]:
            values = paths[str(entry.get("variable", entry.get("file")))]
            variables.append(np.column_stack([*[values] * parties, values[:, -1] * entry.get("stopped", False)]))
    variances = weights @ (losses - weights @ losses) ** 2
    outcomes = np.flatnonzero(probabilities > 1e-15)
    reference = _reference(run, audit, weights, probabilities)[:, outcomes]
    stacked = np.reshape(variables, (len(variables), *losses.shape))[..., outcomes]
    under_reference = (stacked * reference).sum(-1) @ weights
    given = np.array([entry.get("target") for entry in keys["constraints"]], dtype=float)
    return Table(
        losses=losses[:, outcomes],
        weights=weights,
        probabilities=probabilities[outcomes],
        outcomes=outcomes,
        reference=reference,
        variables=stacked,
        targets=np.where(np.isnan(given), under_reference, given),
        tolerances=np.array([entry.get("tolerance", 0.0) for entry in keys["constraints"]], dtype=float),
        scale=float(np.sqrt(variances @ at_default / (at_default.sum() or 1))) or 1.0,
    )


def _paths(run: Run, audit: Audit, stored_times: Array) -> tuple[dict[str, Array], Array, Array]:
    if run.settings["data.file"] is not None:
        return inputs.exposures(run, audit)
    if not (paths := run.evidence(0).get("paths")):
        raise CannotRecheck(_NOT_STORED.format("the simulated paths were"))
    size = len(paths["exposure"])
    audit.say(GIVEN, f"the {size:,} simulated paths that the run stored; the simulator was not run again")
    return paths, np.full(size, 1 / size), stored_times


def _reference(run: Run, audit: Audit, weights: Array, probabilities: Array) -> Array:
    asked = run.settings["problem.reference"]
    if asked is None:
        return probabilities[None]
    if (logs := run.evidence(0).get("log_reference")) is None:
        raise CannotRecheck(_NOT_STORED.format("the reference law was"))
    law = np.exp(logs)
    fits = np.allclose(law.sum(1), 1, rtol=1e-9) and np.allclose(weights @ law, probabilities, rtol=1e-9, atol=1e-12)
    audit.require(fits, "the stored reference law has both marginals")
    if isinstance(asked, str | list):
        given = inputs.numbers(run, asked) if isinstance(asked, str) else np.array(asked, dtype=float)
        audit.require(
            np.allclose(weights[:, None] * law, given, rtol=1e-3, atol=1e-14), "it is the one given, rescaled"
        )
    else:
        audit.say(GIVEN, f"it is the Gaussian copula with the correlation {asked}")
    return law
