"""Local search for the move that is worth most to each scenario at given prices. It runs in torch, on the device.

A move from x to y is worth payment(y) - Σ h_i(y_i) - λ c(x, y). Each step disturbs the present move, or copies one from
another scenario, and then searches along a line for the edge of the region that pays. Lines run in the log-odds of the
atoms' ranks, which resolve single atoms in the tails.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.problems.aggregation.black_box.payments import Payments
from rrisk.training.ranks import split_rows

_OFFSETS = (0.0, -0.15, 0.15, -0.7, 0.7, -2.5, 2.5, -7.0, 7.0)  # In log-odds.
_HALVINGS = 8
_ROWS_AT_ONCE = 4096


class Moves(NamedTuple):
    """Row r takes the scenario `sources[r]` to the atoms `targets[r]`."""

    sources: np.ndarray
    targets: np.ndarray


class Pricing:
    """At the potentials h, given at the atoms, and the multiplier λ. Scenarios may copy from the `examples`."""

    def __init__(self, payments: Payments, potentials: Array, multiplier: float, examples: Moves) -> None:
        atoms = payments.atoms
        self.payments = payments
        self.multiplier = multiplier
        self.potentials = payments.tensor(potentials)
        self.values = payments.tensor(payments.values)
        self.places = payments.tensor(atoms.places)
        self.terms = None if payments.terms is None else payments.tensor(payments.terms)
        self.starts = payments.tensor(atoms.starts[:-1].astype(np.int64))
        self.counts = payments.tensor(np.diff(atoms.starts).astype(float))
        self.examples = examples

    def improved(self, moves: Moves, steps: int, seed: list[int], copying: bool = True) -> np.ndarray:
        """Targets that are worth no less. The rows are shared among the ranks."""

        def search(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
            rng = np.random.default_rng([*seed, int(sources[0])])
            parts = np.array_split(np.arange(len(sources)), math.ceil(len(sources) / _ROWS_AT_ONCE))
            with torch.no_grad():
                found = [_Walk(self, Moves(sources[rows], targets[rows]), rng).run(steps, copying) for rows in parts]
            return np.concatenate(found)

        return split_rows(search, *moves)


class _Walk:
    def __init__(self, pricing: Pricing, moves: Moves, rng: np.random.Generator) -> None:
        self.pricing = pricing
        self.payments = pricing.payments
        self.cost = self.payments.discrete.cost
        self.rng = rng
        self.own = self._atoms(self.payments.atoms.own[moves.sources])
        self.origins = pricing.places.take(self.own)
        self.at = self._atoms(moves.targets)
        self.shown = self._atoms(pricing.examples.targets)
        self.shown_moves = (self.shown - self._atoms(self.payments.atoms.own[pricing.examples.sources])).sign()
        self.size, self.dimension = moves.targets.shape

    def run(self, steps: int, copying: bool) -> np.ndarray:
        self.best = self._worth(self.at)
        self._keep(self.own, self._worth(self.own))
        self._keep(*self._scaled(self._given_back(self._restart() if copying else self.at)))
        for step in range(steps):
            self._keep(*self._along_risk(*(self._copy() if copying and step % 3 == 0 else self._trade())))
        self._keep(*self._scaled(self.at))
        return self.at.cpu().numpy().astype(np.int32)

    def _keep(self, targets: Tensor, worth: Tensor) -> None:
        self.at = torch.where((worth > self.best)[:, None], targets, self.at)
        self.best = torch.maximum(worth, self.best)

    # Where a search starts.

    def _restart(self) -> Tensor:
        """Another scenario's whole target, or for each risk a level to which some scenario moves it."""
        partners = self._integers(len(self.shown), self.size)
        # Among the examples that move a risk, the one at a random place.
        movers = self.shown_moves.abs().cumsum(0).T.contiguous()
        places = (self._uniform(self.dimension, self.size) * movers[:, -1:]).long()
        donors = torch.searchsorted(movers, places, right=True).clamp(max=len(self.shown) - 1).T
        levels = self._unless_passed(self.shown.gather(0, donors), self.shown_moves.gather(0, donors))
        return torch.where(self._uniform(self.size, 1) < 0.5, self.shown[partners], levels)

    def _copy(self) -> tuple[Tensor, Tensor]:
        """Another scenario's moves, and one of the risks that it moves."""
        partners = self._integers(len(self.shown), self.size)
        moves = self.shown_moves[partners]
        return self._unless_passed(self.shown[partners], moves), self._risk_among(moves != 0)

    def _unless_passed(self, levels: Tensor, directions: Tensor) -> Tensor:
        return torch.where((levels - self.own) * directions > 0, levels, self.own)

    def _trade(self) -> tuple[Tensor, Tensor]:
        """The present target with one risk left alone, sent home or shaken, and another risk to make up for that."""
        moved = self.at != self.own
        first = self._risk_among(moved | (self._uniform(self.size, 1) < 0.4))
        present = self.at.gather(1, first)
        shake = self.payments.tensor(self.rng.normal(size=(self.size, 1)) * 0.1 * 25 ** self.rng.random((self.size, 1)))
        kind = self._uniform(self.size, 1)
        changed = torch.where(
            kind < 0.45, self.own.gather(1, first), self._atom(self._odds(present, first) + shake, first)
        )
        targets = self.at.scatter(1, first, torch.where(kind < 0.2, present, changed))
        others = (moved | (self._uniform(self.size, 1) < 0.25)).scatter(1, first, False)
        return targets, torch.where(kind < 0.2, first, self._risk_among(others))

    # The searches.

    def _given_back(self, targets: Tensor) -> Tensor:
        """Send the risks home one at a time, roughly the dearest first, wherever that is worth more."""
        pricing = self.pricing
        moves = pricing.places.take(targets) - self.origins
        expenses = (
            pricing.potentials.take(targets) - pricing.potentials.take(self.own) + pricing.multiplier * moves.abs()
        )
        order = (expenses * (1 + self._uniform(self.size, 1) * self._uniform(*targets.shape))).argsort(
            1, descending=True
        )
        worth = self._worth(targets)
        points = pricing.values.take(targets)
        charges = pricing.potentials.take(targets).sum(1)
        terms = self._terms(targets)
        for risk in order.T[:, :, None]:
            present = targets.gather(1, risk)
            home = self.own.gather(1, risk)
            tried_charges = charges + (pricing.potentials.take(home) - pricing.potentials.take(present))[:, 0]
            tried_terms = terms + self._terms(home) - self._terms(present)
            paid = self.payments.of_tensor(points.scatter(1, risk, pricing.values.take(home))) - tried_terms
            found = self._net(paid, tried_charges + pricing.multiplier * self.cost.of(moves.scatter(1, risk, 0.0)))
            better = found > worth
            chosen = torch.where(better[:, None], home, present)
            targets = targets.scatter(1, risk, chosen)
            points = points.scatter(1, risk, pricing.values.take(chosen))
            moves = moves.scatter(1, risk, pricing.places.take(chosen) - self.origins.gather(1, risk))
            charges = torch.where(better, tried_charges, charges)
            terms = torch.where(better, tried_terms, terms)
            worth = torch.maximum(found, worth)
        return targets

    def _scaled(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Lengthen or shorten all of a scenario's moves together."""
        every = torch.arange(self.dimension, device=targets.device)
        odds = self._odds(targets, every)
        direction = odds - self._odds(self.own, every)

        def scaled(offsets: Tensor) -> Tensor:
            return self._atom(odds + (offsets[..., None] / 3).clamp(min=-1) * direction, every)

        offsets, worth = self._line_search(lambda offsets: self._worth(scaled(offsets)), halvings=5, step=1.0)
        return scaled(offsets), worth

    def _along_risk(self, targets: Tensor, risk: Tensor) -> tuple[Tensor, Tensor]:
        """The best atom of one risk for each scenario. Only that column is worked out anew."""
        pricing = self.pricing
        present = targets.gather(1, risk)[:, 0]
        odds = self._odds(present, risk[:, 0])
        origin = self.origins.gather(1, risk)[:, 0]
        starts = pricing.starts.take(risk[:, 0])
        counts = pricing.counts.take(risk[:, 0])
        points = pricing.values.take(targets)
        moves = (pricing.places.take(targets) - self.origins).scatter(1, risk, 0.0)
        charges = pricing.potentials.take(targets).sum(1) - pricing.potentials.take(present)
        if self.cost.separable:
            charges = charges + pricing.multiplier * self.cost.of(moves)
        terms = self._terms(targets) - self._terms(present[:, None])

        def replaced(table: Tensor, column: Tensor) -> Tensor:
            copies = len(column)
            return table.expand(copies, -1, -1).scatter(2, risk.expand(copies, -1, -1), column[..., None])

        def worth(atoms: Tensor) -> Tensor:
            paid = self.payments.of_tensor(replaced(points, pricing.values.take(atoms)))
            if pricing.terms is not None:
                paid = paid - terms - pricing.terms.take(atoms)
            move = pricing.places.take(atoms) - origin
            costs = self.cost.of(move[..., None] if self.cost.separable else replaced(moves, move))
            return self._net(paid, charges + pricing.potentials.take(atoms) + pricing.multiplier * costs)

        offsets, best = self._line_search(lambda offsets: worth(_atom(odds + offsets, starts, counts)), _HALVINGS, 2.0)
        home = self.own.gather(1, risk).T
        at_home = worth(home)[0]
        chosen = torch.where(at_home >= best, home[0], _atom(odds + offsets, starts, counts))
        return targets.scatter(1, risk, chosen[:, None]), torch.maximum(best, at_home)

    def _line_search(self, worth: Callable[[Tensor], Tensor], halvings: int, step: float) -> tuple[Tensor, Tensor]:
        """The best of a few offsets, and then of ever shorter steps to either side. Offsets are (tries, rows)."""
        stretch = 0.7 + 0.7 * self._uniform(1, self.size)
        tried = self.payments.tensor(np.array(_OFFSETS))[:, None] * stretch
        best, winner = worth(tried).max(0)
        offsets = tried.gather(0, winner[None])[0]
        steps = torch.cat([-stretch, stretch]) * step
        for halving in range(halvings):
            tried = offsets + steps * 0.5**halving
            found = worth(tried)
            top = torch.maximum(found[0], found[1])
            offsets = torch.where(top > best, torch.where(found[0] > found[1], tried[0], tried[1]), offsets)
            best = torch.maximum(top, best)
        return offsets, best

    # Small parts.

    def _worth(self, targets: Tensor) -> Tensor:
        pricing = self.pricing
        paid = self.payments.of_tensor(pricing.values.take(targets)) - self._terms(targets)
        costs = self.cost.of(pricing.places.take(targets) - self.origins)
        return self._net(paid, pricing.potentials.take(targets).sum(-1) + pricing.multiplier * costs)

    def _net(self, paid: Tensor, charges: Tensor) -> Tensor:
        """A move that pays nothing is no candidate, however cheap: the search must stay at the edge."""
        return (paid - charges).masked_fill(~(paid > self.payments.rounding), -math.inf)

    def _terms(self, targets: Tensor) -> Tensor:
        terms = self.pricing.terms
        return self.origins.new_zeros(targets.shape[:-1]) if terms is None else terms.take(targets).sum(-1)

    def _odds(self, atoms: Tensor, risks: Tensor) -> Tensor:
        return ((atoms - self.pricing.starts.take(risks)).double().add(0.5) / self.pricing.counts.take(risks)).logit()

    def _atom(self, odds: Tensor, risks: Tensor) -> Tensor:
        return _atom(odds, self.pricing.starts.take(risks), self.pricing.counts.take(risks))

    def _risk_among(self, allowed: Tensor) -> Tensor:
        return (self._uniform(*allowed.shape) + allowed).argmax(1, keepdim=True)

    def _atoms(self, atoms: np.ndarray) -> Tensor:
        return self.payments.tensor(atoms.astype(np.int64))

    def _integers(self, limit: int, size: int) -> Tensor:
        return self.payments.tensor(self.rng.integers(limit, size=size))

    def _uniform(self, *shape: int) -> Tensor:
        return self.payments.tensor(self.rng.random(shape))


def _atom(odds: Tensor, starts: Tensor, counts: Tensor) -> Tensor:
    return starts + (odds.clamp(-20, 20).sigmoid() * counts).long()
