"""Which prices of a payoff do the quoted options allow?"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from rrisk.core.checks import number, numbers, sides
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.functions.payoffs import as_payoff
from rrisk.problems.quotes.chains import as_chain


@dataclass(frozen=True, eq=False)
class Quotes(Problem):
    """The range of discount * E payoff(X), over laws of X >= 0 with mean `forward` that meet all bids and asks.

    `chain` is a DataFrame, or a dict of columns, of European options with one expiry: `strike` with `call_bid`,
    `call_ask`, `put_bid` and `put_ask`, or with `type`, `bid` and `ask`. A column `asset` tells several assets apart,
    and `forward` then maps each to its forward price, or lists them in order of appearance. `payoff` is one of
    `rrisk.functions.payoffs`, or a torch function from (n, d) to (n,). The worst case is the upper bound.

    >>> from rrisk import solve
    >>> from rrisk.functions.payoffs import Call
    >>> chain = {"strike": [90, 110], "call_bid": [12, 2], "call_ask": [13, 3]}
    >>> [round(point.value, 6) for point in solve(Quotes(Call(100), chain, forward=100)).points]
    [8.0, 2.222222]

    Kupper, Nendel and Sgarabottolo (2023), section 4.6.
    """

    family = "quotes"

    payoff: Any
    chain: Any
    _: KW_ONLY
    forward: Any
    discount: float = 1.0
    side: str = "both"

    def __post_init__(self) -> None:
        chain = as_chain(self.chain)
        self._set(
            payoff=as_payoff(self.payoff),
            chain=chain,
            forward=_forwards(self.forward, chain.assets),
            discount=number("discount", self.discount, above=0),
        )
        if self.discount > 2:
            raise InputError(f"discount is {self.discount:g}. Give the price of one unit paid at expiry, such as 0.98.")
        sides(self.side)
        self.payoff.check_dimension(len(chain.assets))


def _forwards(forward: Any, assets: tuple[str, ...]) -> tuple[float, ...]:
    if forward is None:
        raise InputError("Give the forward price for the options' expiry, as in problem.forward=1962.9.")
    if isinstance(forward, Mapping) or hasattr(forward, "to_dict"):
        by_name = {str(name): value for name, value in forward.items()}
        if set(by_name) != set(assets):
            raise InputError(f"forward names {', '.join(by_name)}, but the chain has {', '.join(assets)}. Match them.")
        forward = [by_name[name] for name in assets]
    found = numbers("forward", forward, above=0)
    if len(found) != len(assets):
        raise InputError(f"forward has {len(found)} value(s). Give one for each asset: {', '.join(assets)}.")
    return found
