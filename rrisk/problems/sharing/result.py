"""The Result of any sharing solver, from its allocation and its pricing measure."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rrisk.core.result import Point, Result, Tables
from rrisk.functions.measures.kinds import label
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.certificate import has_penalty, masses
from rrisk.problems.sharing.far_tail import RARE, FarTail, is_cut_off
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.problem import Sharing

CONVERGED_GAP = 1e-3
CONVERGED_ESTIMATED_GAP = 1e-2  # A tangent in place of a penalty errs to first order, so its gap closes more slowly.
ROUNDING = 1e-7
TABLE_ROWS = 400
CHUNK_ROWS = 250_000


def outcome(problem: Sharing, law: SortedLaw, allocation: Allocation, lower: float, tails: Tensor) -> Result:
    pricing = masses(tails)
    agents = _agents(problem, law, allocation, tails)
    upper, cheapest = math.fsum(agents["capital"]), agents["alone"].idxmin()
    proven = all(map(has_penalty, problem.agents.values()))
    size = max(abs(upper), law.deviation())
    equal = abs(upper - lower) <= 1e-14 * float(law.losses[[0, -1]].abs().max())
    gap = 0.0 if equal or not size else (upper - lower) / size
    converged = -ROUNDING <= gap <= (CONVERGED_GAP if proven else CONVERGED_ESTIMATED_GAP)

    notes = list(problem.sample.notes)
    if not proven:
        notes.append("The lower side is an estimate: it is a bound only if your own risk measure is convex.")
    if gap < -ROUNDING:
        notes.append("The lower side came out above the allocation's capital, so a risk measure is not convex.")
    elif not converged:
        notes.append("The allocation may be far from the best one. Raise solver.steps, or try another solver.")
    if pricing.min() < -1e-9:
        notes.append("Some pricing probabilities are negative, as these agents' risk can fall when a loss grows.")
    layers = {name: allocation.layers(agent) for agent, name in enumerate(problem.agents)}
    if curved := [name for name, found in layers.items() if found is None]:
        notes.append(f"A curve and not a few layers, so see the table of shares: the share of {_listed(curved)}.")

    understated = False
    if is_cut_off(problem.losses):
        far, measures = FarTail(problem.losses, law), list(problem.agents.values())
        cause = f"depends on losses rarer than {RARE:g}. Under the full law it is larger, and may be infinite."
        if understated := far.drives(upper, measures, tails):
            notes.append(f"The total capital {cause} Cap the loss, or add an agent with a bounded price, such as ES.")
        unknown = np.array([far.drives_alone(*pair) for pair in zip(agents["alone"], measures, strict=True)])
        if unknown.any():
            agents.loc[unknown, "alone"] = np.nan
            notes.append(f"The capital alone is left out for {_listed(list(agents['agent'][unknown]))}: it {cause}")
    agents["saving"] = agents["alone"] - upper
    reference = None if np.isnan(agents["alone"][cheapest]) else float(agents["alone"][cheapest])

    def pricing_table() -> Iterator[pd.DataFrame]:
        columns = {"loss": law.losses, "probability": law.weights, "pricing_probability": pricing}
        for start in range(0, len(law), CHUNK_ROWS):
            yield pd.DataFrame({name: column[start : start + CHUNK_ROWS].numpy() for name, column in columns.items()})

    point = Point(
        at={},
        side="best",
        reference=reference,
        value=upper,
        lower=min(lower, upper) if -ROUNDING <= gap < math.inf else None,
        lower_basis="proven" if proven else "estimate",
        upper=upper,
        upper_basis="estimate" if understated else "proven",
        extra={
            "saving": None if reference is None else reference - upper,
            "total_premium": math.fsum(agents["premium"]),
        },
    )
    tables = {
        "agents": agents,
        "layers": pd.DataFrame(
            [(name, *layer) for name, found in layers.items() for layer in found or ()],
            columns=["agent", "attachment", "exhaustion", "fraction"],
        ),
        "shares": _shares(problem, law, allocation, tails),
        "pricing": pricing_table,
    }
    return Result(
        problem=problem.family,
        status="converged" if converged and not understated else "not_converged",
        points=(point,),
        title=f"Least total capital of {len(agents)} agents",
        notes=tuple(notes),
        tables=Tables(tables),
        models={"allocation": allocation.saved(list(problem.agents))},
    )


def _agents(problem: Sharing, law: SortedLaw, allocation: Allocation, tails: Tensor) -> pd.DataFrame:
    rows = []
    for agent, (name, measure) in enumerate(problem.agents.items()):
        # A user's function is not known to depend on the law alone, so it sees every atom.
        first, last = allocation.rising_range(agent, law.losses.numpy()) if has_penalty(measure) else (0, len(law) - 1)
        borne = law.clipped(first, last)
        share = torch.from_numpy(allocation.share(agent, borne.losses.numpy()))
        figures = float(borne.weights @ share), borne.risk(measure, share), float(masses(tails[first:last]) @ share)
        rows.append((name, label(measure), *figures, law.risk(measure, law.losses)))
    return pd.DataFrame(rows, columns=["agent", "measure", "expected_loss", "capital", "premium", "alone"])


def _listed(names: list[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def _shares(problem: Sharing, law: SortedLaw, allocation: Allocation, tails: Tensor) -> pd.DataFrame:
    atoms = law.losses.numpy()
    losses = atoms[law.landmarks(TABLE_ROWS)]
    if len(allocation.knots) <= TABLE_ROWS:
        losses = np.union1d(losses, allocation.knots[1:-1])
    gap = np.searchsorted(atoms, losses[:-1], side="right") - 1
    exceedance, priced = (np.append(mass.numpy()[gap], 0.0) for mass in (law.survival, tails))
    shares = {name: allocation.share(agent, losses) for agent, name in enumerate(problem.agents)}
    return pd.DataFrame({"loss": losses, **shares, "exceedance": exceedance, "pricing_exceedance": priced})
