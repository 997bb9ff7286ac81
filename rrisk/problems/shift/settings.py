"""How shift fields are trained."""

from dataclasses import dataclass

from rrisk.core.checks import count
from rrisk.core.errors import InputError
from rrisk.training.settings import Settings


@dataclass(frozen=True, kw_only=True)
class ShiftSettings(Settings):
    """`published` picks the papers' network and constant learning rate, and `polish` improves each scenario's move.

    A reference of at most `direct_atoms` atoms needs no network: its moves are optimised directly.
    """

    width: int
    depth: int
    published: bool
    polish: bool
    direct_atoms: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("width", 1), ("depth", 1), ("direct_atoms", 0)):
            object.__setattr__(self, name, count(f"solver.{name}", getattr(self, name), at_least=least))
        for name in ("published", "polish"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"solver.{name} must be true or false, not {getattr(self, name)!r}.")


PRESETS = {
    "neural": ShiftSettings(
        steps=600, batch_size=256, learning_rate=0.01, width=48, depth=2, published=False, polish=True
    ),
    "paper": ShiftSettings(
        steps=10_000, batch_size=100, learning_rate=0.001, width=20, depth=4, published=True, polish=False
    ),
}
