"""What a point pays under a loss that is known only by its values, and a local search for each scenario's best move.

A move from x to y is worth payment(y) - Σ h_i(y_i) - λ c(x, y). Each step disturbs the present move, or copies one from
another scenario, and then searches along a line for the edge of the region that pays. Lines run in the log-odds of the
atoms' ranks, which resolve single atoms in the tails. The search runs in torch, on the device of the fit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.optimise.atoms import RiskAtoms
from rrisk.optimise.column_generation import Payment
from rrisk.problems.aggregation.discrete import SIGNS, DiscreteProblem
from rrisk.problems.aggregation.integrand import shared_losses, tried_losses
from rrisk.training.ranks import split_rows, work_device


class BlackBoxPayment(Payment):
    """A model's score is `offset` plus the mean payment, or its ES. The `floor` is the least that a scenario pays.

    For a mean the members are those above the floor, which needs a loss that is flat on many scenarios, at least once
    a sum over the risks is taken off: fixed marginals fix the mean of such `terms`. `own` is what each scenario pays.
    """

    def __init__(self, discrete: DiscreteProblem, side: str) -> None:
        self.discrete = discrete
        self.sign = SIGNS[side]
        self.atoms = RiskAtoms.of(
            discrete.values, discrete.places, discrete.weights, discrete.orders, discrete.cost, [0] * discrete.dimension
        )
        self.adjustable = np.full(discrete.dimension, True)
        self.rounding = 1e-7 * discrete.scale  # Wide enough for a loss that works in single precision.
        self.terms = np.zeros(len(self.atoms.values))
        self._set_own()
        if not self.have_members:
            self.terms = self._terms()
            self._set_own()
        self.offset = float(self.atoms.masses @ self.terms)

    @property
    def have_members(self) -> bool:
        return self.discrete.mass is not None or self._flat_share >= 0.3

    @property
    def is_rare(self) -> bool:
        """Whether swaps add nothing: most scenarios pay nothing, and the LP has the true cost of making room."""
        return self._flat_share >= 0.6 and self.atoms.is_linear

    def at(self, points: np.ndarray) -> Array:
        paid = self.levels(points)
        return np.where(paid > self.rounding, paid, 0.0)

    def levels(self, points: np.ndarray) -> Array:
        chunks = np.array_split(points, points.size // 2**19 + 1)
        losses = [shared_losses(self.discrete.loss, self.atoms.values[chunk]) for chunk in chunks if len(chunk)]
        paid = self.sign * np.concatenate([np.empty(0), *losses]) - self.floor
        return paid - self.terms[points].sum(1) if self.terms.any() else paid

    def aims(self, points: np.ndarray) -> Array:
        return self.levels(points) - self.rounding

    def needs(
        self, points: np.ndarray, own: np.ndarray, aims: Array, levels: Array, risk: int
    ) -> tuple[np.ndarray, np.ndarray, Array]:
        """By bisection between a member's own atom and one that pays, which one that is short must first look for."""
        span = self.atoms.spans[risk]
        moved = np.flatnonzero(points[:, risk] != own)

        def pays(rows: np.ndarray, atoms: np.ndarray) -> np.ndarray:
            tried = points[rows]
            tried[:, risk] = atoms
            return self.levels(tried) >= aims[rows]

        good = points[:, risk].copy()
        short = moved[levels[moved] < aims[moved]]
        for offset in np.outer(3 ** np.arange(9), [1, -1]).ravel():
            tried = (good[short] + offset).clip(span.start, span.stop - 1)
            found = pays(short, tried)
            good[short[found]] = tried[found]
            short = short[~found]
        moved = moved[~pays(moved, own[moved])]  # One that is paid at home too has moved only to make room.
        bad = good.copy()
        bad[moved] = own[moved]
        bad[short] = good[short]
        while len(apart := np.flatnonzero(np.abs(good - bad) > 1)):
            middle = (good[apart] + bad[apart]) // 2
            found = pays(apart, middle)
            good[apart[found]] = middle[found]
            bad[apart[~found]] = middle[~found]
        # The others give way in the direction of the nearest who must move.
        moved = moved[np.argsort(good[moved])]
        upward = good[moved] > own[moved]
        rising = np.interp(good, good[moved], upward) >= 0.5 if len(moved) else np.full(len(own), True)
        needs = np.where(rising, np.minimum(good, own), np.maximum(good, own))
        needs[moved], rising[moved] = good[moved], upward
        urgency = aims - levels
        urgency[short] = np.inf
        return needs, rising, urgency

    def of_tensor(self, risks: Tensor) -> Tensor:
        """The payments before `terms` are taken off."""
        return self.sign * tried_losses(self.discrete.loss, risks) - self.floor

    def paying_points(self, rng: np.random.Generator, draws: int, most: int) -> np.ndarray:
        """Atoms (at most `most`, risks) that pay, from wide draws: some or all risks go far, in step or not."""
        atoms = self.atoms
        size = (draws, atoms.dimension)
        shares = np.minimum((2.0 * atoms.dimension) ** rng.random((draws, 1)) / atoms.dimension, 1)
        rising = rng.choice([0.0, 0.5, 1.0], (draws, 1), p=[0.25, 0.3, 0.45])
        counts = np.diff(atoms.starts)
        reach = np.log(2 * counts)
        scatter = rng.choice([0.02, 0.1, 0.4], (draws, 1)) * rng.standard_normal(size)
        odds = reach * (1.2 * rng.random((draws, 1)) + scatter) * np.where(rng.random(size) < rising, 1, -1)
        far = atoms.starts[:-1] + np.minimum(counts / (1 + np.exp(-odds)), counts - 1).astype(np.int32)
        targets = np.where(rng.random(size) < shares, far, atoms.own[rng.integers(len(atoms.own), size=draws)])
        targets = np.vstack([targets, atoms.own[np.argsort(-self.own)[: most // 8]]])
        paid = self.at(targets)
        paying = np.flatnonzero(paid > self.rounding)
        # Half at random, so that every part of a union is there, and half with a preference for large payments.
        race = paid[paying] ** 2 / rng.exponential(size=len(paying))
        return targets[np.union1d(rng.permutation(paying)[: most // 2], paying[np.argsort(-race)[: most // 2]])]

    def _set_own(self) -> None:
        paid = self.sign * self.discrete.losses - self.terms[self.atoms.own].sum(1)
        self.floor = float(paid.min())
        self.own = paid - self.floor
        self._flat_share = float(self.discrete.weights @ (self.own <= self.rounding))

    def _terms(self) -> Array:
        """What each atom adds to the payment when the other risks are at their medians."""
        medians = self.atoms.own[self.discrete.quantile_rows(np.array([0.5]))[:, 0], np.arange(self.atoms.dimension)]
        terms = []
        for risk, span in enumerate(self.atoms.spans):
            targets = np.tile(medians, (span.stop - span.start, 1))
            targets[:, risk] = np.arange(span.start, span.stop)
            terms.append(self.levels(targets))
        return np.concatenate(terms) - self.levels(medians[None])


class Trips(NamedTuple):
    """Row r takes the scenario `sources[r]` to the point `targets[r]`."""

    sources: np.ndarray
    targets: np.ndarray


class AtomSearch:
    """At the potentials h, given at the atoms, and the multiplier λ. Scenarios may copy from the `examples`."""

    def __init__(self, payment: BlackBoxPayment, potentials: Array, multiplier: float, examples: Trips) -> None:
        atoms = payment.atoms
        self.payment = payment
        self.multiplier = multiplier
        self.device = work_device()
        self.potentials = self._tensor(potentials)
        self.values = self._tensor(atoms.values)
        self.places = self._tensor(atoms.places)
        self.terms = self._tensor(payment.terms) if payment.terms.any() else None
        self.starts = self._indices(atoms.starts[:-1])
        self.counts = self._tensor(np.diff(atoms.starts).astype(float))
        self.shown = self._indices(examples.targets)
        self.shown_moves = (self.shown - self._indices(atoms.own[examples.sources])).sign()

    def improved(self, moves: Trips, steps: int, seed: int, copying: bool = True) -> np.ndarray:
        """Targets that are worth no less. The rows are shared among the ranks, and searched a few thousand at once."""

        def search(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
            self.rng = np.random.default_rng([seed, int(sources[0])])
            parts = np.array_split(np.arange(len(sources)), math.ceil(len(sources) / 4096))
            with torch.no_grad():
                return np.concatenate([self._walk(sources[rows], targets[rows], steps, copying) for rows in parts])

        return split_rows(search, *moves)

    def _walk(self, sources: np.ndarray, targets: np.ndarray, steps: int, copying: bool) -> np.ndarray:
        self.size, self.dimension = targets.shape
        self.own = self._indices(self.payment.atoms.own[sources])
        self.origins = self.places.take(self.own)
        self.at = self._indices(targets)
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
        shake = self._tensor(self.rng.normal(size=(self.size, 1)) * 0.1 * 25 ** self.rng.random((self.size, 1)))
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
        moves = self.places.take(targets) - self.origins
        expenses = self.potentials.take(targets) - self.potentials.take(self.own) + self.multiplier * moves.abs()
        order = (expenses * (1 + self._uniform(self.size, 1) * self._uniform(*targets.shape))).argsort(
            1, descending=True
        )
        worth = self._worth(targets)
        points = self.values.take(targets)
        charges = self.potentials.take(targets).sum(1)
        terms = self._terms(targets)
        for risk in order.T[:, :, None]:
            present = targets.gather(1, risk)
            home = self.own.gather(1, risk)
            tried_charges = charges + (self.potentials.take(home) - self.potentials.take(present))[:, 0]
            tried_terms = terms + self._terms(home) - self._terms(present)
            paid = self.payment.of_tensor(points.scatter(1, risk, self.values.take(home))) - tried_terms
            found = self._net(
                paid, tried_charges + self.multiplier * self.payment.atoms.cost.of(moves.scatter(1, risk, 0.0))
            )
            better = found > worth
            chosen = torch.where(better[:, None], home, present)
            targets = targets.scatter(1, risk, chosen)
            points = points.scatter(1, risk, self.values.take(chosen))
            moves = moves.scatter(1, risk, self.places.take(chosen) - self.origins.gather(1, risk))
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
        present = targets.gather(1, risk)[:, 0]
        odds = self._odds(present, risk[:, 0])
        origin = self.origins.gather(1, risk)[:, 0]
        starts = self.starts.take(risk[:, 0])
        counts = self.counts.take(risk[:, 0])
        points = self.values.take(targets)
        moves = (self.places.take(targets) - self.origins).scatter(1, risk, 0.0)
        charges = self.potentials.take(targets).sum(1) - self.potentials.take(present)
        if self.payment.atoms.cost.separable:
            charges = charges + self.multiplier * self.payment.atoms.cost.of(moves)
        terms = self._terms(targets) - self._terms(present[:, None])

        def replaced(table: Tensor, column: Tensor) -> Tensor:
            copies = len(column)
            return table.expand(copies, -1, -1).scatter(2, risk.expand(copies, -1, -1), column[..., None])

        def worth(atoms: Tensor) -> Tensor:
            paid = self.payment.of_tensor(replaced(points, self.values.take(atoms)))
            if self.terms is not None:
                paid = paid - terms - self.terms.take(atoms)
            move = self.places.take(atoms) - origin
            costs = self.payment.atoms.cost.of(
                move[..., None] if self.payment.atoms.cost.separable else replaced(moves, move)
            )
            return self._net(paid, charges + self.potentials.take(atoms) + self.multiplier * costs)

        offsets, best = self._line_search(lambda offsets: worth(_atom(odds + offsets, starts, counts)), 8, 2.0)
        home = self.own.gather(1, risk).T
        at_home = worth(home)[0]
        chosen = torch.where(at_home >= best, home[0], _atom(odds + offsets, starts, counts))
        return targets.scatter(1, risk, chosen[:, None]), torch.maximum(best, at_home)

    def _line_search(self, worth: Callable[[Tensor], Tensor], halvings: int, step: float) -> tuple[Tensor, Tensor]:
        """The best of a few offsets, and then of ever shorter steps to either side. Offsets are (tries, rows)."""
        stretch = 0.7 + 0.7 * self._uniform(1, self.size)
        tried = self._tensor(np.array([0.0, -0.15, 0.15, -0.7, 0.7, -2.5, 2.5, -7.0, 7.0]))[:, None] * stretch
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
        paid = self.payment.of_tensor(self.values.take(targets)) - self._terms(targets)
        costs = self.payment.atoms.cost.of(self.places.take(targets) - self.origins)
        return self._net(paid, self.potentials.take(targets).sum(-1) + self.multiplier * costs)

    def _net(self, paid: Tensor, charges: Tensor) -> Tensor:
        """A move that pays nothing is no candidate, however cheap: the search must stay at the edge."""
        return (paid - charges).masked_fill(~(paid > self.payment.rounding), -math.inf)

    def _terms(self, targets: Tensor) -> Tensor:
        return self.origins.new_zeros(targets.shape[:-1]) if self.terms is None else self.terms.take(targets).sum(-1)

    def _odds(self, atoms: Tensor, risks: Tensor) -> Tensor:
        return ((atoms - self.starts.take(risks)).double().add(0.5) / self.counts.take(risks)).logit()

    def _atom(self, odds: Tensor, risks: Tensor) -> Tensor:
        return _atom(odds, self.starts.take(risks), self.counts.take(risks))

    def _risk_among(self, allowed: Tensor) -> Tensor:
        return (self._uniform(*allowed.shape) + allowed).argmax(1, keepdim=True)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.device)

    def _indices(self, atoms: np.ndarray) -> Tensor:
        return self._tensor(atoms.astype(np.int64))

    def _integers(self, limit: int, size: int) -> Tensor:
        return self._tensor(self.rng.integers(limit, size=size))

    def _uniform(self, *shape: int) -> Tensor:
        return self._tensor(self.rng.random(shape))


def _atom(odds: Tensor, starts: Tensor, counts: Tensor) -> Tensor:
    return starts + (odds.clamp(-20, 20).sigmoid() * counts).long()
