"""How shift fields are trained."""

from dataclasses import asdict, dataclass

from rrisk.core.checks import count
from rrisk.wasserstein.settings import PAPER, WassersteinSettings


@dataclass(frozen=True, kw_only=True)
class ShiftSettings(WassersteinSettings):
    """In `solve`, a reference of at most `direct_atoms` atoms gets no network: its moves are optimised directly."""

    width: int = 48
    direct_atoms: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "direct_atoms", count("solver.direct_atoms", self.direct_atoms, at_least=0))


PRESETS = {"neural": ShiftSettings(), "paper": ShiftSettings(**asdict(PAPER))}
