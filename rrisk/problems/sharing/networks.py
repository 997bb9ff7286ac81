"""The allocation that every sharing solver stores, as a torch module."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rrisk.core.errors import InputError
from rrisk.problems.sharing.allocation import KIND
from rrisk.training.networks import Network


class AllocationRule(Network, kind=KIND):
    """Splits any loss among the `agents`. Past the sample's range, the outermost layers continue."""

    knots: Tensor
    shares: Tensor
    slopes: Tensor

    def __init__(self, agents: list[str], cells: int) -> None:
        super().__init__(agents=agents, cells=cells)
        self.agents = tuple(agents)
        self.register_buffer("knots", torch.empty(cells + 1))
        self.register_buffer("shares", torch.empty(cells + 1, len(agents)))
        self.register_buffer("slopes", torch.empty(cells, len(agents)))

    def forward(self, losses: Any) -> Tensor:
        """The shares of losses of any shape, in float64, with one more axis for the agents."""
        losses = self._checked(losses)
        cell = (torch.searchsorted(self.knots, losses.detach().contiguous()) - 1).clamp(0, len(self.slopes) - 1)
        # Measured from the knot nearer to zero, so that a small loss keeps its digits inside a huge cell.
        knot = cell + (self.knots[cell + 1].abs() < self.knots[cell].abs())
        return self.shares[knot] + self.slopes[cell] * (losses - self.knots[knot])[..., None]

    def table(self, losses: Any) -> pd.DataFrame:
        """A row for each loss and a column for each agent. A Series keeps its index."""
        shares = self(losses).detach().cpu().numpy().reshape(-1, len(self.agents))
        index = losses.index if isinstance(losses, pd.Series) else None
        return pd.DataFrame(shares, columns=list(self.agents), index=index)

    def _checked(self, losses: Any) -> Tensor:
        try:
            values = losses if isinstance(losses, Tensor) else torch.from_numpy(np.array(losses, dtype=float))
        except (TypeError, ValueError):
            raise InputError("The allocation takes a number or an array of numbers.") from None
        if not values.isfinite().all():
            raise InputError("A loss to be shared is missing or infinite. Fill it in or drop it.")
        return values.to(self.knots)
