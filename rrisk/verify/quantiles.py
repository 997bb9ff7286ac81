"""One risk's law seen from the top, through its quantiles. The depth of a value is the mass above it."""

import math
from typing import Any

import numpy as np
from scipy import integrate, stats

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck
from rrisk.verify.run import Array, Record, Run


class Atoms:
    """`sign` x a discrete risk. With `tail` below 1, the atoms are only that much of the top of the law."""

    def __init__(self, sign: int, values: Array, weights: Array, tail: float = 1.0) -> None:
        kept = ~np.isnan(values) & (weights > 0)
        negated, labels = np.unique(-sign * values[kept], return_inverse=True)
        self.sign = sign
        self.values = -negated
        self.masses = tail * np.bincount(labels, weights[kept].astype(float)) / weights[kept].sum()
        self.depths = np.cumsum(np.append(0, self.masses), dtype=np.longdouble).astype(float)

    def at(self, depths: Array) -> Array:
        """On a step, this is the lower quantile of the risk itself."""
        return self.values[np.searchsorted(self.depths[1:-1], depths + self.sign * 1e-13)]

    def mean(self, starts: Array, stops: Array) -> Array:
        totals = np.cumsum(np.append(0, self.masses * self.values))
        return (np.interp(stops, self.depths, totals) - np.interp(starts, self.depths, totals)) / (stops - starts)


class Continuous:
    """`sign` x a risk with a law of `scipy.stats`."""

    def __init__(self, sign: int, law: Any) -> None:
        self.from_top = law.isf if sign > 0 else lambda depths: -law.ppf(depths)
        self.from_bottom = law.ppf if sign > 0 else lambda heights: -law.isf(heights)

    def at(self, depths: Array) -> Array:
        return self.from_top(depths)

    def mean(self, starts: Array, stops: Array) -> Array:
        """Each half of the law is integrated from its own end, where the quantiles may be infinite."""
        upper = _integral(self.from_top, np.minimum(starts, 0.5), np.minimum(stops, 0.5))
        lower = _integral(self.from_bottom, np.clip(1 - stops, 0, 0.5), np.clip(1 - starts, 0, 0.5))
        return (upper + lower) / (stops - starts)


Law = Atoms | Continuous


def _integral(function: Any, starts: Array, stops: Array) -> Array:
    """Gauss's rule on intervals that are narrow beside their distance from 0, and the tanh-sinh rule on the rest."""
    found = np.zeros(starts.shape)
    widths = stops - starts
    narrow = (widths > 0) & (widths < 0.02 * starts)
    for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
        found[narrow] += weight / 2 * widths[narrow] * function(starts[narrow] + (node + 1) / 2 * widths[narrow])
    if (wide := (widths > 0) & ~narrow).any():
        found[wide] = integrate.tanhsinh(function, starts[wide], stops[wide], rtol=1e-11, minlevel=3).integral
    return found


def marginals(run: Run, audit: Audit, sign: int) -> list[Law]:
    """The columns of `data.file`, then the `marginals`, each as often as `problem.copies` says."""
    laws = _of_model(run, audit, sign) if run.group("reference") else []
    if run.settings["data.file"] is not None:
        table = inputs.scenarios(run, audit, run.group("data"), ragged=True)
        laws += [Atoms(sign, column, table.weights, run.settings["problem.tail"]) for column in table.values.T]
    for key in run.group("marginals"):
        if key.endswith("._target_"):
            raise CannotRecheck(f"the marginal {key.rpartition('.')[0]!r} is the user's own code")
        if key.endswith(".kind"):
            laws.append(marginal(run, audit, sign, run.group(f"marginals.{key.removesuffix('.kind')}")))
    return [law for law in laws for _ in range(run.settings["problem.copies"])]


def _of_model(run: Run, audit: Audit, sign: int) -> list[Law]:
    """The marginals of a `reference`."""
    if (table := inputs.given_scenarios(run, audit)) is not None:
        return [Atoms(sign, column, table.weights) for column in table.values.T]
    keys = run.group("reference")
    size = len(run.result["details"]["risks"]) // run.settings["problem.copies"]
    audit.say(GIVEN, f"SciPy's quantiles of the marginals of the reference {keys}")
    if keys.get("kind") == "normal":
        centres = keys["mean"]
        spreads = keys["std"] if keys["covariance"] is None else np.sqrt(np.diag(keys["covariance"]))
    elif keys.get("kind") == "lognormal":
        centres = keys["spot"]
        spreads = np.array(keys["volatility"]) * math.sqrt(keys["maturity"])
    elif keys.get("kind") == "brownian":
        centres = keys["start"]
        spreads = keys["volatility"] * np.sqrt(keys["maturity"] * np.arange(1, size + 1) / keys["steps"])
    else:
        raise CannotRecheck("the reference is the user's own code")

    def law(centre: float, spread: float) -> Law:
        if spread == 0:
            return Atoms(sign, np.array([centre], dtype=float), np.ones(1))
        if keys["kind"] == "lognormal":
            return Continuous(sign, stats.lognorm(spread, scale=centre * math.exp(-(spread**2) / 2)))
        return Continuous(sign, stats.norm(centre, spread))

    return list(map(law, np.broadcast_to(centres, size), np.broadcast_to(spreads, size)))


def marginal(run: Run, audit: Audit, sign: int, keys: Record) -> Law:
    keys = {key: value for key, value in keys.items() if value is not None}
    kind = keys.pop("kind")
    if kind == "empirical" and "file" in keys:
        table = inputs.scenarios(run, audit, {**keys, "columns": keys.get("column", keys.get("columns"))}, ragged=True)
        return Atoms(sign, table.values[:, 0], table.weights, keys.get("tail", 1.0))
    if kind == "empirical":
        values = np.array(keys["values"], dtype=float).ravel()
        return Atoms(sign, values, np.array(keys.get("weights", np.ones(len(values)))), keys.get("tail", 1.0))
    audit.say(GIVEN, f"SciPy's quantiles of the marginal {kind} with {keys}")
    if kind == "lognormal":
        variance = math.log1p((keys["std"] / keys["mean"]) ** 2)
        return Continuous(sign, stats.lognorm(variance**0.5, scale=keys["mean"] * math.exp(-variance / 2)))
    if kind == "gpd":
        return Continuous(sign, stats.genpareto(keys["shape"], keys.get("location", 0), keys.get("scale", 1)))
    family = getattr(stats, keys.pop("law") if kind == "scipy" else kind)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{kind} is not a law")
    law = family(**keys)
    if isinstance(family, stats.rv_continuous):
        return Continuous(sign, law)
    low, high = law.support()
    if high - low > 1000:
        low = max(low, law.ppf(1e-15))
        high = law.isf(1e-15)
    if not high - low <= 1e7:
        raise CannotRecheck(f"the marginal {kind} has too many atoms")
    return Atoms(sign, np.arange(low, high + 1, dtype=float), law.pmf(np.arange(low, high + 1)))
