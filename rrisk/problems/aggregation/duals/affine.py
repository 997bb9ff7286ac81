"""The exact c-transform on the knots, for a max-affine loss and a separable cost."""

import numpy as np
import torch
from torch import Tensor

from rrisk.functions.penalties import TransportPenalty
from rrisk.problems.aggregation.certificate.affine import affine_line, affine_pieces
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.duals.base import Coupling
from rrisk.problems.aggregation.duals.transform import TransformDual
from rrisk.problems.aggregation.networks import KNOTS
from rrisk.problems.aggregation.settings import DualSettings
from rrisk.training.module import RiskModule
from rrisk.training.settings import NetworkFactory


class AffineDual(TransformDual):
    """There is one transform for each pair of a risk and a slope that some piece gives it."""

    def __init__(
        self,
        discrete: DiscreteProblem,
        side: str,
        penalty: TransportPenalty,
        settings: DualSettings,
        network: NetworkFactory | None,
    ) -> None:
        super().__init__(discrete, side, penalty, settings, network)
        pieces = affine_pieces(discrete, side)
        assert pieces is not None
        slopes, intercepts = pieces
        pairs = [(column, slope) for column in range(discrete.dimension) for slope in np.unique(slopes[:, column])]
        self.columns = np.array([column for column, _ in pairs])
        knots, places = (
            np.take_along_axis(table, self.knot_rows.T, 0).T for table in (discrete.values, discrete.places)
        )
        offsets = (
            self.centre if discrete.mass is None else np.sign(np.arange(len(slopes))) * self.centre / discrete.mass
        )
        self.tables = {
            "gains": np.array([slope * (knots[column] - discrete.means[column]) for column, slope in pairs])
            / discrete.scale,
            "costs": discrete.cost.of((places[:, :, None] - places[:, None, :])[..., None])[self.columns],
            "members": np.array([slopes[:, column] == slope for column, slope in pairs]),
            "intercepts": (intercepts - offsets) / discrete.scale,
        }
        cells, shares = self.potentials.locate(self.potentials.standardised(torch.tensor(discrete.values)))
        self._cells, self._shares = cells.T.to(torch.uint8).contiguous().numpy(), shares.T.contiguous().numpy()
        self._move_tables()

    def _move_tables(self) -> None:
        # Not buffers: DDP would send them at every step.
        self.tensors = {k: torch.tensor(v, dtype=torch.float32, device=self.device) for k, v in self.tables.items()}
        self.risk_of_pair = torch.tensor(self.columns, device=self.device)

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, ...]:
        rows, weights = self.pick(rng, size)
        return self._cells.take(rows, 0), self._shares.take(rows, 0), weights

    def objective(self, batch: tuple[Tensor, ...], module: RiskModule) -> Tensor:
        cells, shares, weights = batch
        if self.risk_of_pair.device != weights.device:
            self._move_tables()
        tables, multiplier, heights = (
            self.tensors,
            self.scaled_multiplier(),
            self.potentials.heights()[self.risk_of_pair],
        )
        gains = tables["gains"] - heights
        with torch.no_grad():
            best = torch.addcmul(gains[:, None, :], tables["costs"], multiplier, value=-1).max(2).indices
        at_knots = heights + gains.gather(1, best) - multiplier * tables["costs"].gather(2, best[..., None])[..., 0]
        left = cells.T.long()[self.risk_of_pair]
        between = (
            at_knots[:, : KNOTS - 1].gather(1, left) + at_knots.diff().gather(1, left) * shares.T[self.risk_of_pair]
        )
        return self.total(module, torch.addmm(tables["intercepts"], between.T, tables["members"]), weights, multiplier)

    def coupling(self, discrete: DiscreteProblem) -> Coupling:
        line, targets = affine_line(discrete, self.potentials.table(discrete.values), self.transport_multiplier())
        return Coupling(targets, line)
