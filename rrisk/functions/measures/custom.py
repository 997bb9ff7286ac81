"""Risk measures as users give them: their own functions, and mappings such as {kind: es, level: 0.95}.

Sharing has no meaning for a measure that is not convex, cash-additive and law-invariant. A user's function is probed
for each of these, and for randomness. Passing proves nothing, so a bound that rests on it is labelled an estimate.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rrisk.core.errors import InputError
from rrisk.core.user_code import overrides
from rrisk.functions import probes
from rrisk.functions.base import through_torch
from rrisk.functions.calling import call_placed
from rrisk.functions.measures import built_in
from rrisk.functions.measures.built_in import NOT_CONVEX, Distortion, DistortionMeasure, RiskMeasure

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
        return call_placed(self.function, losses.clone(), weights.clone()).reshape(())


class RandomMeasure(Custom):
    """A custom measure that gave different values for the same losses. Its mean counts as the risk."""


KINDS: dict[str, Any] = {
    "es": built_in.ExpectedShortfall,
    "es_mixture": built_in.ESMixture,
    "wang": built_in.Wang,
    "proportional_hazard": built_in.ProportionalHazard,
    "dual_power": built_in.DualPower,
    "spectral": built_in.Spectral,
    "distortion": built_in.Distortion,
    "mean": built_in.Mean,
    "entropic": built_in.Entropic,
    "mean_variance": built_in.MeanVariance,
    "custom": Custom,
}
QUANTILE_KINDS = {"var", "value_at_risk", "quantile", "median", "median_shortfall", "rvar", "range_var", "glue_var"}


def as_measure(agent: object) -> RiskMeasure:
    """A measure from itself, from a mapping with a `kind`, or from a torch function(losses, weights)."""
    if isinstance(agent, RiskMeasure):
        return agent
    if callable(agent):
        return Custom(agent)
    if not isinstance(agent, Mapping) or "kind" not in agent:
        raise InputError(f"An agent needs a kind and its parameters, as in {{kind: es, level: 0.95}}, not {agent!r}.")
    parameters = dict(agent)
    written = parameters.pop("kind")
    kind = str(written).lower().replace("-", "_").replace(" ", "_")
    kind = "es" if kind in ("tvar", "cvar") else kind
    if kind in QUANTILE_KINDS:
        raise InputError(
            f"{written} is not convex. It ignores losses past its level, so agents can cut the tail into pieces that "
            "each of them overlooks, and the capital falls while the risk stays. Use {kind: es, level: ...} instead."
        )
    if kind not in KINDS:
        raise InputError(f"There is no risk measure of kind {written!r}. Choose from: {', '.join(KINDS)}.")
    expected = _parameter_names(KINDS[kind])
    if set(parameters) != set(expected):
        raise InputError(
            f"An agent of kind {kind} takes {' and '.join(expected) or 'no parameter'}, "
            f"but was given {' and '.join(map(str, parameters)) or 'none'}."
        )
    return KINDS[kind](**parameters)


def label(measure: RiskMeasure) -> str:
    """Such as `es(level=0.95)`."""
    for kind, measure_type in KINDS.items():
        if type(measure) is measure_type:
            parameters = (f"{name}={_shown(getattr(measure, name))}" for name in _parameter_names(measure_type))
            return f"{kind}({', '.join(parameters)})"
    return type(measure).__name__


def _parameter_names(measure_type: Any) -> list[str]:
    return [parameter.name for parameter in fields(measure_type) if parameter.init]


def _shown(value: Any) -> str:
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]" if len(value) <= 6 else f"[{len(value)} values]"
    return f"{value:.10g}"


def checked_measure(measure: RiskMeasure, scale: float) -> RiskMeasure:
    """The measure as solvers may rely on it, for losses of the size `scale`.

    A subclass that replaces the function is no longer the distortion or the entropic measure that its parent was.
    """
    if overrides(measure, "__call__", "_of_sorted", "_penalty"):
        measure = Custom(measure.__call__)
    elif isinstance(measure, DistortionMeasure) and overrides(measure, "_distort"):
        measure = Distortion(measure._distort)
    if isinstance(measure, Distortion) and _is_random_distortion(measure):
        measure = Custom(measure.__call__)
    if isinstance(measure, Custom) and probe(measure, scale):
        return RandomMeasure(measure.function)
    return measure


def _is_random_distortion(measure: Distortion) -> bool:
    def distorted(rows: np.ndarray) -> np.ndarray:
        return through_torch(measure._distort, rows[:, 0].clip(max=1))

    survival = np.geomspace(1e-6, 1, probes.PROBED_ROWS)[:, None]
    values = distorted(survival)
    noise = probes.noise_level(distorted, survival, values)
    probes.require_independent_rows(distorted, survival, values, noise, "the distortion")
    return noise > 0


def probe(measure: Custom, scale: float) -> bool:
    """Refuse a measure that breaks an assumption on losses of the size `scale`, and say whether it is random.

    Passing proves nothing.
    """
    generator = torch.Generator().manual_seed(0)
    equal = torch.full((PROBE_SIZE,), 1 / PROBE_SIZE, dtype=torch.float64)

    def draw() -> Tensor:
        return scale * torch.rand(PROBE_SIZE, generator=generator, dtype=torch.float64) ** 3

    def risk(losses: Tensor, weights: Tensor = equal) -> float:
        value = call_placed(measure.function, losses.clone(), weights.clone()).detach()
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
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"A custom risk measure must be a differentiable torch function(losses, weights) -> scalar: {error}"
        ) from error
    base = risk(losses)
    rounding = 1e-7 * (scale + abs(base))
    # A measure that draws scenarios is noisiest where few of them carry the loss.
    trials = [losses, *(spike for spike, _ in _spikes(scale))]
    noise = max(np.ptp([risk(trial) for _ in range(4)]) for trial in trials[:1] + trials[1::4])
    slack = rounding + 10 * noise

    for first, second in [*((draw(), draw()) for _ in range(8)), *_spikes(scale)]:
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
    return bool(noise > rounding)


def _spikes(scale: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Two losses on disjoint events: a quantile can miss each of them and still see their blend."""
    rank = torch.arange(PROBE_SIZE)
    for count in sorted({round(2 ** (half / 2)) for half in range(23)}):
        spike = scale * (rank < count).double()
        yield spike, spike.flip(0)
