"""The built-in convex risk measures, on a sorted sample x_1 <= ... <= x_m with the probabilities p.

A distortion measure is Σ q_k x_k, where q puts the mass g(P(X > x_k)) above x_k, for a concave g. A smooth measure is
the largest E_Q[X] - penalty(Q), for a divergence of Q from p: the entropic measure, and mean-variance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rrisk.core.checks import confidence_level, number, numbers
from rrisk.core.errors import InputError
from rrisk.distributions.sample import by_label, labels_of
from rrisk.functions.calling import call_placed

NOT_CONVEX = "so the measure is not convex: agents could hide risk by cutting it up, and no bound here would hold."


class RiskMeasure:
    """A convex, law-invariant, cash-additive measure of a loss: larger is worse.

    A subclass may define `__call__(losses, weights)`. It is then taken as a `Custom` measure, whatever its parent is.
    """

    def __call__(self, losses: Tensor | ArrayLike, weights: Tensor | ArrayLike | None = None) -> Tensor:
        """The risk of a one-dimensional sample, differentiable in `losses`. Weights are scaled to sum to 1."""
        weights = by_label(weights, labels_of(losses), "weights")
        values = _as_floats(losses)
        if values.ndim != 1 or len(values) == 0:
            raise InputError(f"A risk measure takes one non-empty column of losses, not shape {tuple(values.shape)}.")
        if weights is None:  # Nothing to check, so a device need not wait.
            masses = torch.ones_like(values) / len(values)
        else:
            masses = _as_floats(weights).to(values)
            if masses.shape != values.shape or not (masses >= 0).all() or not 0 < masses.sum() < math.inf:
                raise InputError("Give one finite, non-negative weight for each loss, and not only zeros.")
            values = values[masses > 0]
            masses = masses[masses > 0] / masses.sum()
        values, order = values.sort(stable=True)
        return self._of_sorted(values, masses[order], mass_above(masses[order]))

    def _of_sorted(self, losses: Tensor, weights: Tensor, survival: Tensor) -> Tensor:
        """The risk of increasing losses with positive weights that sum to 1; `survival` is `mass_above(weights)`."""
        raise NotImplementedError

    def _checked(self, parameter: str) -> float:
        """Store a parameter of a frozen measure as a finite float, and return it."""
        object.__setattr__(self, parameter, number(parameter, getattr(self, parameter)))
        return getattr(self, parameter)


def mass_above(weights: Tensor) -> Tensor:
    """The mass above each of the m - 1 gaps between m sorted atoms. Summed from the top, to keep a thin tail."""
    return weights[1:].flip(0).cumsum(0).flip(0)


def masses_of(tails: Tensor) -> Tensor:
    """The inverse of `mass_above`. A mean is taken with these masses: summed gap by gap, a huge gain would swamp it."""
    above = torch.cat([tails.new_ones(1), tails])
    above[:-1] -= tails
    return above


def _as_floats(values: Tensor | ArrayLike) -> Tensor:
    if not isinstance(values, Tensor):
        return torch.from_numpy(np.array(values, dtype=np.float64))
    return values if values.is_floating_point() else values.double()


class DistortionMeasure(RiskMeasure):
    """The integral of g(P(X > x)) over x, for a concave g that rises from g(0) = 0 to g(1) = 1."""

    def _distort(self, survival: Tensor) -> Tensor:
        """g at probabilities in (0, 1]."""
        raise NotImplementedError

    def _of_sorted(self, losses: Tensor, weights: Tensor, survival: Tensor) -> Tensor:
        return masses_of(self._distort(survival.clamp(max=1))) @ losses


@dataclass(frozen=True)
class Mean(DistortionMeasure):
    """The expected loss: a risk-neutral agent."""

    def _distort(self, survival: Tensor) -> Tensor:
        return survival


@dataclass(frozen=True)
class ExpectedShortfall(DistortionMeasure):
    """The mean of the worst 1 - level of the outcomes, with ties and a fractional tail handled.

    >>> float(ExpectedShortfall(level=0.5)([1, 2, 3, 10]))
    6.5
    """

    level: float

    def __post_init__(self) -> None:
        confidence_level(self._checked("level"))

    def _distort(self, survival: Tensor) -> Tensor:
        return (survival / (1 - self.level)).clamp_(max=1)


@dataclass(frozen=True)
class ESMixture(DistortionMeasure):
    """The sum of weights[j] * ES at levels[j]. The weights sum to 1, and level 0 stands for the mean."""

    levels: Sequence[float]
    weights: Sequence[float]

    def __post_init__(self) -> None:
        levels, weights = numbers("levels", self.levels), numbers("weights", self.weights)
        if len(levels) != len(weights):
            raise InputError(f"An ES mixture has {len(levels)} levels but {len(weights)} weights. Give one for each.")
        for level in filter(None, levels):
            confidence_level(level)
        if min(weights) < 0:
            raise InputError(f"An ES mixture has a negative weight, {NOT_CONVEX} Use non-negative weights.")
        if abs(sum(weights) - 1) > 1e-6:
            raise InputError(f"The weights of an ES mixture must sum to 1, not {sum(weights):g}.")
        object.__setattr__(self, "levels", levels)
        object.__setattr__(self, "weights", weights)

    def _distort(self, survival: Tensor) -> Tensor:
        total = torch.zeros_like(survival)
        for level, weight in zip(self.levels, self.weights, strict=True):
            total.add_((survival / (1 - level)).clamp_(max=1), alpha=weight)
        return total.div_(float(np.cumsum(self.weights)[-1]))  # Summed alike, so that g reaches 1 exactly.


@dataclass(frozen=True)
class Wang(DistortionMeasure):
    """g(s) = Φ(Φ⁻¹(s) + shift). A normal loss is priced `shift` standard deviations above its mean."""

    shift: float

    def __post_init__(self) -> None:
        if self._checked("shift") < 0:
            raise InputError(f"Wang's shift is {self.shift}, {NOT_CONVEX} Use a shift of at least 0.")

    def _distort(self, survival: Tensor) -> Tensor:
        # erfc keeps its relative accuracy in the far tail; torch's ndtr does not.
        return torch.special.ndtri(survival).add_(self.shift).mul_(-(0.5**0.5)).erfc_().mul_(0.5)


@dataclass(frozen=True)
class ProportionalHazard(DistortionMeasure):
    """g(s) = s ** exponent, for an exponent in (0, 1]. Smaller is more cautious."""

    exponent: float

    def __post_init__(self) -> None:
        if not 0 < self._checked("exponent") <= 1:
            raise InputError(
                f"A proportional hazard exponent of {self.exponent} is outside (0, 1], {NOT_CONVEX} "
                "For the convention s^(1/r), give exponent = 1/r."
            )

    def _distort(self, survival: Tensor) -> Tensor:
        return survival**self.exponent


@dataclass(frozen=True)
class DualPower(DistortionMeasure):
    """g(s) = 1 - (1 - s) ** power: the expected maximum of `power` independent copies of the loss."""

    power: float

    def __post_init__(self) -> None:
        if self._checked("power") < 1:
            raise InputError(f"A dual power of {self.power} is below 1, {NOT_CONVEX} Use a power of at least 1.")

    def _distort(self, survival: Tensor) -> Tensor:
        return -torch.expm1(self.power * torch.log1p(-survival))


@dataclass(frozen=True)
class Distortion(DistortionMeasure):
    """Your own g: a torch function of survival probabilities, increasing and concave, from g(0) = 0 to g(1) = 1."""

    function: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        grid = torch.from_numpy(_probability_grid())
        try:
            values = self._distort(grid)
        except Exception as error:
            raise InputError(f"A distortion must map a tensor of probabilities to a tensor: {error}") from error
        if values.shape != grid.shape or not values.isfinite().all():
            raise InputError("A distortion must return one finite value for each probability in [0, 1].")
        if abs(values[0]) > 1e-9 or abs(values[-1] - 1) > 1e-9 or (values.diff() < -1e-12).any():
            raise InputError("A distortion must increase from g(0) = 0 to g(1) = 1.")
        chords = torch.lerp(values[:-2], values[2:], grid.diff()[:-1] / (grid[2:] - grid[:-2]))
        if (dent := chords - values[1:-1]).max() > 1e-12:
            raise InputError(
                f"The distortion is not concave near {grid[1 + dent.argmax()]:.3g}, {NOT_CONVEX} Use a concave one."
            )

    def _distort(self, survival: Tensor) -> Tensor:
        if not survival.numel():  # A constant has no gaps to price, and a user's function may refuse an empty tensor.
            return survival
        return torch.as_tensor(call_placed(self.function, survival.clone())).to(survival)


@dataclass(frozen=True)
class Spectral(DistortionMeasure):
    """The integral of spectrum(u) * VaR_u over the levels u, for a non-decreasing spectrum scaled to integrate to 1.

    The spectrum is a list of heights on equal bins of (0, 1), or a torch function of the level. A function is
    averaged over about 11,000 bins that shrink towards both ends.
    """

    spectrum: Sequence[float] | Callable[[Tensor], Tensor]
    _table: tuple[np.ndarray, np.ndarray] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if callable(self.spectrum):
            survival = _probability_grid()
            heights = _mean_heights(self.spectrum, survival)
        else:
            object.__setattr__(self, "spectrum", numbers("spectrum", self.spectrum))
            heights = np.array(self.spectrum)[::-1]
            survival = np.linspace(0, 1, len(heights) + 1)
        if not np.isfinite(heights).all() or heights.min() < 0 or heights.max() == 0:
            raise InputError("A spectrum must be finite and non-negative, and not zero everywhere.")
        if (np.diff(heights) > 1e-9 * heights[1:]).any():
            raise InputError(f"The spectrum falls as the level rises, {NOT_CONVEX} Use a non-decreasing one.")
        distorted = np.append(0, np.cumsum(heights * np.diff(survival)))
        object.__setattr__(self, "_table", (survival, distorted / distorted[-1]))

    def _distort(self, survival: Tensor) -> Tensor:
        masses = survival.detach().double().contiguous()
        knots, heights = (torch.as_tensor(column, device=masses.device) for column in self._table)
        right = torch.searchsorted(knots, masses).clamp(1, len(knots) - 1)
        left = right - 1
        widths = (knots[right] - knots[left]).clamp(min=torch.finfo(knots.dtype).tiny)
        return torch.lerp(heights[left], heights[right], ((masses - knots[left]) / widths).clamp(0, 1)).to(survival)


def _mean_heights(spectrum: Callable[[Tensor], Tensor], survival: np.ndarray) -> np.ndarray:
    from scipy.integrate import quad_vec

    def heights(position: float) -> np.ndarray:
        levels = np.minimum(1 - survival[:-1] - position * np.diff(survival), np.nextafter(1, 0))
        return np.broadcast_to(np.asarray(spectrum(torch.from_numpy(levels)), dtype=float), levels.shape)

    try:
        return quad_vec(heights, 0, 1, epsrel=1e-10, norm="max", limit=100)[0]
    except Exception as error:
        raise InputError(f"A spectrum must map a tensor of levels to a tensor of heights: {error}") from error


def _probability_grid() -> np.ndarray:
    end = np.geomspace(1e-12, 0.01, 500, endpoint=False)
    return np.concatenate([[0], end, np.arange(100, 9901) / 10_000, 1 - end[::-1], [1]])


class SmoothMeasure(RiskMeasure):
    """The largest value of E_Q[X] - penalty(Q), with a penalty known in closed form."""

    def _penalty(self, pricing: Tensor, weights: Tensor) -> Tensor:
        """The penalty of the measure Q with masses `pricing`, which sum to 1."""
        raise NotImplementedError


@dataclass(frozen=True)
class Entropic(SmoothMeasure):
    """tolerance * log E[exp(X / tolerance)]. The tolerance is in the units of the loss.

    >>> round(float(Entropic(tolerance=1)([0, 1000])), 4)
    999.3069
    """

    tolerance: float

    def __post_init__(self) -> None:
        if self._checked("tolerance") <= 0:
            raise InputError(
                f"An entropic tolerance must be positive, not {self.tolerance}: a negative one seeks risk and is not "
                "convex. Give it in the units of the loss."
            )

    def _of_sorted(self, losses: Tensor, weights: Tensor, survival: Tensor) -> Tensor:
        top = losses[-1].detach()
        exponents = (losses - top).div_(self.tolerance)
        narrow = exponents[0] > -1  # A large tolerance would magnify the rounding of a logarithm near 1.
        if not narrow.is_cpu:  # Taking both branches is cheaper than waiting for the device.
            near_one = torch.log1p(narrow * (weights @ exponents.expm1()))
            return top + self.tolerance * torch.where(narrow, near_one, torch.log(weights @ exponents.exp()))
        if narrow:
            return top + self.tolerance * torch.log1p(weights @ exponents.expm1_())
        return top + self.tolerance * torch.log(weights @ exponents.exp_())

    def _penalty(self, pricing: Tensor, weights: Tensor) -> Tensor:
        if pricing.min() < 0:
            return pricing.new_tensor(math.inf)
        density = pricing / weights
        logarithm = density.clamp(min=torch.finfo(density.dtype).tiny).log_()
        # The linear term sums to zero. With it each term is of second order near density 1, so nothing cancels.
        return self.tolerance * (weights @ logarithm.mul_(density).sub_(density.sub_(1)))


@dataclass(frozen=True)
class MeanVariance(SmoothMeasure):
    """E[X] + aversion * Var[X]. The aversion is in 1 / units of the loss. Convex, but not monotone.

    >>> float(MeanVariance(aversion=0.5)([0, 4]))
    4.0
    """

    aversion: float

    def __post_init__(self) -> None:
        if self._checked("aversion") <= 0:
            raise InputError(
                f"A mean-variance aversion must be positive, not {self.aversion}: a negative one is not convex. "
                "For a risk-neutral agent use {kind: mean}."
            )

    def _of_sorted(self, losses: Tensor, weights: Tensor, survival: Tensor) -> Tensor:
        mean = weights @ losses
        return mean + self.aversion * (weights @ (losses - mean).square())

    def _penalty(self, pricing: Tensor, weights: Tensor) -> Tensor:
        return weights @ (pricing / weights - 1).square() / (4 * self.aversion)
