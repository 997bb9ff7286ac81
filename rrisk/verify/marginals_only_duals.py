"""Bounds on a sum that hold under any dependence."""

import math
from functools import reduce

import numpy as np

from rrisk.verify.audit import Audit
from rrisk.verify.quantiles import Atoms, Law
from rrisk.verify.run import Array, Record


def most_on_event(audit: Audit, laws: list[Law], sign: int, mass: float, proof: Record) -> tuple[float, float]:
    """A figure that the sum cannot pass throughout an event of this mass, and the rounding in it."""
    if proof["kind"] == "atoms":
        return _largest_sum(audit, _discrete(laws), sign, mass, proof), 0.0
    # Take away the top β_i of each risk. The rest of the event has at least the window's mass, and on it each risk's
    # mean is at most that over its next window (Blanchet, Lam, Liu and Wang, 2020).
    depths = np.array(proof["depths"], dtype=float)[:, None]
    window = proof["window"]
    room = (depths >= 0).all() and window >= 0 and depths.sum() < mass and depths.sum() + window <= mass * (1 + 1e-14)
    audit.require(room, "the dual's depths and window fit into the event")
    if window == 0:
        return sum(law.at(depth)[0] for law, depth in zip(laws, depths, strict=True)), 0.0
    means = np.array([law.mean(depth, depth + window)[0] for law, depth in zip(laws, depths, strict=True)])
    sizes = [np.abs(law.at(np.array([0.1, 0.9]))).max() for law in laws]
    return float(means.sum()), 2e-14 * float(np.abs(means).sum() + sum(sizes)) / window


def _largest_sum(audit: Audit, laws: list[Atoms], sign: int, mass: float, proof: Record) -> float:
    """If no event reaches `beyond`, the bound is the next sum of atoms. The best event uses only the top ones."""
    values = [law.values[:size] for law, size in zip(laws, proof["sizes"], strict=True)]
    deep = [
        len(own) == len(law.values) or law.depths[len(own)] > mass * (1 + 1e-10)
        for own, law in zip(values, laws, strict=True)
    ]
    audit.require(deep, "the dual has every atom within the event's depth")
    last = int(np.argmax(proof["sizes"]))
    partial = _all_sums(values[:last] + values[last + 1 :])
    reaching = np.searchsorted(-values[last], partial - proof["beyond"], side="right")
    reason = proof["reason"]
    text = f"no event of that mass has sums of {sign * proof['beyond']:.10g} and beyond"
    if reason is None:
        audit.require(not reaching.any(), text)
    elif reason["kind"] == "convolution":
        audit.require(most_on_event(audit, list(laws), sign, mass, reason)[0] < proof["beyond"], text)
    else:
        # If multipliers u >= 0 add up to `cover` on every sum that reaches, such sums have a mass of E Σ u / cover.
        multipliers = np.split(reason["multipliers"], np.cumsum(proof["sizes"])[:-1])
        cheapest = np.append(math.inf, np.minimum.accumulate(multipliers[last]))
        cover = (_all_sums(multipliers[:last] + multipliers[last + 1 :]) + cheapest[reaching]).min()
        most = sum(own @ law.masses[: len(own)] for own, law in zip(multipliers, laws, strict=True)) / cover
        audit.require((reason["multipliers"] >= 0).all() and most < mass * (1 + sign * 1e-12) + sign * 1e-13, text)
    return float((partial + np.append(values[last], -math.inf)[reaching]).max())


def least_shortfall(audit: Audit, laws: list[Law], mass: float, proof: Record) -> float:
    """A figure below which no sum's ES lies."""
    if proof["kind"] == "potentials":
        return _least_by_potentials(_discrete(laws), mass, proof)
    # Some event of mass m holds the top β_i of each risk. There the risk has those values, and at least its lowest
    # m - β_i. ES is at least the sum's mean on any event that has the tail's mass or more.
    event = proof["event"]
    depths = np.array(proof["depths"], dtype=float)
    room = (depths >= 0).all() and depths.sum() <= event * (1 + 1e-12) and mass * (1 - 1e-12) <= event <= 1
    audit.require(room, "the dual's event has at least the tail's mass, and room for its depths")
    total = 0.0
    for law, depth in zip(laws, depths, strict=True):
        starts = np.array([0, 1 - max(event - depth, 0)])
        stops = np.array([depth, 1])
        total += np.where(stops > starts, law.mean(starts, stops) * (stops - starts), 0).sum()
    return total / event


def _least_by_potentials(laws: list[Atoms], mass: float, proof: Record) -> float:
    """ES is the least τ + E (sum - τ)⁺ / mass, and some sum of atoms is the best τ.

    Potentials bound that mean at one τ. It is no less at a smaller τ, and falls with a slope of at most 1.
    """
    sums = _all_sums([law.values for law in laws])
    masses = np.concatenate([law.masses for law in laws])
    excesses = np.zeros(len(sums))
    for threshold, potentials in zip(proof["thresholds"], proof["potentials"], strict=True):
        charged = _all_sums(np.split(potentials, np.cumsum([len(law.values) for law in laws])[:-1]))
        least = potentials @ masses + (np.maximum(sums - threshold, 0) - charged).min()
        excesses = np.maximum(excesses, least - np.maximum(sums - threshold, 0))
    return float((sums + excesses / mass).min())


def _all_sums(columns: list[Array]) -> Array:
    return reduce(np.add.outer, columns, np.zeros(1)).ravel()


def _discrete(laws: list[Law]) -> list[Atoms]:
    atoms = [law for law in laws if isinstance(law, Atoms)]
    if len(atoms) < len(laws):
        raise ValueError("this kind of proof is for discrete risks")
    return atoms
