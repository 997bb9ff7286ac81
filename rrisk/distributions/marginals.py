"""The law of one risk, known through its quantile function q.

Every figure of a marginal is a quantile or an integral of q between two levels: ES at the level α is the integral from
α to 1, over 1 - α. Laws without a closed form are integrated by adaptive Clenshaw-Curtis rules on panels in log level,
to about 1e-10. That allows for jumps, and for a power singularity at either end.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from scipy import special

from rrisk.core.checks import Array, number
from rrisk.core.errors import InputError
from rrisk.core.user_code import describes, is_builtin, overrides
from rrisk.distributions.sample import Sample

__all__ = ["GPD", "Empirical", "Lognormal", "Marginal", "Scipy"]

Quantiles = Callable[[Array], Array]

_SPACING = 2.0**-53  # Of the levels just below 1.


class Marginal:
    """A law on the line. A new one defines `quantile`, and may state its `mean` and `std`, which may be infinite.

    A subclass that replaces `quantile` does not inherit its parent's moments and closed forms: problems work them out
    from the new quantiles. `notes` and `warnings` are passed on to the result.
    """

    mean: float
    std: float
    known_from: float = 0.0  # The level below which the quantiles are unknown.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def quantile(self, level: Any) -> Array:
        """The lower quantiles at an array of levels in [0, 1]."""
        raise NotImplementedError

    def top_quantile(self, mass: Any) -> Array:
        """The quantile at level 1 - mass, without losing a small mass to rounding."""
        return self.quantile(1 - np.asarray(mass))

    def integral(self, start: Any, stop: Any) -> Array:
        """The integral of the quantile function between levels; it may be infinite at the ends."""
        start, stop = np.broadcast_arrays(np.asarray(start, dtype=float), np.asarray(stop, dtype=float))
        below = _lower_integral(self.quantile, np.minimum(start, 0.5), np.minimum(stop, 0.5))
        above = _lower_integral(self.top_quantile, np.minimum(1 - stop, 0.5), np.minimum(1 - start, 0.5))
        if not math.isfinite(self.mean):
            below = np.where((start == 0) & (stop > 0) & np.isinf(self.quantile(0.0)), -np.inf, below)
            above = np.where((stop == 1) & (start < 1) & np.isinf(self.quantile(1.0)), np.inf, above)
        return below + above


class Scipy(Marginal):
    """Any `scipy.stats` law: a frozen one, or its name and parameters, as in `Scipy("gamma", a=2, scale=3)`."""

    def __init__(self, law: Any, **parameters: Any) -> None:
        if isinstance(law, str):
            family = getattr(scipy.stats, law, None)
            if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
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
        super().__init__(scipy.stats.lognorm(self._sigma, scale=mean * math.exp(-(self._sigma**2) / 2)))

    def integral(self, start: Any, stop: Any) -> Array:
        above_start, above_stop = (special.ndtr(self._sigma - special.ndtri(level)) for level in (start, stop))
        return self.mean * (above_start - above_stop)


class GPD(Scipy):
    """The generalised Pareto law, with survival (1 + shape (x - location) / scale)^(-1 / shape)."""

    def __init__(self, shape: float, scale: float = 1.0, location: float = 0.0) -> None:
        self._shape, self._scale = number("A GPD's shape", shape), number("A GPD's scale", scale, above=0)
        self._location = number("A GPD's location", location)
        super().__init__(scipy.stats.genpareto(self._shape, loc=self._location, scale=self._scale))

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
        sample = values if isinstance(values, Sample) and weights is None else Sample(values, weights)
        self.notes = sample.notes
        self.warnings = sample.warnings
        self.drawn = sample.origin.drawn  # By rrisk, from a model: the values are then not the user's data.
        if sample.dimension != 1:
            raise InputError(f"An empirical marginal takes one column, not {', '.join(sample.names)}. Choose one.")
        tail = number("tail", tail, above=0, at_most=1)
        kept = np.flatnonzero(sample.weights)
        order = kept[np.argsort(sample.values[kept, 0], kind="stable")]
        self.values, masses = sample.values[order, 0], sample.weights[order]
        self.weights = masses
        self.rows = order  # Where each value stood in the sample.
        self.known_from = 1 - tail
        # Summed from the top, where the figures that matter are.
        self._levels = (1 - tail * np.append(np.cumsum(masses[::-1], dtype=np.longdouble)[::-1], 0.0)).astype(float)
        self._levels[0] = self.known_from
        # Summed outwards from the value nearest zero, so that neither a huge value nor an offset swamps the digits.
        self.centre = float(self.values[np.abs(self.values).argmin()])
        parts = tail * masses * (self.values - self.centre)
        self._integrals = np.append(0.0, np.cumsum(parts.clip(min=0)))
        self._integrals[:-1] -= np.cumsum(parts.clip(max=0)[::-1])[::-1]
        self.mean = float(masses @ self.values) if tail == 1 else math.nan
        self.std = math.sqrt(masses @ (self.values - self.mean) ** 2)

    def quantile(self, level: Any) -> Array:
        # The slack keeps a level that sits on a step, such as 0.95 of 100 values, from rounding over it.
        index = np.searchsorted(self._levels[1:], np.asarray(level) - 1e-13)
        return self.values[np.minimum(index, len(self.values) - 1)]

    def integral(self, start: Any, stop: Any) -> Array:
        known = np.clip(stop, self.known_from, 1) - np.clip(start, self.known_from, 1)
        return self._integral_to(stop) - self._integral_to(start) + self.centre * known

    def _integral_to(self, level: Any) -> Array:
        """A level within rounding of a step is on it, or a sliver of the next value would count."""
        step = self._levels[np.searchsorted(self._levels[:-1], np.asarray(level) - 4 * _SPACING)]
        level = np.where((np.abs(step - level) <= 4 * _SPACING) & (np.asarray(level) < 1), step, level)
        return np.where(level > 0, np.interp(level, self._levels, self._integrals), self._integrals[0])


class OwnMarginal(Marginal):
    """A user's marginal, with only the moments and closed forms that agree with its quantile function."""

    def __init__(self, given: Marginal) -> None:
        self.given = given
        self.known_from = given.known_from
        self.notes = given.notes
        self.warnings = given.warnings
        self._usable: set[str] = set()
        levels = self.known_from + (1 - self.known_from) * np.linspace(0, 1, 1026)[1:-1]
        quantiles = self.quantile(levels)
        self._require_quantile_function(levels, quantiles)
        self._size = float(np.abs(quantiles).mean())
        self._adopt("top_quantile", 1 - levels)
        self._set_moments(float(quantiles[len(levels) // 2]))
        self._adopt("integral", levels[[0, 300, 900]], levels[[300, 900, -1]])

    def quantile(self, level: Any) -> Array:
        levels = np.asarray(level, dtype=float)
        return np.asarray(self.given.quantile(levels.ravel()), dtype=float).reshape(levels.shape)

    def top_quantile(self, mass: Any) -> Array:
        if "top_quantile" in self._usable:
            return self.given.top_quantile(mass)
        # Levels near 1 are 1e-16 apart. Interpolating between them keeps the far tail free of steps.
        masses = np.asarray(mass, dtype=float)
        inner = np.maximum(np.floor(masses / _SPACING), 1) * _SPACING
        outer = np.minimum(inner + _SPACING, 1.0)
        with np.errstate(invalid="ignore"):
            near, far = self.quantile(1 - inner), self.quantile(1 - outer)
            between = near + (far - near) * ((masses - inner) / _SPACING).clip(0)
        return np.where((masses > 0) & (masses < 1e-6), between, self.quantile(1 - masses))

    def integral(self, start: Any, stop: Any) -> Array:
        return self.given.integral(start, stop) if "integral" in self._usable else super().integral(start, stop)

    def _require_quantile_function(self, levels: Array, quantiles: Array) -> None:
        again = self.quantile(levels[::3])
        slack = 1e-9 * np.abs(quantiles).mean()
        if not (np.diff(quantiles) >= -slack).all() or not (np.abs(again - quantiles[::3]) <= slack).all():
            raise InputError(
                f"{type(self.given).__name__}.quantile must give one finite value for each level, the same on every "
                "call, and must not fall as the level rises. If you can only draw from the law, give a sample of it."
            )

    def _adopt(self, name: str, *arguments: Array) -> None:
        """Use the given law's method of this name, if it was written for these quantiles and agrees with them."""
        if getattr(getattr(self.given, name), "__func__", None) is getattr(Marginal, name):
            return
        if describes(self.given, name, "quantile"):
            stated, found = getattr(self.given, name)(*arguments), getattr(self, name)(*arguments)
            if np.allclose(stated, found, rtol=1e-6, atol=1e-8 * self._size):
                self._usable.add(name)
            elif overrides(self.given, name):
                self._warn_of(name)

    def _set_moments(self, median: float) -> None:
        if not overrides(self.given, "quantile") or self.known_from > 0:
            self.mean, self.std = getattr(self.given, "mean", math.nan), getattr(self.given, "std", math.nan)
            return
        # A tail like mass ** -index has moments below the order 1 / index. A single jump is steep on one stretch only.
        masses = 2.0 ** np.array([-46, -43, -40])
        ends = np.abs([self.quantile(masses) - median, self.top_quantile(masses) - median])
        with np.errstate(divide="ignore", invalid="ignore"):
            index = np.nan_to_num(np.log2(ends[:, :-1] / ends[:, 1:]) / 3, posinf=0).min(1).max()
        self.mean = self.std = math.inf
        if index < 0.999:
            self.mean = 0.0  # `integral` asks only whether it is finite.
            self.mean = float(self.integral(0.0, 1.0))
        if index < 0.499:
            squares = [lambda u, side=side: (side(u) - self.mean) ** 2 for side in (self.quantile, self.top_quantile)]
            halves = [_lower_integral(square, np.zeros(1), np.full(1, 0.5))[0] for square in squares]
            self.std = math.sqrt(sum(halves))
        stated = getattr(self.given, "mean", self.mean)
        inherited = isinstance(self.given, Scipy | Empirical)
        if not inherited and not math.isclose(stated, self.mean, rel_tol=1e-3, abs_tol=1e-3 * self._size):
            self._warn_of("mean")

    def _warn_of(self, name: str) -> None:
        self.warnings += (
            f"{type(self.given).__name__}.{name} disagrees with its quantile function, and was not used. Correct it.",
        )


def as_marginal(law: Any) -> Marginal:
    """A marginal from a Marginal, a `scipy.stats` law, or a sample of one risk."""
    if isinstance(law, Marginal):
        return law if is_builtin(law) else OwnMarginal(law)
    return Scipy(law) if is_scipy_law(law) else Empirical(law)


def named_marginals(marginals: Mapping[str, Any] | Sequence[Any]) -> dict[str, Marginal]:
    """Marginals by name, from a mapping or a list."""
    if not isinstance(marginals, Mapping | Sequence) or isinstance(marginals, str) or not marginals:
        raise InputError("Give the marginals as a list, or as a mapping from each risk's name to its law.")
    if not isinstance(marginals, Mapping):
        marginals = {f"X{index + 1}": law for index, law in enumerate(marginals)}
    return {str(name): as_marginal(law) for name, law in marginals.items()}


def require_finite_means(marginals: Mapping[str, Marginal]) -> None:
    for name, law in marginals.items():
        if law.known_from == 0 and not np.isfinite(law.mean):
            raise InputError(
                f"The marginal {name!r} has no finite mean, so ES and expected losses are undefined. Use a lighter "
                "tail, or ask for VaR with problem=marginals_only problem.measure=var."
            )


def is_scipy_law(law: object) -> bool:
    """Whether this is a univariate law of `scipy.stats`, in its older or its newer interface."""
    return hasattr(law, "ppf") or hasattr(law, "icdf")


def _lower_integral(function: Quantiles, start: Array, stop: Array) -> Array:
    """Between levels of at most 1/2, on panels in log level."""
    total = np.zeros(start.shape)
    live = stop > start
    if not live.any():
        return total
    reaches_zero = start[live] == 0
    low, high = np.log(np.where(reaches_zero, stop[live] * 1e-14, start[live])), np.log(stop[live])
    sums = _adaptive(function, low, high)
    # What lies below the last panel is continued as the power law that fits there.
    edge = np.exp(low[reaches_zero])
    near, far = function(edge), function(edge * math.e)
    with np.errstate(divide="ignore", invalid="ignore"):
        exponent = np.nan_to_num(np.log(near / far), nan=0.0, posinf=0.0, neginf=0.0).clip(0, 1 - 1e-12)
    sums[reaches_zero] += edge * near / (1 - exponent)
    total[live] = sums
    return total


def _adaptive(function: Quantiles, low: Array, high: Array, tolerance: float = 1e-10) -> Array:
    """Halve each panel until two rules agree on it."""
    panels = np.ceil((high - low) / 0.5).astype(int).clip(1)
    owner = np.repeat(np.arange(len(panels)), panels)
    length = ((high - low) / panels)[owner]
    left = low[owner] + length * (np.arange(len(owner)) - (np.cumsum(panels) - panels)[owner])
    sums, most_panels = np.zeros(len(panels)), len(owner) + 2**17
    values, errors, sizes = _panels(function, left, length)
    size = np.bincount(owner, sizes)
    for _ in range(45):  # Then a panel is as narrow as rounding.
        rough = errors > tolerance * size[owner]
        if not rough.any() or rough.sum() > most_panels / 2:
            break
        sums += np.bincount(owner[~rough], values[~rough], len(sums))
        owner, length = np.tile(owner[rough], 2), np.tile(length[rough] / 2, 2)
        left = np.append(left[rough], left[rough] + length[: rough.sum()])
        values, errors, _ = _panels(function, left, length)
    if errors.sum() > 1e-6 * size.sum():
        raise InputError("This law's quantile function is too rough to integrate. Give a sample of the law instead.")
    return sums + np.bincount(owner, values, len(sums))


def _panels(function: Quantiles, left: Array, length: Array) -> Array:
    """Each panel's integral, its error, and the integral of the absolute value.

    The rules are nested and include both ends, so no jump can hide between their nodes.
    """
    found = np.empty((3, len(left)))
    is_narrow = length < 0.004  # Five nodes are enough there.
    for chosen, intervals in ((is_narrow, 4), (~is_narrow, 16)):
        if chosen.any():
            (nodes, fine), (_, coarse) = _clenshaw_curtis(intervals), _clenshaw_curtis(intervals // 2)
            levels = np.exp(left[chosen, None] + length[chosen, None] * nodes)
            heights = function(levels) * levels * length[chosen, None]
            found[:, chosen] = heights @ fine, np.abs(heights @ fine - heights[:, ::2] @ coarse), np.abs(heights) @ fine
    return found


def _clenshaw_curtis(intervals: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    degrees = np.arange(intervals + 1)
    angles = np.pi * degrees / intervals
    means = [0.0 if degree % 2 else 1 / (1 - degree**2) for degree in degrees]
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(degrees, angles)), means).astype(float)
