"""The settings of the streamed solver."""

from dataclasses import dataclass

from rrisk.core.checks import count
from rrisk.training.settings import Settings


@dataclass(frozen=True, kw_only=True)
class StreamSettings(Settings):
    """`polish_passes` is the most passes over all paths that may refine each learned dual; 0 leaves it as learned."""

    polish_passes: int = 150

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "polish_passes", count("solver.polish_passes", self.polish_passes, at_least=0))


PRESETS = {"neural": StreamSettings(steps=800, batch_size=2048, learning_rate=0.1)}
