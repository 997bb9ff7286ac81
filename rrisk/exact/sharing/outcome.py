"""The Result of any sharing solver, from its allocation and its pricing measure."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.distributions.quadrature import LAST_MASS
from rrisk.exact.sharing.allocation import Allocation
from rrisk.exact.sharing.certificate import has_penalty, marginal_prices, masses
from rrisk.exact.sharing.law import SortedLaw
from rrisk.functions.measures.kinds import label
from rrisk.problems.sharing import Sharing
from rrisk.result import Point, Result, Tables

CONVERGED_GAP = 1e-3
CONVERGED_ESTIMATED_GAP = 1e-2  # A tangent in place of a penalty errs to first order, so its gap closes more slowly.
TABLE_ROWS = 400
CHUNK_ROWS = 250_000


def outcome(problem: Sharing, law: SortedLaw, allocation: Allocation, lower: float, tails: Tensor) -> Result:
    pricing = masses(tails)
    agents = _agents(problem, law, allocation, pricing)
    upper, reference = math.fsum(agents["capital"]), float(agents["alone"].min())
    agents["saving"] = agents["alone"] - upper
    proven = all(map(has_penalty, problem.agents.values()))
    size = max(abs(upper), law.deviation())
    gap = (upper - lower) / size if size else 0.0
    converged = -1e-7 <= gap <= (CONVERGED_GAP if proven else CONVERGED_ESTIMATED_GAP)

    notes = [*problem.sample.notes, *_far_tail_notes(problem, law, tails, size)]
    if not proven:
        notes.append("The lower side is an estimate: it is a bound only if your own risk measure is convex.")
    if gap < -1e-7:
        notes.append("The lower side came out above the allocation's capital, so a risk measure is not convex.")
    elif not converged:
        notes.append("The allocation may be far from the best one. Use solver=neural, or raise its solver.steps.")
    if pricing.min() < -1e-9:
        notes.append("Some pricing probabilities are negative, as these agents' risk can fall when a loss grows.")

    def pricing_table() -> Iterator[pd.DataFrame]:
        columns = {"loss": law.losses, "probability": law.weights, "pricing_probability": pricing}
        for start in range(0, len(law), CHUNK_ROWS):
            yield pd.DataFrame({name: column[start : start + CHUNK_ROWS].numpy() for name, column in columns.items()})

    point = Point(
        at={},
        side="best",
        reference=reference,
        value=upper,
        lower=min(lower, upper) if -1e-7 <= gap < math.inf else None,
        lower_basis="proven" if proven else "estimate",
        upper=upper,
        upper_basis="proven",
        extra={"saving": reference - upper, "total_premium": math.fsum(agents["premium"])},
    )
    tables = {
        "agents": agents,
        "layers": _layers(problem, allocation),
        "shares": _shares(problem, law, allocation, tails),
        "pricing": pricing_table,
    }
    return Result(
        problem=problem.family,
        status="converged" if converged else "not_converged",
        points=(point,),
        title=f"Least total capital of {len(agents)} agents",
        notes=tuple(notes),
        tables=Tables(tables),
        models={"allocation": allocation.saved(list(problem.agents))},
    )


def _agents(problem: Sharing, law: SortedLaw, allocation: Allocation, pricing: Tensor) -> pd.DataFrame:
    rows = []
    for agent, (name, measure) in enumerate(problem.agents.items()):
        share = torch.from_numpy(allocation.share(agent, law.losses.numpy()))
        figures = float(law.weights @ share), law.risk(measure, share), float(pricing @ share)
        rows.append((name, label(measure), *figures, law.risk(measure, law.losses)))
    return pd.DataFrame(rows, columns=["agent", "measure", "expected_loss", "capital", "premium", "alone"])


def _layers(problem: Sharing, allocation: Allocation) -> pd.DataFrame:
    rows = [(name, *layer) for agent, name in enumerate(problem.agents) for layer in allocation.layers(agent) or ()]
    return pd.DataFrame(rows, columns=["agent", "attachment", "exhaustion", "fraction"])


def _shares(problem: Sharing, law: SortedLaw, allocation: Allocation, tails: Tensor) -> pd.DataFrame:
    atoms = law.losses.numpy()
    losses = atoms[law.landmarks(TABLE_ROWS)]
    if len(allocation.knots) <= TABLE_ROWS:
        losses = np.union1d(losses, allocation.knots[1:-1])
    gap = np.searchsorted(atoms, losses[:-1], side="right") - 1
    exceedance, priced = (np.append(mass.numpy()[gap], 0.0) for mass in (law.survival, tails))
    shares = {name: allocation.share(agent, losses) for agent, name in enumerate(problem.agents)}
    return pd.DataFrame({"loss": losses, **shares, "exceedance": exceedance, "pricing_exceedance": priced})


def _far_tail_notes(problem: Sharing, law: SortedLaw, tails: Tensor, size: float) -> Iterator[str]:
    """A law's quantiles stop somewhere. Say so where that, and not the law, keeps a figure finite."""
    if not isinstance(problem.losses, Marginal) or isinstance(problem.losses, Empirical):
        return
    if math.isfinite(float(problem.losses.quantile(1.0))):
        return
    far = law.gaps * (law.survival < 10 * LAST_MASS)
    cause = f"depends on losses rarer than {10 * LAST_MASS:g}. Under the full law it is larger, and may be infinite."
    if far @ tails > 1e-4 * size:
        yield f"The total capital {cause} Cap the loss, or add an agent with a bounded price, such as ES."
    for name, measure in problem.agents.items():
        if far @ marginal_prices(law, measure, law.losses) > 1e-4 * max(abs(law.risk(measure, law.losses)), size):
            yield f"The risk of {name} alone {cause}"
