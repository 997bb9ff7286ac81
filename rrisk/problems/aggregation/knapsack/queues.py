"""Dealing one risk's atoms to pieces of scenarios. Masses are whole numbers of UNIT, so nothing is lost to rounding."""

import heapq
from dataclasses import dataclass

import numpy as np

from rrisk.core.compiled import compiled

UNIT = 2.0**-60
Pieces = tuple[np.ndarray, np.ndarray, np.ndarray]  # Each piece's row, mass and atom.


@dataclass(frozen=True, eq=False)
class Rows:
    """Pieces of scenarios: each one's source scenario, its mass, its atoms, and the sum that it aims at."""

    sources: np.ndarray
    masses: np.ndarray
    atoms: np.ndarray
    aims: np.ndarray

    def cut(self, parents: np.ndarray, masses: np.ndarray) -> "Rows":
        """Pieces of these rows, without the empty ones."""
        parents = parents[masses > 0]
        return Rows(self.sources[parents], masses[masses > 0], self.atoms[parents], self.aims[parents])

    def dealt(self, parents: np.ndarray, masses: np.ndarray, risk: int, atoms: np.ndarray) -> "Rows":
        """Pieces of these rows, with new atoms of one risk."""
        rows = self.cut(parents, masses)
        rows.atoms[:, risk] = atoms[masses > 0]
        return rows


def matched(demand: np.ndarray, supply: np.ndarray) -> Pieces:
    """Two queues of equal mass, side by side: each piece's place in the first, its mass, and that in the second."""
    asked = np.cumsum(demand)
    givers = np.flatnonzero(supply)
    offered = np.cumsum(supply[givers])
    cuts = np.sort(np.append(asked, offered), kind="stable")
    cuts = cuts[np.diff(cuts, prepend=0) > 0]
    return np.searchsorted(asked, cuts), np.diff(cuts, prepend=0), givers[np.searchsorted(offered, cuts)]


def totals(atoms: np.ndarray, masses: np.ndarray, size: int) -> np.ndarray:
    """The mass at each of `size` atoms."""
    found = np.zeros(size, dtype=np.int64)
    np.add.at(found, atoms, masses)
    return found


def tail(masses: np.ndarray) -> np.ndarray:
    """The mass at or above each atom."""
    return np.cumsum(masses[::-1])[::-1]


def cheapest(needs: np.ndarray, own: np.ndarray, masses: np.ndarray, capacity: np.ndarray) -> Pieces:
    """Atoms for rows with these rising needs, with the least rises above their own atoms, and then the least falls.

    Where the atoms run out, the neediest rows get the highest.
    """
    room = tail(capacity)
    rows = np.arange(len(needs))
    if (np.cumsum(masses[::-1])[::-1] > room[needs]).any():
        takers, masses, given = matched(masses, -np.diff(np.minimum(room, masses.sum()), append=0))
        rows, masses, needs = _joined(takers, masses, np.minimum(needs[takers], given))
    # With every atom on offer, no row rises more than it must. But rows fall for nothing, so deal again.
    takers, masses, given = _scheduled(needs, np.maximum(needs, own[rows]), masses, capacity)
    order = np.argsort(takers, kind="stable")
    takers, masses, wishes = _joined(takers[order], masses[order], np.maximum(given, own[rows[takers]])[order])
    free = room - tail(totals(wishes, masses, len(capacity)))
    supply = -np.diff(room - np.maximum.accumulate(free[::-1])[::-1].clip(0, free[0]), append=0)
    final, masses, given = _scheduled(needs[takers], wishes, masses, supply)
    return rows[takers[final]], masses, given


def _joined(rows: np.ndarray, masses: np.ndarray, atoms: np.ndarray) -> Pieces:
    """With neighbouring pieces of one row and one atom as one."""
    firsts = np.flatnonzero((np.diff(rows, prepend=-1) != 0) | (np.diff(atoms, prepend=-1) != 0))
    return rows[firsts], np.add.reduceat(masses, firsts), atoms[firsts]


def _scheduled(needs: np.ndarray, wishes: np.ndarray, masses: np.ndarray, supply: np.ndarray) -> Pieces:
    """The rule "earliest deadline first": a row's need, in rising order, is its release, and its wish its deadline."""
    queue = np.argsort(wishes, kind="stable")
    arrivals = np.empty_like(queue)
    arrivals[queue] = np.arange(len(queue))
    pieces = np.empty((3, len(queue) + len(supply)), dtype=np.int64)
    count = _earliest_first(arrivals, needs[queue].astype(np.int64), masses[queue], supply, pieces)
    return queue[pieces[0, :count]], pieces[1, :count], pieces[2, :count]


@compiled
def _earliest_first(
    arrivals: np.ndarray, needs: np.ndarray, masses: np.ndarray, supply: np.ndarray, pieces: np.ndarray
) -> int:
    """Give each atom of the supply, from the lowest up, to the first row that needs no higher one.

    `arrivals` are the rows by rising need. The columns of `pieces` get each piece's row, mass and atom, and their
    number is returned. `masses` is used up.
    """
    waiting = [np.int64(0) for _ in range(0)]
    arrived = 0
    count = 0
    for atom in range(len(supply)):
        while arrived < len(arrivals) and needs[arrivals[arrived]] <= atom:
            heapq.heappush(waiting, arrivals[arrived])
            arrived += 1
        left = supply[atom]
        while left > 0 and len(waiting) > 0:
            row = waiting[0]
            piece = min(left, masses[row])
            pieces[0, count] = row
            pieces[1, count] = piece
            pieces[2, count] = atom
            count += 1
            left -= piece
            masses[row] -= piece
            if masses[row] == 0:
                heapq.heappop(waiting)
    return count
