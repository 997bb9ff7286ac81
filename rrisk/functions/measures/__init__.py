"""Convex risk measures on weighted samples. Losses are positive; `measure(losses, weights)` is differentiable."""

from rrisk.functions.measures.built_in import (
    Distortion,
    DualPower,
    Entropic,
    ESMixture,
    ExpectedShortfall,
    Mean,
    MeanVariance,
    ProportionalHazard,
    RiskMeasure,
    Spectral,
    Wang,
)
from rrisk.functions.measures.custom import Custom

__all__ = [
    "Custom",
    "Distortion",
    "DualPower",
    "ESMixture",
    "Entropic",
    "ExpectedShortfall",
    "Mean",
    "MeanVariance",
    "ProportionalHazard",
    "RiskMeasure",
    "Spectral",
    "Wang",
]
