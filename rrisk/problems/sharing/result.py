"""The Result of any sharing solver, from its allocation and its pricing measure.

The allocation is valued on the whole sample. Where the sample stands for a law, a side that the unseen part of the law
may break becomes an estimate, and the result says why.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time
from rrisk.core.result import Point, Result, Tables
from rrisk.distributions.copulas import REPLICATES
from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.distributions.sample import Sample
from rrisk.functions.checked import fresh_value
from rrisk.functions.measures import RiskMeasure
from rrisk.functions.measures.built_in import DistortionMeasure, masses_of
from rrisk.functions.measures.custom import RandomMeasure
from rrisk.problems.data_error import SETTINGS, DataError, DataRows, with_data_errors
from rrisk.problems.sharing.certificate import RARE, FarTail, has_penalty
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.networks import Allocation
from rrisk.problems.sharing.problem import Sharing
from rrisk.tables.names import listed

CHUNK_ROWS = 250_000
_RARE_CAUSE = f"depends on losses rarer than {RARE:g}. Under the full law it is larger, and may be infinite."
_REMEDY = "Cap the loss, or add an agent with a bounded price, such as ES."


def outcome(problem: Sharing, law: SortedLaw, allocation: Allocation, lower: float, tails: Tensor) -> Result:
    """Value the allocation on the whole law. `lower` is the dual value of the pricing measure with these `tails`."""
    agents, noise = _agents(problem, law, allocation, tails)
    upper = math.fsum(agents["capital"])
    point, warnings = _bracket(problem, law, tails, lower, upper, noise)
    point = replace(point, reference=agents["alone"].min())
    # Close enough to certify, were an estimated lower side a bound.
    converged = replace(point, lower_basis="proven").certified
    if point.lower is not None and not converged and not out_of_time():
        warnings.append("The allocation may be far from the best one. Raise solver.steps, or try another solver.")
    layers = {name: allocation.layers(agent) for agent, name in enumerate(problem.measures)}
    notes = _notes(problem, layers, tails)

    cheapest = agents["alone"].idxmin()
    doubts: list[str] = []
    if isinstance(problem.losses, Marginal) and not isinstance(problem.losses, Empirical):
        far = FarTail(problem.losses, law)
        unknown = np.array([*map(far.drives_alone, agents["alone"], problem.measures.values())])
        agents.loc[unknown, "alone"] = np.nan
        if unknown.any():
            notes.append(f"The capital alone is left out for {listed([*agents['agent'][unknown]])}: it {_RARE_CAUSE}")
        point, doubts = _for_quantiles(point, upper, problem, far, tails)
    elif problem.sample.origin.drawn:
        point, doubts = _for_draws(point, upper, problem, law, allocation, tails)

    agents["saving"] = agents["alone"] - upper
    extra = {"saving": float(agents["saving"][cheapest]), "total_premium": math.fsum(agents["premium"])}
    point = replace(point, extra=extra)
    if np.isnan(agents["alone"][cheapest]):
        point = replace(point, reference=None, extra={**extra, "saving": None})
    rows = [(name, *layer) for name, found in layers.items() for layer in found or ()]
    tables = {
        "agents": agents,
        "layers": pd.DataFrame(rows, columns=["agent", "attachment", "exhaustion", "fraction"]),
        "shares": _shares(problem, law, allocation, tails),
        "pricing": partial(_pricing, law, tails),
    }
    result = Result(
        problem=problem.family,
        status="converged" if converged and point.upper_basis != "estimate" else "not_converged",
        points=(point,),
        title=f"Least total capital of {len(agents)} agents",
        notes=tuple(notes),
        warnings=(*problem.sample.warnings, *warnings, *doubts),
        tables=Tables(tables),
        models={"allocation": allocation.saved(list(problem.measures))},
    )
    return with_data_errors(result, [_data_error(problem, law, allocation, agents["alone"].to_numpy())])


def _bracket(
    problem: Sharing, law: SortedLaw, tails: Tensor, lower: float, upper: float, noise: float
) -> tuple[Point, list[str]]:
    """The two sides on the law as it is given, and the reasons why one is not proven."""
    point = Point(at={}, side="best", reference=None, value=upper, upper=upper, upper_basis="proven")
    if random := [name for name, measure in problem.measures.items() if isinstance(measure, RandomMeasure)]:
        warning = (
            f"The risk measure of {listed(random)} is random: it gave different values for the same losses. The final "
            "allocation was valued afresh, and nothing is proven. Draw the random numbers once, outside the function."
        )
        return replace(point, upper_basis="sampled", stderr=noise), [warning]
    size = float(masses_of(tails).mul_(law.losses).abs_().sum())  # Of the losses that are priced, not of the largest.
    if lower > upper + 1e-7 * max(abs(upper), size) and len(law) > 1 and lower - upper > 1e-7 * law.gaps.median():
        return point, ["The lower side came out above the allocation's capital, so a risk measure is not convex."]
    if math.isinf(lower):
        return point, ["No pricing measure with a finite penalty was found. Raise solver.steps, or try another solver."]
    if lower >= upper - 1e-13 * size:
        lower = upper
    if own := [name for name, measure in problem.measures.items() if not has_penalty(measure)]:
        warning = f"The lower side is an estimate: it is a bound only if the measure of {listed(own)} is convex."
        return replace(point, lower=lower, lower_basis="estimate"), [warning]
    return replace(point, lower=lower, lower_basis="proven"), []


def _for_quantiles(
    point: Point, capital: float, problem: Sharing, far: FarTail, tails: Tensor
) -> tuple[Point, list[str]]:
    """The point without the bounds that the law between and beyond its quantiles may break, and the reason."""
    if far.drives(capital, list(problem.measures.values()), tails):
        return replace(point, upper_basis="estimate"), [f"The total capital {_RARE_CAUSE} {_REMEDY}"]
    if far.is_coarse(capital):
        return replace(point, lower_basis="estimate", upper_basis="estimate"), [
            f"The quantiles that stand for the law miss its mean by {abs(far.missed_mean):.3g}, through a jump or a "
            "very rare loss. Give the loss as scenarios with weights."
        ]
    return point, []


def _for_draws(
    point: Point, capital: float, problem: Sharing, law: SortedLaw, allocation: Allocation, tails: Tensor
) -> tuple[Point, list[str]]:
    """The Monte Carlo error, from the mean influence in each independent block of draws, and any doubt about it."""
    sample = problem.sample
    if len(law) == 1:
        return replace(point, stderr=point.stderr or 0.0), []
    by_atom = _influence(problem, law, allocation, 1 / len(sample))
    influence = by_atom[np.searchsorted(law.losses.numpy(), sample.values[:, 0]).clip(max=len(law) - 1)]
    means = [block.mean() for block in np.array_split(influence, min(REPLICATES, len(sample)))]
    error = float(np.std(means, ddof=1)) / math.sqrt(len(means))
    point = replace(point, stderr=math.hypot(point.stderr or 0.0, error))
    rare = law.survival < 10 / len(sample)  # Unseen losses may matter as much as these.
    share = float(law.gaps[rare] @ tails[rare].abs()) / (max(abs(capital), law.deviation()) or 1.0)
    if share > 0.02:
        return replace(point, upper_basis="estimate"), [
            "The total capital rests on the 10 largest draws, so its standard error cannot be trusted. Under the full "
            f"law it may be much larger, or infinite. Draw more scenarios. {_REMEDY}"
        ]
    if share > 0.01:
        return point, [f"The 10 largest draws carry {share:.1%} of the capital, so its error may be understated."]
    return point, []


def _influence(problem: Sharing, law: SortedLaw, allocation: Allocation, row_weight: float) -> Array:
    """Of each atom on the total. The allocation is optimal, so its own change is of second order."""
    total = np.zeros(len(law))
    for agent, measure in enumerate(problem.measures.values()):
        total += law.influence(measure, allocation.share(agent, law.losses), row_weight)
    return total


def _data_error(problem: Sharing, law: SortedLaw, allocation: Allocation, alone: Array) -> DataError | None:
    """None for a law, and for a random measure. `alone` has each agent's capital for the whole loss."""
    measures = list(problem.measures.values())
    given = problem.losses
    is_data = not given.drawn if isinstance(given, Empirical) else isinstance(given, Sample) and not given.origin.drawn
    if not is_data or len(law) == 1 or any(isinstance(measure, RandomMeasure) for measure in measures):
        return None
    rows = DataRows(problem.sample.values[:, 0], problem.sample.weights)
    if rows.counts.max() > 1:
        law = SortedLaw(Sample(rows.losses, rows.weights * rows.counts))
    row_weight = float(np.median(rows.weights))
    places = np.searchsorted(law.losses.numpy(), rows.losses)
    total = _influence(problem, law, allocation, row_weight)[places]
    cheapest, *others = np.argsort(alone, kind="stable")[:3]
    rows.reference = law.influence(measures[cheapest], law.losses, row_weight)[places]
    error = rows.error(total)
    if error is None or error.margin is None:
        return error
    margins = [error.margin]
    for agent in others:  # On another sample, an agent who is nearly as cheap would be the reference.
        rival = law.influence(measures[agent], law.losses, row_weight)[places]
        if alone[agent] - alone[cheapest] <= 2 * rows.spread(rival - rows.reference).stderr:
            margins.append(rows.spread(total - rival))
    error = replace(error, margin=max(margins, key=lambda spread: spread.stderr))
    if not isinstance(measures[cheapest], DistortionMeasure):  # Such a risk may grow exponentially with one row.
        by_itself = rows.error(rows.reference)
        if by_itself is None or by_itself.heavy_shape(SETTINGS.infinite_variance, 0):
            error = replace(error, margin=None)
    # An agent with a bounded price takes the far tail, linearly. The bend below would pass for a heavy tail.
    return replace(error, shape=rows.shape) if any(map(_has_bounded_price, measures)) else error


def _has_bounded_price(measure: RiskMeasure) -> bool:
    """Whether a remote layer costs a fixed multiple of its chance, as under ES."""
    if not isinstance(measure, DistortionMeasure):
        return False
    chances = torch.tensor([1e-6, 1e-9], dtype=torch.float64)
    near, far = measure._distort(chances) / chances
    return bool(far <= 1.01 * near)


def _notes(problem: Sharing, layers: dict[str, list[tuple[float, float, float]] | None], tails: Tensor) -> list[str]:
    notes = list(problem.sample.notes)
    if masses_of(tails).min() < -1e-9:
        notes.append("Some pricing probabilities are negative, as these agents' risk can fall when a loss grows.")
    if curved := [name for name, found in layers.items() if found is None]:
        notes.append(f"A curve and not a few layers, so see the table of shares: the share of {listed(curved)}.")
    return notes


def _pricing(law: SortedLaw, tails: Tensor) -> Iterator[pd.DataFrame]:
    columns = {"loss": law.losses, "probability": law.weights, "pricing_probability": masses_of(tails)}
    for start in range(0, len(law), CHUNK_ROWS):
        yield pd.DataFrame({name: column[start : start + CHUNK_ROWS].numpy() for name, column in columns.items()})


def _agents(problem: Sharing, law: SortedLaw, allocation: Allocation, tails: Tensor) -> tuple[pd.DataFrame, float]:
    """The table of agents, and the standard error that random measures leave in the total capital."""
    rows = []
    errors = []
    for agent, (name, measure) in enumerate(problem.measures.items()):
        # A user's function is not known to depend on the law alone, so it sees every atom.
        first, last = allocation.rising_range(agent, law.losses.numpy()) if has_penalty(measure) else (0, len(law) - 1)
        borne = law.clipped(first, last)
        share = allocation.share(agent, borne.losses)
        risk, error = _risk(borne, measure, share)
        errors.append(error)
        rows.append(
            {
                "agent": name,
                "measure": problem.labels[agent],
                "expected_loss": float(borne.weights @ share),
                "capital": risk,
                "premium": float(masses_of(tails[first:last]) @ share),
                "alone": _risk(law, measure, law.losses)[0],
            }
        )
    return pd.DataFrame(rows), math.hypot(*errors)


def _risk(law: SortedLaw, measure: RiskMeasure, share: Tensor) -> tuple[float, float]:
    """The risk of a share, and its standard error."""
    if not isinstance(measure, RandomMeasure):
        return law.risk(measure, share), 0.0
    return fresh_value(lambda rows: np.full(len(rows), law.risk(measure, share)), share.numpy(), law.weights.numpy())


def _shares(problem: Sharing, law: SortedLaw, allocation: Allocation, tails: Tensor, rows: int = 400) -> pd.DataFrame:
    atoms = law.losses.numpy()
    losses = atoms[law.landmarks(rows)]
    if len(allocation.knots) <= rows:
        losses = np.union1d(losses, allocation.knots[1:-1])
    gap = np.searchsorted(atoms, losses[:-1], side="right") - 1
    exceedance, priced = (np.append(mass.numpy()[gap], 0.0) for mass in (law.survival, tails))
    shares = {
        name: allocation.share(agent, torch.from_numpy(losses)).numpy() for agent, name in enumerate(problem.measures)
    }
    return pd.DataFrame({"loss": losses, **shares, "exceedance": exceedance, "pricing_exceedance": priced})
