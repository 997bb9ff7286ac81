"""The law of one risk, known through its quantile function."""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from rrisk.core.checks import Array, number
from rrisk.core.errors import InputError
from rrisk.distributions.quantile_integrals import integral_from_zero
from rrisk.distributions.sample import Sample

__all__ = ["GPD", "Empirical", "Lognormal", "Marginal", "Scipy"]


class Marginal:
    """A law on the line. A new one defines `quantile`, `mean` and `std`; the last two may be infinite."""

    mean: float
    std: float
    known_from: float = 0.0  # The level below which the quantiles are unknown.

    def quantile(self, level: Any) -> Array:
        raise NotImplementedError

    def top_quantile(self, mass: Any) -> Array:
        """The quantile at level 1 - mass, without losing a small mass to rounding."""
        return self.quantile(1 - np.asarray(mass))

    def integral(self, start: Any, stop: Any) -> Array:
        """The integral of the quantile function between levels; it may be infinite at the ends."""
        start, stop = np.broadcast_arrays(np.asarray(start, dtype=float), np.asarray(stop, dtype=float))
        below = integral_from_zero(self.quantile, np.minimum(start, 0.5), np.minimum(stop, 0.5))
        above = integral_from_zero(self.top_quantile, np.minimum(1 - stop, 0.5), np.minimum(1 - start, 0.5))
        if not math.isfinite(self.mean):
            below = np.where((start == 0) & (stop > 0) & np.isinf(self.quantile(0.0)), -np.inf, below)
            above = np.where((stop == 1) & (start < 1) & np.isinf(self.quantile(1.0)), np.inf, above)
        return below + above


class Scipy(Marginal):
    """Any `scipy.stats` law: a frozen one, or its name and parameters, as in `Scipy("gamma", a=2, scale=3)`."""

    def __init__(self, law: Any, **parameters: Any) -> None:
        if isinstance(law, str):
            family = getattr(stats, law, None)
            if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
                raise InputError(f"scipy.stats has no law named {law!r}. Use a name such as norm, gamma or pareto.")
            try:
                law = family(**parameters)
            except TypeError:
                raise InputError(f"scipy.stats.{law} takes: {family.shapes or 'no shape'}, loc, scale.") from None
        self.law = law
        modern = hasattr(law, "icdf")
        self._ppf, self._isf = (law.icdf, law.iccdf) if modern else (law.ppf, law.isf)
        try:
            median = np.asarray(self._ppf(0.5), dtype=float)
        except TypeError:
            raise InputError("Give the scipy.stats law its parameters, as in scipy.stats.gamma(2).") from None
        if median.ndim or np.isnan(median):
            raise InputError("The scipy.stats law has invalid parameters. Give one valid number for each.")
        self._discrete = hasattr(law, "pmf") and bool(law.pmf(median) > 0)
        self.mean = float(law.mean())
        self.std = float(law.standard_deviation() if modern else law.std())

    def quantile(self, level: Any) -> Array:
        # SciPy puts a discrete law's quantile at level 0 one step below its support.
        return np.maximum(np.asarray(self._ppf(level), dtype=float), self.law.support()[0])

    def top_quantile(self, mass: Any) -> Array:
        return np.maximum(np.asarray(self._isf(mass), dtype=float), self.law.support()[0])

    def integral(self, start: Any, stop: Any) -> Array:
        if not self._discrete:
            return super().integral(start, stop)
        low, high = float(self.quantile(1e-15)), float(self.top_quantile(1e-15))
        if not high - low <= 1e7:
            raise InputError("This discrete law has too many atoms to sum. Give a sample of it, or a continuous law.")
        atoms = getattr(getattr(self.law, "dist", self.law), "xk", None)
        atoms = np.arange(low, high + 1) if atoms is None else atoms - atoms[0] + self.law.support()[0]
        return Empirical(atoms, self.law.pmf(atoms)).integral(start, stop)


class Lognormal(Scipy):
    """The lognormal law with this mean and standard deviation (not those of its logarithm)."""

    def __init__(self, mean: float, std: float) -> None:
        mean, std = number("A lognormal's mean", mean, above=0), number("A lognormal's std", std, above=0)
        self._sigma = math.sqrt(math.log1p((std / mean) ** 2))
        super().__init__(stats.lognorm(self._sigma, scale=mean * math.exp(-(self._sigma**2) / 2)))

    def integral(self, start: Any, stop: Any) -> Array:
        above_start, above_stop = (special.ndtr(self._sigma - special.ndtri(level)) for level in (start, stop))
        return self.mean * (above_start - above_stop)


class GPD(Scipy):
    """The generalised Pareto law, with survival (1 + shape (x - location) / scale)^(-1 / shape)."""

    def __init__(self, shape: float, scale: float = 1.0, location: float = 0.0) -> None:
        self._shape, self._scale = number("A GPD's shape", shape), number("A GPD's scale", scale, above=0)
        self._location = number("A GPD's location", location)
        super().__init__(stats.genpareto(self._shape, loc=self._location, scale=self._scale))

    def integral(self, start: Any, stop: Any) -> Array:
        if abs(self._shape) < 1e-3:  # The closed form cancels here.
            return super().integral(start, stop)
        outer, inner = 1 - np.asarray(start, dtype=float), 1 - np.asarray(stop, dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            power = -(outer ** (1 - self._shape)) * special.boxcox(inner / outer, 1 - self._shape)
        ratio = self._scale / self._shape
        return np.where(outer > inner, (self._location - ratio) * (outer - inner) + ratio * power, 0.0)


class Empirical(Marginal):
    """The law of a sample. With `tail=0.01` the values are only the largest 1% of it, and the rest is unknown."""

    def __init__(self, values: Any, weights: Any = None, tail: float = 1.0) -> None:
        sample = Sample(values, weights)
        if sample.dimension != 1:
            raise InputError(f"An empirical marginal takes one column, not {', '.join(sample.names)}. Choose one.")
        tail = number("tail", tail, above=0, at_most=1)
        kept = np.flatnonzero(sample.weights)
        order = kept[np.argsort(sample.values[kept, 0], kind="stable")]
        self.values, masses = sample.values[order, 0], sample.weights[order]
        self.known_from = 1 - tail
        # Summed from the top, where the figures that matter are.
        self._levels = 1 - tail * np.append(np.cumsum(masses[::-1])[::-1], 0.0)
        self._levels[0] = self.known_from
        self._above = tail * np.append(np.cumsum((masses * self.values)[::-1])[::-1], 0.0)
        self.mean = float(masses @ self.values) if tail == 1 else math.nan
        self.std = math.sqrt(masses @ (self.values - self.mean) ** 2)

    def quantile(self, level: Any) -> Array:
        # The slack keeps a level that sits on a step, such as 0.95 of 100 values, from rounding over it.
        index = np.searchsorted(self._levels[1:], np.asarray(level) - 1e-13)
        return self.values[np.minimum(index, len(self.values) - 1)]

    def integral(self, start: Any, stop: Any) -> Array:
        return np.interp(start, self._levels, self._above) - np.interp(stop, self._levels, self._above)


def as_marginal(law: Any) -> Marginal:
    """A marginal from a Marginal, a `scipy.stats` law, or a sample of one risk."""
    if isinstance(law, Marginal):
        return law
    if isinstance(law, Sample):
        return Empirical(law.values, law.weights)
    return Scipy(law) if hasattr(law, "ppf") or hasattr(law, "icdf") else Empirical(law)
