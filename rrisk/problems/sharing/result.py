"""The Result of any sharing solver, from its allocation and its pricing measure."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rrisk.core.data_error import with_data_errors
from rrisk.core.result import Point, Result, Tables
from rrisk.distributions.joint import REPLICATES
from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.functions.fresh import fresh_value
from rrisk.functions.measures import RiskMeasure
from rrisk.functions.measures.custom import RandomMeasure
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.certificate import has_penalty, masses
from rrisk.problems.sharing.data_error import data_error
from rrisk.problems.sharing.far_tail import FEW_DRAWS, RARE, FarTail, share_of_few_draws
from rrisk.problems.sharing.influence import on_total
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.problem import Sharing

ROUNDING = 1e-7
DOUBTFUL_SHARE = 0.01  # Of the capital, carried by a few draws.
SPOILING_SHARE = 0.02
TABLE_ROWS = 400
CHUNK_ROWS = 250_000
_RARE_CAUSE = f"depends on losses rarer than {RARE:g}. Under the full law it is larger, and may be infinite."


def outcome(problem: Sharing, law: SortedLaw, allocation: Allocation, lower: float, tails: Tensor) -> Result:
    """Value the allocation on the whole law. `lower` is the dual value of the pricing measure with these `tails`."""
    agents, noise = _agents(problem, law, allocation, tails)
    upper = math.fsum(agents["capital"])
    point, warnings = _bracket(problem, law, lower, upper, noise, reference=agents["alone"].min())
    converged = _is_close(point)
    if point.lower is not None and not converged:
        warnings.append("The allocation may be far from the best one. Raise solver.steps, or try another solver.")
    layers = {name: allocation.layers(agent) for agent, name in enumerate(problem.measures)}
    notes = _notes(problem, layers, tails)

    far = None
    if isinstance(problem.losses, Marginal) and not isinstance(problem.losses, Empirical):
        far = FarTail(problem.losses, law)
    cheapest = agents["alone"].idxmin()
    if far is not None:
        unknown = np.array([*map(far.drives_alone, agents["alone"], problem.measures.values())])
        agents.loc[unknown, "alone"] = np.nan
        if unknown.any():
            notes.append(f"The capital alone is left out for {_listed([*agents['agent'][unknown]])}: it {_RARE_CAUSE}")
    point, doubt = _for_the_full_law(point, problem, law, far, tails)
    if doubt is not None:
        warnings.append(doubt)
    if problem.sample.origin.drawn:
        point, doubts = _with_error_of_draws(point, problem, law, allocation, tails)
        warnings += doubts

    agents["saving"] = agents["alone"] - upper
    extra = {"saving": None, "total_premium": math.fsum(agents["premium"])}
    if np.isnan(agents["alone"][cheapest]):
        point = replace(point, reference=None, extra=extra)
    else:
        point = replace(point, extra={**extra, "saving": float(agents["saving"][cheapest])})
    rows = [(name, *layer) for name, found in layers.items() for layer in found or ()]
    tables = {
        "agents": agents,
        "layers": pd.DataFrame(rows, columns=["agent", "attachment", "exhaustion", "fraction"]),
        "shares": _shares(problem, law, allocation, tails),
        "pricing": partial(_pricing, law, tails),
    }
    result = Result(
        problem=problem.family,
        status="converged" if converged and doubt is None else "not_converged",
        points=(point,),
        title=f"Least total capital of {len(agents)} agents",
        notes=tuple(notes),
        warnings=(*problem.sample.warnings, *warnings),
        tables=Tables(tables),
        models={"allocation": allocation.saved(list(problem.measures))},
    )
    return with_data_errors(result, [data_error(problem, law, allocation, agents["alone"].to_numpy())])


def _bracket(
    problem: Sharing, law: SortedLaw, lower: float, upper: float, noise: float, reference: float
) -> tuple[Point, list[str]]:
    """The two sides on the law as it is given, and the reasons why one is not proven."""
    point = Point(at={}, side="best", reference=reference, value=upper, upper=upper, upper_basis="proven")
    if random := [name for name, measure in problem.measures.items() if isinstance(measure, RandomMeasure)]:
        warning = (
            f"The risk measure of {_listed(random)} is random: it gave different values for the same losses. The final "
            "allocation was valued afresh, and nothing is proven. Draw the random numbers once, outside the function."
        )
        return replace(point, upper_basis="sampled", stderr=noise), [warning]
    rounding = max(ROUNDING * max(abs(upper), law.deviation()), 1e-14 * float(law.losses[[0, -1]].abs().max()))
    if lower > upper + rounding:
        return point, ["The lower side came out above the allocation's capital, so a risk measure is not convex."]
    if math.isinf(lower):
        return point, ["No pricing measure with a finite penalty was found. Raise solver.steps, or try another solver."]
    if lower >= upper - 1e-13 * float(law.weights @ law.losses.abs()):
        lower = upper
    if own := [name for name, measure in problem.measures.items() if not has_penalty(measure)]:
        warning = f"The lower side is an estimate: it is a bound only if the measure of {_listed(own)} is convex."
        return replace(point, lower=lower, lower_basis="estimate"), [warning]
    return replace(point, lower=lower, lower_basis="proven"), []


def _is_close(point: Point) -> bool:
    """Whether the point is certified, or would be if its estimated lower side were a bound."""
    return replace(point, lower_basis="proven").certified


def _for_the_full_law(
    point: Point, problem: Sharing, law: SortedLaw, far: FarTail | None, tails: Tensor
) -> tuple[Point, str | None]:
    """The point without the bounds that the unseen part of a law may break, and the reason if there is one."""
    assert point.upper is not None
    remedy = "Cap the loss, or add an agent with a bounded price, such as ES."
    understated = replace(point, upper_basis="estimate")
    if far is not None and far.drives(point.upper, list(problem.measures.values()), tails):
        return understated, f"The total capital {_RARE_CAUSE} {remedy}"
    if far is not None and far.is_coarse(point.upper):
        return replace(understated, lower_basis="estimate"), (
            f"The quantiles that stand for the law miss its mean by {abs(far.missed_mean):.3g}, through a jump or a "
            "very rare loss. Give the loss as scenarios with weights."
        )
    if (
        problem.sample.origin.drawn
        and share_of_few_draws(law, len(problem.sample), point.upper, tails) > SPOILING_SHARE
    ):
        return understated, (
            f"The total capital rests on the {FEW_DRAWS} largest draws, so its standard error cannot be trusted. Under "
            f"the full law it may be much larger, or infinite. Draw more scenarios. {remedy}"
        )
    return point, None


def _with_error_of_draws(
    point: Point, problem: Sharing, law: SortedLaw, allocation: Allocation, tails: Tensor
) -> tuple[Point, list[str]]:
    """The Monte Carlo error, from the mean influence in each independent block of draws, and any doubt about it."""
    sample = problem.sample
    if len(law) == 1:
        return replace(point, stderr=point.stderr or 0.0), []
    by_atom = on_total(law, 1 / len(sample), list(problem.measures.values()), allocation)
    influence = by_atom[np.searchsorted(law.losses.numpy(), sample.values[:, 0]).clip(max=len(law) - 1)]
    means = [block.mean() for block in np.array_split(influence, min(REPLICATES, len(sample)))]
    error = float(np.std(means, ddof=1)) / math.sqrt(len(means))
    point = replace(point, stderr=math.hypot(point.stderr or 0.0, error))
    share = share_of_few_draws(law, len(sample), point.value or 0.0, tails)
    if point.upper_basis == "estimate" or share <= DOUBTFUL_SHARE:
        return point, []
    return point, [f"The {FEW_DRAWS} largest draws carry {share:.1%} of the capital, so its error may be understated."]


def _notes(problem: Sharing, layers: dict[str, list[tuple[float, float, float]] | None], tails: Tensor) -> list[str]:
    notes = list(problem.sample.notes)
    if masses(tails).min() < -1e-9:
        notes.append("Some pricing probabilities are negative, as these agents' risk can fall when a loss grows.")
    if curved := [name for name, found in layers.items() if found is None]:
        notes.append(f"A curve and not a few layers, so see the table of shares: the share of {_listed(curved)}.")
    return notes


def _pricing(law: SortedLaw, tails: Tensor) -> Iterator[pd.DataFrame]:
    columns = {"loss": law.losses, "probability": law.weights, "pricing_probability": masses(tails)}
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
        share = torch.from_numpy(allocation.share(agent, borne.losses.numpy()))
        risk, error = _risk(borne, measure, share)
        errors.append(error)
        rows.append(
            {
                "agent": name,
                "measure": problem.labels[agent],
                "expected_loss": float(borne.weights @ share),
                "capital": risk,
                "premium": float(masses(tails[first:last]) @ share),
                "alone": _risk(law, measure, law.losses)[0],
            }
        )
    return pd.DataFrame(rows), math.hypot(*errors)


def _risk(law: SortedLaw, measure: RiskMeasure, share: Tensor) -> tuple[float, float]:
    """The risk of a share, and its standard error."""
    if not isinstance(measure, RandomMeasure):
        return law.risk(measure, share), 0.0
    return fresh_value(lambda rows: np.full(len(rows), law.risk(measure, share)), share.numpy(), law.weights.numpy())


def _listed(names: list[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def _shares(problem: Sharing, law: SortedLaw, allocation: Allocation, tails: Tensor) -> pd.DataFrame:
    atoms = law.losses.numpy()
    losses = atoms[law.landmarks(TABLE_ROWS)]
    if len(allocation.knots) <= TABLE_ROWS:
        losses = np.union1d(losses, allocation.knots[1:-1])
    gap = np.searchsorted(atoms, losses[:-1], side="right") - 1
    exceedance, priced = (np.append(mass.numpy()[gap], 0.0) for mass in (law.survival, tails))
    shares = {name: allocation.share(agent, losses) for agent, name in enumerate(problem.measures)}
    return pd.DataFrame({"loss": losses, **shares, "exceedance": exceedance, "pricing_exceedance": priced})
