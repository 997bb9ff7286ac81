"""Convex risk measures on weighted samples. Losses are positive; `measure(losses, weights)` is differentiable."""

from rrisk.functions.measures.base import RiskMeasure
from rrisk.functions.measures.custom import Custom
from rrisk.functions.measures.distortions import (
    Distortion,
    DualPower,
    ESMixture,
    ExpectedShortfall,
    Mean,
    ProportionalHazard,
    Spectral,
    Wang,
)
from rrisk.functions.measures.smooth import Entropic, MeanVariance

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
