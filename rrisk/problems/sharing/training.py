"""The learned risk-sharing solvers."""

from typing import TYPE_CHECKING

from rrisk.core.result import Result
from rrisk.problems.sharing.networks import AllocationRule
from rrisk.problems.sharing.problem import Sharing
from rrisk.problems.sharing.settings import AllocatorSettings, PaperSettings

if TYPE_CHECKING:
    from rrisk.training.session import Session

__all__ = ["PRESETS", "AllocationRule", "solve"]

PRESETS = {
    "neural": AllocatorSettings(
        steps=600, batch_size=2048, learning_rate=0.01, knots=384, width=32, depth=2, polish_steps=600
    ),
    # Appendix A of the paper: 300 epochs of 100 batches.
    "paper": PaperSettings(
        steps=30_000, batch_size=1000, learning_rate=1e-6, activation="relu", ensemble=3, width=100, depth=3
    ),
}


def solve(problem: Sharing, settings: AllocatorSettings | PaperSettings, session: "Session") -> Result:
    from rrisk.problems.sharing.fitting import train  # Applying a stored allocation should not wait for Lightning.

    return train(problem, settings, session)
