"""A marginal as a weighted sample with no sampling noise."""

import math

import numpy as np
import scipy

from rrisk.core.errors import InputError
from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.distributions.sample import Sample

LAST_MASS = 1e-12
TAIL_STEPS = 200  # Cells for each factor e in the tail probability.


def quadrature_sample(marginal: Marginal, cells: int) -> Sample:
    """The quantiles at the middle of `cells` equal cells, which shrink geometrically towards both ends."""
    if marginal.known_from > 0:
        raise InputError("This marginal is known only in its tail, and the whole law is needed. Give a full sample.")
    if isinstance(marginal, Empirical):
        return Sample(marginal.values, marginal.weights, ["loss"], marginal.notes, warnings=marginal.warnings)
    if not math.isfinite(marginal.mean):
        raise InputError("The loss has no finite mean, so its risk is infinite. Cap it, or use a lighter tail.")
    body = np.linspace(0, 0.5, cells // 2 + 1)
    body = body[min(TAIL_STEPS, len(body) - 1) :]
    tail = np.geomspace(LAST_MASS, body[0], round(TAIL_STEPS * math.log(body[0] / LAST_MASS)), endpoint=False)
    edges = np.concatenate([[0], tail, body])
    middles, masses = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    values = np.concatenate([marginal.quantile(middles), marginal.top_quantile(middles[::-1])])
    weights = np.concatenate([masses, masses[::-1]])
    if not np.isfinite(values).all():
        raise InputError(f"The law's quantiles are not finite within {LAST_MASS:g} of its ends. Give a sample of it.")
    law = getattr(marginal, "law", None)
    if law is not None and isinstance(getattr(law, "dist", law), scipy.stats.rv_discrete):
        values = np.unique(values)  # A cell may straddle two atoms, so their masses come from the law itself.
        weights = -np.diff(np.concatenate([[1], law.sf(values[:-1]), [0]])).clip(max=0)
    note = f"The law is replaced by {len(values):,} weighted quantiles, out to a tail probability of {LAST_MASS:g}."
    return Sample(values, weights, ["loss"], [*marginal.notes, note], warnings=marginal.warnings)
