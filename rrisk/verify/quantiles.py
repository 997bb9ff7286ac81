"""One risk's law seen from the top, through its quantiles. The depth of a value is the mass above it."""

import math
from typing import Any

import numpy as np
from scipy import integrate, stats

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, CannotRecheck
from rrisk.verify.laws import spread
from rrisk.verify.run import Array, Record, Run


class DiscreteRisk:
    """`sign` x a discrete risk. With `tail` below 1, the atoms are only that much of the top of the law."""

    def __init__(self, sign: int, values: Array, weights: Array, tail: float = 1.0) -> None:
        kept = ~np.isnan(values) & (weights > 0)
        negated, labels = np.unique(-sign * values[kept], return_inverse=True)
        self.sign = sign
        self.values = -negated
        self.masses = tail * np.bincount(labels, weights[kept].astype(float)) / weights[kept].sum()
        self.depths = np.cumsum(np.append(0, self.masses), dtype=np.longdouble).astype(float)
        self.middle = self.values[(len(self.values) - 1) // 2]
        self.spread = spread(self.values)

    def at(self, depths: Array) -> Array:
        """On a step, this is the lower quantile of the risk itself."""
        return self.values[np.searchsorted(self.depths[1:-1], depths + self.sign * 1e-13)]

    def mean(self, starts: Array, stops: Array) -> Array:
        """Summed outwards from the middle atom, so that a huge one blurs only the means that it is part of."""
        above, under = np.split(self.masses * (self.values - self.middle), [len(self.values) // 2])
        totals = np.concatenate([-np.cumsum(above[::-1])[::-1], [0], np.cumsum(under)])
        sums = np.interp(stops, self.depths, totals) - np.interp(starts, self.depths, totals)
        return self.middle + sums / (stops - starts)


class ContinuousRisk:
    """`sign` x a risk with a law of `scipy.stats`."""

    def __init__(self, sign: int, law: Any) -> None:
        self.from_top = law.isf if sign > 0 else lambda depths: -law.ppf(depths)
        self.from_bottom = law.ppf if sign > 0 else lambda heights: -law.isf(heights)
        self.middle = sign * law.median()
        self.spread = law.ppf(0.75) - law.ppf(0.25)

    def at(self, depths: Array) -> Array:
        return self.from_top(depths)

    def mean(self, starts: Array, stops: Array) -> Array:
        """Each half of the law is integrated from its own end, where the quantiles may be infinite."""
        upper = _integral(lambda depths: self.from_top(depths) - self.middle, starts, stops)
        lower = _integral(lambda heights: self.from_bottom(heights) - self.middle, 1 - stops, 1 - starts)
        return self.middle + (upper + lower) / (stops - starts)


RiskLaw = DiscreteRisk | ContinuousRisk


def _integral(function: Any, starts: Array, stops: Array) -> Array:
    """Up to 0.5, by Gauss's rule on intervals that are narrow beside their distance from 0, and else by tanh-sinh."""
    starts, stops = np.clip([starts, stops], 0, 0.5)
    found = np.zeros(starts.shape)
    widths = stops - starts
    narrow = (widths > 0) & (widths < 0.02 * starts)
    for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
        found[narrow] += weight / 2 * widths[narrow] * function(starts[narrow] + (node + 1) / 2 * widths[narrow])
    if (wide := (widths > 0) & ~narrow).any():
        found[wide] = integrate.tanhsinh(function, starts[wide], stops[wide], rtol=1e-11, minlevel=3).integral
    return found


def marginals(run: Run, sign: int) -> list[RiskLaw]:
    """The columns of `data.file`, then the `marginals`, each as often as `problem.copies` says."""
    laws = _of_model(run, sign) if run.group("reference") else []
    if run.settings["data.file"] is not None:
        table = inputs.scenarios(run, run.group("data"), ragged=True)
        laws += [DiscreteRisk(sign, column, table.weights, run.settings["problem.tail"]) for column in table.values.T]
    for key in run.group("marginals"):
        if key.endswith("._target_"):
            raise CannotRecheck(f"the marginal {key.rpartition('.')[0]!r} is the user's own code")
        if key.endswith(".kind"):
            laws.append(marginal(run, sign, run.group(f"marginals.{key.removesuffix('.kind')}")))
    return [law for law in laws for _ in range(run.settings["problem.copies"])]


def _of_model(run: Run, sign: int) -> list[RiskLaw]:
    """The marginals of a `reference`."""
    if (table := inputs.given_scenarios(run)) is not None:
        return [DiscreteRisk(sign, column, table.weights) for column in table.values.T]
    keys = run.group("reference")
    size = len(run.result["details"]["risks"]) // run.settings["problem.copies"]
    run.audit.say(GIVEN, f"SciPy's quantiles of the marginals of the reference {keys}")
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

    def law(centre: float, deviation: float) -> RiskLaw:
        if deviation == 0:
            return DiscreteRisk(sign, np.array([centre], dtype=float), np.ones(1))
        if keys["kind"] == "lognormal":
            return ContinuousRisk(sign, stats.lognorm(deviation, scale=centre * math.exp(-(deviation**2) / 2)))
        return ContinuousRisk(sign, stats.norm(centre, deviation))

    return list(map(law, np.broadcast_to(centres, size), np.broadcast_to(spreads, size)))


def marginal(run: Run, sign: int, keys: Record) -> RiskLaw:
    keys = {key: value for key, value in keys.items() if value is not None}
    kind = keys.pop("kind")
    if kind == "empirical" and "file" in keys:
        table = inputs.scenarios(run, {**keys, "columns": keys.get("column", keys.get("columns"))}, ragged=True)
        return DiscreteRisk(sign, table.values[:, 0], table.weights, keys.get("tail", 1.0))
    if kind == "empirical":
        values = np.array(keys["values"], dtype=float).ravel()
        return DiscreteRisk(sign, values, np.array(keys.get("weights", np.ones(len(values)))), keys.get("tail", 1.0))
    run.audit.say(GIVEN, f"SciPy's quantiles of the marginal {kind} with {keys}")
    if kind == "lognormal":
        variance = math.log1p((keys["std"] / keys["mean"]) ** 2)
        return ContinuousRisk(sign, stats.lognorm(variance**0.5, scale=keys["mean"] * math.exp(-variance / 2)))
    if kind == "gpd":
        return ContinuousRisk(sign, stats.genpareto(keys["shape"], keys.get("location", 0), keys.get("scale", 1)))
    family = getattr(stats, keys.pop("law") if kind == "scipy" else kind)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{kind} is not a law")
    law = family(**keys)
    if isinstance(family, stats.rv_continuous):
        return ContinuousRisk(sign, law)
    low, high = law.support()
    if high - low > 1000:
        low = max(low, law.ppf(1e-15))
        high = law.isf(1e-15)
    if not high - low <= 1e7:
        raise CannotRecheck(f"the marginal {kind} has too many atoms")
    return DiscreteRisk(sign, np.arange(low, high + 1, dtype=float), law.pmf(np.arange(low, high + 1)))
