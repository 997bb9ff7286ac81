"""Risk measures written as mappings, such as {kind: es, level: 0.95}, and back as short labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from rrisk.core.errors import InputError
from rrisk.functions.measures import distortions, smooth
from rrisk.functions.measures.base import RiskMeasure
from rrisk.functions.measures.custom import Custom

KINDS: dict[str, Any] = {
    "es": distortions.ExpectedShortfall,
    "es_mixture": distortions.ESMixture,
    "wang": distortions.Wang,
    "proportional_hazard": distortions.ProportionalHazard,
    "dual_power": distortions.DualPower,
    "spectral": distortions.Spectral,
    "distortion": distortions.Distortion,
    "mean": distortions.Mean,
    "entropic": smooth.Entropic,
    "mean_variance": smooth.MeanVariance,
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
