"""The function of one scenario whose mean is maximised: the loss, or Rockafellar and Uryasev's form of ES."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.functions.tails import upper_tail
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem


@dataclass(frozen=True)
class Integrand:
    discrete: DiscreteProblem
    side: str

    @property
    def sign(self) -> int:
        return SIGNS[self.side]

    @property
    def two_pieces(self) -> bool:
        """Worst ES is the larger of τ and τ + (loss - τ) / mass, so τ can be solved for after the suprema."""
        return self.discrete.mass is not None and self.side == "worst"

    def of(self, losses: Any, threshold: Any) -> Any:
        """For arrays and tensors alike."""
        if self.discrete.mass is None:
            return self.sign * losses
        return self.sign * (threshold + (losses - threshold).clip(0, None) / self.discrete.mass)

    def threshold(self, losses: Array, weights: Array) -> float:
        return 0.0 if self.discrete.mass is None else upper_tail(losses, weights, self.discrete.mass).threshold

    def joined(self, suprema: Array) -> tuple[Array, np.ndarray]:
        """From each piece's supremum (pieces, scenarios), each scenario's supremum at the best τ, and its piece."""
        if not self.two_pieces:
            return suprema.max(0), suprema.argmax(0)
        assert self.discrete.mass is not None
        excess = suprema[1:].max(0) - suprema[0]
        tail = upper_tail(excess, self.discrete.weights, self.discrete.mass)
        # Tied scenarios take turns, so that the tail gets its mass.
        inside = np.zeros(len(excess), dtype=bool)
        inside[tail.rows] = (
            np.diff(np.floor(np.cumsum(tail.masses / self.discrete.weights[tail.rows]) + 0.5), prepend=0) > 0
        )
        total = suprema[0] + self.discrete.mass * tail.threshold + np.maximum(excess - tail.threshold, 0)
        return total, np.where(inside, 1 + suprema[1:].argmax(0), 0)
