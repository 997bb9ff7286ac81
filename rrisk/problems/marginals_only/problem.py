"""Bounds on VaR and ES of a sum when nothing is known about the dependence."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rrisk.core.checks import choice, confidence_level, count, number, numbers, sides
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.joint import named_marginals, require_finite_means
from rrisk.distributions.marginals import Empirical
from rrisk.distributions.sample import Sample, as_sample


@dataclass(frozen=True, eq=False)
class MarginalsOnly(Problem):
    """The extreme VaR or ES of the sum over all joint laws with these marginals.

    `marginals` is a list of laws, a mapping by name, or a table whose columns are samples. `measure` is "var", "es" or
    a list of both, and `level` one level or a list. VaR is the lower quantile. Each marginal is cut into `points`
    cells; by default their number doubles until the cutting costs less than the share `tolerance` of the answer.
    """

    family: ClassVar[str] = "marginals_only"

    marginals: Any
    _: KW_ONLY
    level: Any = 0.95
    measure: Any = "var"
    side: str = "worst"
    points: int | None = None
    tolerance: float = 1e-3
    notes: tuple[str, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        laws = self.marginals
        if isinstance(laws, Sample | pd.DataFrame | np.ndarray):
            sample = as_sample(laws)
            laws = {name: Empirical(sample.values[:, i], sample.weights) for i, name in enumerate(sample.names)}
            self._set(notes=sample.notes)
        asked = (
            self.measure if isinstance(self.measure, Sequence) and not isinstance(self.measure, str) else [self.measure]
        )
        self._set(
            marginals=named_marginals(laws),
            level=tuple(map(confidence_level, numbers("level", self.level))),
            measure=tuple(choice("measure", str(name).lower(), ("var", "es")) for name in asked or [None]),
            points=None if self.points is None else count("points", self.points, at_least=2),
            tolerance=number("tolerance", self.tolerance, above=0),
        )
        if extreme := [level for level in self.level if min(level, 1 - level) < 0.999e-6]:
            raise InputError(f"level is {extreme[0]!r}, where rounding spoils the bounds. Keep to 1e-6 to 0.999999.")
        if "es" in self.measure:
            require_finite_means(self.marginals)
        _require_known(self.marginals, min(self.level), sides(self.side))


def _require_known(marginals: Mapping[str, Any], level: float, asked: tuple[str, ...]) -> None:
    for name, law in marginals.items():
        if law.known_from > 0 and "best" in asked:
            raise InputError(f"Only the tail of {name!r} is known, and the best case needs the rest. Use side=worst.")
        if law.known_from >= level - 1e-12:
            raise InputError(f"{name!r} is known only above the level {law.known_from:g}. Ask for a higher level.")
