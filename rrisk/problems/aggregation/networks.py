"""The dual potentials h_i, one for each block: from risks (scenarios, risks) to values (scenarios, blocks).

They take and give the problem's own units. `KnotPotentials` are the default, and `BlockNetworks` those of Eckstein,
Kupper and Pohl (2020), section 3.1.
"""

from typing import Self

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.settings import DualSettings
from rrisk.training.networks import MLP, Network
from rrisk.training.settings import NetworkFactory

KNOTS = 96
_RIPPLE_WEIGHT = 0.3  # Of each cell's own term in the slope, beside the network's.


class Potentials(Network):
    """Inside, risks are standardised and values are in multiples of `unit`."""

    centres: Tensor
    spreads: Tensor
    unit: Tensor

    def __init__(self, blocks: list[list[int]], width: int, network: NetworkFactory | None = None) -> None:
        super().__init__(network, blocks=blocks, width=width)
        self.blocks, dimension = blocks, sum(map(len, blocks))
        self.register_buffer("centres", torch.zeros(dimension, dtype=torch.float64))
        self.register_buffer("spreads", torch.ones(dimension, dtype=torch.float64))
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))

    @classmethod
    def scaled_to(cls, discrete: DiscreteProblem, settings: DualSettings, network: NetworkFactory | None) -> Self:
        potentials = cls([list(block) for block in discrete.blocks], settings.width, network)
        if settings.standardise or settings.method != "penalised":
            potentials.centres.copy_(torch.tensor(discrete.means))
            potentials.spreads.copy_(torch.tensor(np.where(discrete.deviations > 0, discrete.deviations, 1.0)))
            potentials.unit.fill_(discrete.scale)
        return potentials

    def standard(self, standardised: Tensor) -> Tensor:
        """(scenarios, blocks) from (scenarios, risks)."""
        raise NotImplementedError

    def standardised(self, risks: Tensor) -> Tensor:
        return ((risks - self.centres) / self.spreads).float()

    def forward(self, risks: Tensor) -> Tensor:
        return self.standard(self.standardised(risks)).double() * self.unit

    def table(self, risks: Array) -> Array:
        with torch.no_grad():
            parts = torch.tensor(risks).split(65536)
            return torch.cat([self(part.to(self.unit.device)).cpu() for part in parts]).numpy()

    def by_risk(self, discrete: DiscreteProblem) -> Array:
        """Potentials of single risks at the scenarios. A block's is shared out as its risks rise in turn, in step."""
        if discrete.univariate:
            return self.table(discrete.values)
        stairs = discrete.quantiles(special.expit(np.linspace(-1, 1, 513) * np.log(2 * len(discrete))))
        corners = stairs[:-1].copy()
        before = self.table(corners).sum(1)
        potentials = np.empty(discrete.values.shape)
        for risk, (values, steps) in enumerate(zip(discrete.values.T, stairs.T, strict=True)):
            corners[:, risk] = steps[1:]
            after = self.table(corners).sum(1)
            potentials[:, risk] = np.interp(values, steps, np.cumsum(np.append(0.0, after - before)))
            before = after
        return potentials


class BlockNetworks(Potentials, kind="aggregation.block_networks"):
    """The paper's potentials: four ReLU layers of `width` units for each input."""

    def __init__(self, blocks: list[list[int]], width: int, network: NetworkFactory | None = None) -> None:
        super().__init__(blocks, width, network)
        self.networks = nn.ModuleList(
            self.layers_for(len(block), 1, MLP(width * len(block), 4, "relu")) for block in blocks
        )

    def standard(self, standardised: Tensor) -> Tensor:
        return torch.cat(
            [net(standardised[:, block]) for net, block in zip(self.networks, self.blocks, strict=True)], 1
        )


class KnotPotentials(Potentials, kind="aggregation.knot_potentials"):
    """Piecewise linear in each risk, with slopes from a network of the knot's level, since the optimal ones have kinks.

    A block of several risks adds a network of its own for their interaction.
    """

    knots: Tensor
    features: Tensor
    slope_centres: Tensor
    slope_spans: Tensor

    def __init__(self, blocks: list[list[int]], width: int, network: NetworkFactory | None = None) -> None:
        super().__init__(blocks, width, network)
        dimension = len(self.centres)
        self.register_buffer("knots", torch.zeros(dimension, KNOTS))
        self.register_buffer("features", torch.zeros(KNOTS - 1, 3))
        self.register_buffer("slope_centres", torch.zeros(dimension, 1))
        self.register_buffer("slope_spans", torch.ones(dimension, 1))
        self.slopes = self.layers_for(3, dimension, MLP(width, 2, "tanh"))
        self.ripples = nn.Parameter(torch.zeros(dimension, KNOTS - 1))
        groups = {str(index): len(block) for index, block in enumerate(blocks) if len(block) > 1}
        self.joint = nn.ModuleDict({i: self.layers_for(size, 1, MLP(width, 2, "relu")) for i, size in groups.items()})
        for layers in (self.slopes, *self.joint.values()) if network is None else ():
            for weights in layers[-1].parameters():  # type: ignore[index]
                nn.init.zeros_(weights)

    def place_knots(self, discrete: DiscreteProblem, low: Array, high: Array) -> np.ndarray:
        """Fit the knots to the marginals, and the output to slopes from `low` to `high`. Returns the knots' rows."""
        levels = _levels(discrete)
        self.knots.copy_(self.standardised(torch.tensor(discrete.quantiles(levels))).T)
        middles = (levels[1:] + levels[:-1]) / 2
        above = np.zeros(len(middles)) if discrete.mass is None else np.sign(middles - (1 - discrete.mass))
        self.features.copy_(torch.tensor(np.column_stack([special.ndtri(middles) / 2, 4 * middles - 2, above])))
        with torch.no_grad():  # Whatever the network, the slopes start in the middle of their range.
            self.ripples.copy_(-self.slopes.eval()(self.features).T / _RIPPLE_WEIGHT)
        self.slopes.train()
        scale = (self.spreads / self.unit)[:, None]
        self.slope_centres.copy_(scale * torch.tensor((low + high) / 2)[:, None])
        self.slope_spans.copy_(scale * torch.tensor((high - low) / 2)[:, None])
        return discrete.quantile_rows(levels)

    def heights(self) -> Tensor:
        """Each risk's potential at its knots."""
        slopes = self.slope_centres + self.slope_spans * (self.slopes(self.features).T + _RIPPLE_WEIGHT * self.ripples)
        rises = nn.functional.pad((slopes * self.knots.diff()).cumsum(1), (1, 0))
        return rises - rises[:, KNOTS // 3, None]

    def locate(self, standardised: Tensor) -> tuple[Tensor, Tensor]:
        """For (risks, scenarios): the knot to the left, and the share of the way to the next."""
        columns = standardised.T.contiguous()
        cells = (torch.searchsorted(self.knots, columns, right=True) - 1).clamp(0, KNOTS - 2)
        left, length = self.knots.gather(1, cells), self.knots.diff().gather(1, cells)
        return cells, torch.where(length > 0, (columns - left) / length, 0.0)

    def standard(self, standardised: Tensor) -> Tensor:
        (cells, shares), heights = self.locate(standardised), self.heights()
        single = heights.gather(1, cells).lerp(heights.gather(1, cells + 1), shares).T
        if not self.joint:
            return single
        parts = [single[:, block].sum(1) for block in self.blocks]
        for index, network in self.joint.items():
            parts[int(index)] = parts[int(index)] + network(standardised[:, self.blocks[int(index)]])[:, 0]
        return torch.stack(parts, 1)


def _levels(discrete: DiscreteProblem) -> Array:
    """Even in a blend of level and log-odds, out to the sample's ends, with a knot at the level of ES."""
    fine = special.expit(np.linspace(-1, 1, 4001) * np.log(2 * max(len(discrete), 1000)))
    blend = fine + np.linspace(0, 1, len(fine))
    levels = np.interp(np.linspace(blend[0], blend[-1], KNOTS), blend, fine)
    if discrete.mass is not None:
        levels[1 + np.abs(levels[1:-1] - (1 - discrete.mass)).argmin()] = 1 - discrete.mass
    levels[0], levels[-1] = 0.0, 1.0
    return np.sort(levels)
