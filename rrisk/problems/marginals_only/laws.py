"""The marginals seen from one end, with the work shared between equal ones."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.distributions.marginals import Marginal


class Ends:
    """Depth u is the mass counted from the top. With `sign` -1 it is that of the negated risks.

    The best VaR is minus the worst VaR of the negated risks, so one method serves both.
    """

    def __init__(self, laws: Iterable[Marginal], sign: int = 1) -> None:
        self.laws = list(laws)
        self.sign = sign
        places = {id(law): law for law in self.laws}
        self.distinct = list(places.values())
        self.kinds = np.array([list(places).index(id(law)) for law in self.laws])

    def __len__(self) -> int:
        return len(self.laws)

    def value(self, law: Marginal, depth: Any) -> Array:
        return law.top_quantile(depth) if self.sign == 1 else -law.quantile(depth)

    def integral(self, law: Marginal, start: Any, stop: Any) -> Array:
        stop = np.minimum(stop, 1.0)
        return law.integral(1 - stop, 1 - np.asarray(start)) if self.sign == 1 else -law.integral(start, stop)

    def each(self, function: Callable[[Marginal], Array]) -> list[Array]:
        """`function` of every risk's law, computed once for each distinct one."""
        found = [function(law) for law in self.distinct]
        return [found[kind] for kind in self.kinds]

    def values(self, depths: Any) -> list[Array]:
        return self.each(lambda law: self.value(law, depths))

    def means(self, edges: Array) -> list[Array]:
        return self.each(lambda law: self.integral(law, edges[:-1], edges[1:]) / np.diff(edges))
