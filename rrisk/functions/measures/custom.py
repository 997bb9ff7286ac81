"""A user's own risk measure, and the probes that catch one on which risk sharing has no meaning."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from rrisk.core.errors import InputError
from rrisk.functions.measures.base import RiskMeasure
from rrisk.functions.measures.distortions import NOT_CONVEX

PROBE_SIZE = 4096


@dataclass(frozen=True)
class Custom(RiskMeasure):
    """`function(losses, weights)`: two float64 tensors of one shape to a scalar tensor. The weights sum to 1.

    It must be differentiable in the losses, convex, law-invariant and cash-additive.
    """

    function: Callable[[Tensor, Tensor], Tensor]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A custom risk measure needs a function(losses, weights), not {self.function!r}.")

    def _of_sorted(self, losses: Tensor, weights: Tensor, survival: Tensor) -> Tensor:
        return self.function(losses.clone(), weights.clone()).reshape(())


def probe(measure: Custom, scale: float) -> None:
    """Look for a counterexample to each assumption, on losses of the size `scale`. Passing proves nothing."""
    generator = torch.Generator().manual_seed(0)
    equal = torch.full((PROBE_SIZE,), 1 / PROBE_SIZE, dtype=torch.float64)

    def draw() -> Tensor:
        return scale * torch.rand(PROBE_SIZE, generator=generator, dtype=torch.float64) ** 3

    def risk(losses: Tensor, weights: Tensor = equal) -> float:
        value = measure.function(losses.clone(), weights.clone()).detach()
        if not value.isfinite():
            raise InputError(
                f"The custom risk measure returns {float(value)} on losses between 0 and {scale:g}. "
                "If it takes exponentials, use torch.logsumexp."
            )
        return float(value)

    losses = draw()
    try:
        variable = losses.clone().requires_grad_()
        with torch.enable_grad():
            torch.autograd.grad(measure._of_sorted(variable, equal, equal), variable)
    except Exception as error:
        raise InputError(
            f"A custom risk measure must be a differentiable torch function(losses, weights) -> scalar: {error}"
        ) from error
    base = risk(losses)
    slack = 1e-7 * (scale + abs(base))

    for first, second in _convexity_probes(draw, scale):
        if risk((first + second) / 2) > (risk(first) + risk(second)) / 2 + slack:
            raise InputError(
                "The custom risk measure rates a blend of two losses above the mean of their risks, as VaR does, "
                f"{NOT_CONVEX} Use a convex measure, such as ES."
            )
    if abs(risk(losses + scale) - base - scale) > slack:
        raise InputError(
            "The custom risk measure is not cash-additive: adding a sure amount to the loss must add that amount to "
            "the risk, or the agents' capital cannot be summed. Write it as the mean plus a deviation."
        )
    counts = 1 + 3 * (losses > losses.median())
    repeated = losses.repeat_interleave(counts).sort().values
    if abs(risk(losses, counts.double() / counts.sum()) - risk(repeated, repeated * 0 + 1 / len(repeated))) > slack:
        raise InputError(
            "The custom risk measure changes when the same law is written with weights in place of repeated, sorted "
            "rows. It must use its `weights` argument, as in (weights * losses).sum(), and not the rows' order."
        )


def _convexity_probes(draw: Callable[[], Tensor], scale: float) -> Iterator[tuple[Tensor, Tensor]]:
    for _ in range(8):
        yield draw(), draw()
    # Two losses on disjoint events: a quantile can miss each of them and still see their blend.
    rank = torch.arange(PROBE_SIZE)
    for count in sorted({round(2 ** (half / 2)) for half in range(23)}):
        spike = scale * (rank < count).double()
        yield spike, spike.flip(0)
