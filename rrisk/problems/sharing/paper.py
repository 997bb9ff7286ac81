"""The published recipe: one free network for each agent, the symmetrised loss (20), and an ensemble."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from rrisk.core.result import Result, Tables
from rrisk.functions.measures import RiskMeasure
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.certificate import bound_from
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.problem import Sharing
from rrisk.problems.sharing.result import outcome

KNOTS = 4096
CHUNK_ROWS = 16_384


class FreeNetworks(nn.ModuleList):
    """One member of the ensemble: a network for each agent."""

    def forward(self, losses: Tensor) -> Tensor:
        """The proposed shares (n, agents), which need not add up. The networks work on gains, as in the paper."""
        gains = -losses.float()[:, None]
        return -torch.cat([network(gains) for network in self], dim=1).double()

    def shares(self, losses: Tensor) -> Tensor:
        """The proposals, with what they leave split equally, and shifted so that a loss of 0 gives every agent 0."""
        losses = torch.cat([losses.new_zeros(1), losses])
        proposals = self(losses)
        shares = proposals + (losses - proposals.sum(dim=1))[:, None] / len(self)
        return shares[1:] - shares[0]


def symmetrised(
    measures: Sequence[RiskMeasure], losses: Tensor, proposals: Tensor, weights: Tensor | None = None
) -> Tensor:
    """The mean total risk when each agent in turn takes what the others' proposals leave. For two it is (20)."""
    remainder = losses - proposals.sum(dim=1)
    terms = [
        (len(measures) - 1) * measure(own, weights) + measure(own + remainder, weights)
        for measure, own in zip(measures, proposals.T, strict=True)
    ]
    return torch.stack(terms).mean()


@torch.no_grad()
def averaged(members: Sequence[FreeNetworks], knots: Tensor) -> Allocation:
    """The ensemble's mean allocation. Free networks need not be monotone, so a falling share is held level."""
    shares = np.mean([member.shares(knots).cpu().numpy() for member in members], axis=0)
    rises = np.diff(shares, axis=0).clip(np.finfo(float).tiny)
    return Allocation(knots.cpu().numpy(), rises / rises.sum(axis=1, keepdims=True))


@torch.no_grad()
def ensemble_result(problem: Sharing, law: SortedLaw, members: Sequence[FreeNetworks], knots: Tensor) -> Result:
    """The bracket of the mean allocation, with each member's loss (20) and the spread of the shares."""
    measures = list(problem.measures.values())
    allocation = averaged(members, knots)
    result = outcome(problem, law, allocation, *bound_from(law, measures, allocation))

    values = []
    for member in members:
        proposals = torch.cat([member(chunk) for chunk in law.losses.split(CHUNK_ROWS)])
        values.append(float(symmetrised(measures, law.losses, proposals, law.weights)))
    losses = result.tables["shares"]["loss"].to_numpy()
    spread = np.std([member.shares(torch.tensor(losses)).numpy() for member in members], axis=0)
    tables = {name: partial(result.tables.chunks, name) for name in result.tables}
    table = pd.DataFrame({"loss": losses, **dict(zip(problem.measures, spread.T, strict=True))})
    note = f"The paper's loss (20) over {len(values)} members: mean {np.mean(values):.7g}, spread {np.std(values):.2g}."
    return replace(
        result,
        notes=(*result.notes, note),
        details={"ensemble": {"losses": values, "mean": float(np.mean(values)), "std": float(np.std(values))}},
        tables=Tables({**tables, "ensemble_spread": table}),
    )
