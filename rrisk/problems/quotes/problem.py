"""Which prices of a payoff do the quoted options allow?"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, choice, number, numbers, sides, switch
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.functions.base import Loss
from rrisk.functions.checked import checked_loss
from rrisk.functions.losses import as_loss
from rrisk.problems.quotes.parity import Terms, doubts_about_cash, implied_by_units, implied_terms
from rrisk.tables.chains import Chain, ChainSource, Expiry, Root, read_chain
from rrisk.tables.names import listed

Forward: TypeAlias = float | Sequence[float] | Mapping[str, float] | pd.Series


@dataclass(frozen=True, eq=False, init=False)
class Quotes(Problem):
    """The range of `discount * E[payoff(X)]`, over laws of X >= 0 with mean `forward` that meet all bids and asks.

    The worst case is the upper bound. The problem is that of Kupper, Nendel and Sgarabottolo (2023), section 4.6.

    Args:
        payoff: One of `rrisk.functions.payoffs`, any loss, or a torch function from (n, d) to (n,), for d assets.
        chain: European options: what `rrisk.io.read_chain` takes or gives. The plainest is a DataFrame or a dict
            with the columns `strike`, `call_bid`, `call_ask`, `put_bid` and `put_ask`, or `strike`, `type`, `bid` and
            `ask`. A column `asset` tells several assets apart.
        forward: The forward price. For several assets, a dict by name or a list in order of appearance. Without it,
            put-call parity gives the forward, and the discount factor too unless one other than 1 is given.
        discount: Today's price of one unit paid at expiry.
        side: "worst", "best" or "both".
        expiry: Which to use, if the chain has several.
        root: Which to use, if the chain has several. A list gives one for each asset.
        premiums: "underlying" if they are quoted in its units, and are then multiplied by `discount * forward`. "cash"
            says that they are not, even if they look so.
        repair: Leave out as few quotes as can be found to end an arbitrage, and name each in a warning.

    Examples:
        >>> from rrisk import solve
        >>> from rrisk.functions.payoffs import Call
        >>> chain = {"strike": [90, 110], "call_bid": [12, 2], "call_ask": [13, 3]}
        >>> [round(point.value, 6) for point in solve(Quotes(Call(100), chain, forward=100)).points]
        [8.0, 2.222222]
    """

    family = "quotes"

    payoff: Loss
    chain: Chain
    _: KW_ONLY
    forward: tuple[float, ...]
    discount: float = 1.0
    side: str = "both"
    expiry: Expiry | None = None
    root: Root | None = None
    premiums: str | None = None
    repair: bool = False

    # Derived for the solver, and not part of the public interface.
    cash_quotes: pd.DataFrame = field(init=False, repr=False)
    notes: tuple[str, ...] = field(init=False, repr=False)
    warnings: tuple[str, ...] = field(init=False, repr=False)

    def __init__(
        self,
        payoff: Loss | Callable[..., Any],
        chain: Chain | ChainSource,
        *,
        forward: Forward | None = None,
        discount: float = 1.0,
        side: str = "both",
        expiry: Expiry | None = None,
        root: Root | None = None,
        premiums: str | None = None,
        repair: bool = False,
    ) -> None:
        sides(side)
        self._set(payoff=as_loss(payoff), side=side, expiry=expiry, root=root, repair=switch("repair", repair))
        self._set(premiums=None if premiums is None else choice("premiums", premiums, ("cash", "underlying")))
        self._set_chain(chain)
        self._set_terms(None if forward is None else _forwards(forward, self.chain.assets), _discount(discount))
        self._set(payoff=checked_loss(self.payoff, _typical_prices(self.forward), region="nonnegative"))

    def _set_chain(self, chain: Chain | ChainSource) -> None:
        if not isinstance(chain, Chain):
            chain = read_chain(chain, expiry=self.expiry, root=self.root)
        elif (self.expiry, self.root) not in ((None, None), chain.choices):
            raise InputError("This chain has been read already. Give expiry and root to read_chain.")
        try:
            self.payoff.check_dimension(len(chain.assets))
        except InputError as error:
            remedy = f" The chain has {listed(chain.assets)}: choose among them with problem.root."
            raise InputError(f"{error}{remedy * (len(chain.assets) > 1)}") from None
        self._set(chain=chain, payoff=self.payoff.named(chain.assets))

    def _set_terms(self, forwards: tuple[float, ...] | None, discount: float) -> None:
        doubts = tuple(doubts_about_cash(self.chain, forwards)) if self.premiums is None else ()
        if forwards is not None:
            terms = Terms(forwards, discount)
        elif self.premiums == "underlying":
            terms = implied_by_units(self.chain, discount)
        else:
            terms = implied_terms(self.chain, None if discount == 1 else discount)
        quotes = self.chain.quotes
        notes = terms.notes
        if self.premiums == "underlying":
            spots = terms.discount * quotes["asset"].map(dict(zip(self.chain.assets, terms.forwards, strict=True)))
            quotes = quotes.assign(bid=quotes["bid"] * spots, ask=quotes["ask"] * spots)
            factors = listed([f"{spot:.10g}" for spot in spots.unique()])
            notes += (f"Converted the premiums from units of the underlying at discount x forward: {factors}.",)
        self._set(forward=terms.forwards, discount=terms.discount, cash_quotes=quotes)
        self._set(notes=notes, warnings=(*doubts, *terms.warnings))


def _typical_prices(forwards: tuple[float, ...]) -> Array:
    """Prices at which a user's payoff is probed. Their means are the forwards, on which a variance is centred."""
    moves = np.random.default_rng(0).uniform(-0.9, 0.9, (128, len(forwards)))
    return np.array(forwards) * (1 + np.concatenate([moves, -moves]))


def _discount(discount: float) -> float:
    found = number("discount", discount, above=0)
    if found > 2:
        raise InputError(f"discount is {found:g}. Give the price of one unit paid at expiry, such as 0.98.")
    return found


def _forwards(forward: Forward, assets: tuple[str, ...]) -> tuple[float, ...]:
    if isinstance(forward, Mapping | pd.Series):
        by_name = {str(name): value for name, value in forward.items()}
        if set(by_name) != set(assets):
            raise InputError(f"forward names {', '.join(by_name)}, but the chain has {', '.join(assets)}. Match them.")
        forward = [by_name[name] for name in assets]
    found = numbers("forward", forward, above=0)
    if len(found) != len(assets):
        raise InputError(f"forward has {len(found)} value(s). Give one for each asset: {', '.join(assets)}.")
    return found
