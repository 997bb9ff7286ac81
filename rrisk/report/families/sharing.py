"""A risk-sharing result: who bears which layer, and the pricing measure."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.explanation import Explanation, Section
from rrisk.report.figures import (
    COLOURS,
    PALETTE,
    Plot,
    finished,
    label,
    literal,
    log_scale,
    new_figure,
    square_root_scale,
)
from rrisk.report.wording import (
    denoised,
    joined,
    rounded,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_AGENTS = 10  # The colours repeat after ten.
_RAREST_SHOWN = 1e-4  # A law's quantiles reach so far out that the whole range would hide the body.


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    agents, layers = result.tables["agents"], result.tables["layers"]
    agents["saving"] = list(map(denoised, agents["saving"], agents["alone"]))
    tables = {"Agents (alone: the capital to bear it all; saving: that less the total capital)": agents}
    if len(layers):
        tables["Layers (the agent bears this fraction of the loss between attachment and exhaustion)"] = layers
    return tables


def plots(result: Result) -> list[Plot]:
    shares = result.tables["shares"]
    if len(shares) < 2:
        return []
    return [_shares_plot(result, shares), _pricing_plot(shares)]


def _shares_plot(result: Result, table: pd.DataFrame) -> Plot:
    last_layer = result.tables["layers"]["attachment"].max()
    needed = (table["exceedance"] >= _RAREST_SHOWN) | (table["loss"] <= last_layer)
    table = table.iloc[: needed.sum() + 1]
    loss = table["loss"].to_numpy()
    shares = _largest(table[list(result.tables["agents"]["agent"])])
    spread = result.tables["ensemble_spread"].iloc[: len(table)] if "ensemble_spread" in result.tables else None
    steps = np.repeat(loss, 2)[1:-1]
    below = np.zeros(len(steps))
    figure, (amounts, fractions) = new_figure(1, 2, (9, 3.8))
    for (name, share), colour in zip(shares.items(), PALETTE, strict=False):
        amounts.plot(loss, share, color=colour, label=literal(name))
        if spread is not None:
            band = 3 * spread.get(name, 0.0)
            amounts.fill_between(loss, share - band, share + band, color=colour, alpha=0.2, lw=0)
        above = below + np.repeat(np.diff(share) / np.diff(loss), 2)
        fractions.fill_between(steps, below, above, color=colour, alpha=0.85, lw=0)
        below = above
    label(amounts, "loss", "share of the loss")
    _against_loss(fractions, table, "fraction of each further unit")
    fractions.set_ylim(0, 1)
    caption = "" if spread is None else "The bands are 3 standard deviations over the ensemble."
    return finished("shares", "Who bears what", figure, True, caption)


def _largest(shares: pd.DataFrame) -> pd.DataFrame:
    """The agents with the largest shares, and the sum of the others."""
    if shares.shape[1] <= _MOST_AGENTS:
        return shares
    kept = (shares.iloc[-1] - shares.iloc[0]).nlargest(_MOST_AGENTS - 1).index
    others = shares.drop(columns=kept)
    return shares[kept].assign(**{f"{others.shape[1]} others": others.sum(axis=1)})


def _pricing_plot(table: pd.DataFrame) -> Plot:
    table = table.iloc[: (table["exceedance"] >= _RAREST_SHOWN).sum() + 1]
    figure, axes = new_figure()
    axes.step(table["loss"], table["exceedance"], where="post", color=COLOURS["reference"], label="real-world")
    axes.step(table["loss"], table["pricing_exceedance"], where="post", color=COLOURS["best"], label="pricing")
    _against_loss(axes, table, "probability of a larger loss")
    log_scale(axes, "y")
    return finished("pricing", "The pricing measure: what one unit of each layer costs", figure, shows_data=True)


def _against_loss(axes: Axes, table: pd.DataFrame, y: str) -> None:
    """The axis is stretched where a heavy tail would squeeze nine losses in ten against the left edge."""
    label(axes, "loss", y)
    loss = table["loss"]
    if loss.iloc[0] >= 0 and 0 < 20 * loss[table["exceedance"] <= 0.1].min() < loss.iloc[-1]:
        square_root_scale(axes)


def explain(result: Result) -> Explanation:
    agents = result.tables["agents"]["agent"].astype(str).tolist() if "agents" in result.tables else ["the agents"]
    question = (
        f"How should {joined(agents)} share one loss, so that they need the least capital in total? Each measures the "
        "risk of its share in its own way."
    )
    sections = []
    if "agents" in result.tables:
        sections.append(Section("Who bears what", _saving(result.points[0]), ["shares"], summary_tables(result)))
    return Explanation(
        question,
        sections,
        reference="if the cheapest agent bore it all",
        inputs="this law of the loss",
        subject=lambda point: "the least total capital",
    )


def _saving(point: Point) -> str:
    saving = point.extra.get("saving")
    if saving is None or not math.isfinite(saving):
        return ""
    if denoised(saving, point.value) <= 0:
        return "This allocation saves nothing against the cheapest agent bearing the whole loss."
    return f"This allocation saves {rounded(saving)} of capital against the cheapest agent bearing the whole loss."
