"""How shift fields and martingale kernels are trained."""

from dataclasses import dataclass

from rrisk.core.checks import count, switch
from rrisk.training.settings import Settings


@dataclass(frozen=True, kw_only=True)
class WassersteinSettings(Settings):
    """The defaults are those of `solver=neural`.

    `published` picks the papers' network and constant learning rate. `polish` improves each scenario's moves.
    """

    steps: int = 600
    batch_size: int = 256
    learning_rate: float = 0.02
    width: int = 64
    depth: int = 2
    published: bool = False
    polish: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, check in (("width", count), ("depth", count), ("published", switch), ("polish", switch)):
            object.__setattr__(self, name, check(f"solver.{name}", getattr(self, name)))


PAPER = WassersteinSettings(
    steps=10_000, batch_size=100, learning_rate=0.001, width=20, depth=4, published=True, polish=False
)
