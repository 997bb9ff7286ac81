"""The tables and plots of a risk-sharing result."""

import math

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.charts import COLOURS, PALETTE, Axis, Band, Chart, Line, Mark, Panel
from rrisk.report.explanation import Explanation, Section, joined, rounded

MOST_AGENTS = 10  # The colours repeat after ten.
RAREST_SHOWN = 1e-4  # A law's quantiles reach so far out that the whole range would hide the body.


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    agents, layers = result.tables["agents"], result.tables["layers"]
    tables = {"Agents (alone: the capital to bear it all; saving: that less the total capital)": agents}
    if len(layers):
        tables["Layers (the agent bears this fraction of the loss between attachment and exhaustion)"] = layers
    return tables


def plots(result: Result) -> list[Chart]:
    shares = result.tables["shares"]
    if len(shares) < 2:
        return []
    return [_shares_plot(result, shares), _pricing_plot(shares)]


def _shares_plot(result: Result, table: pd.DataFrame) -> Chart:
    last_layer = result.tables["layers"]["attachment"].max()
    needed = (table["exceedance"] >= RAREST_SHOWN) | (table["loss"] <= last_layer)
    table = table.iloc[: needed.sum() + 1]
    loss = table["loss"].to_numpy()
    shares = _largest(table[list(result.tables["agents"]["agent"])])
    spread = result.tables["ensemble_spread"].iloc[: len(table)] if "ensemble_spread" in result.tables else None
    steps = np.repeat(loss, 2)[1:-1]
    below = np.zeros(len(steps))
    amounts: list[Mark] = []
    fractions = []
    for (name, share), colour in zip(shares.items(), PALETTE, strict=False):
        amounts.append(Line(loss, share, colour=colour, label=str(name)))
        if spread is not None:
            band = 3 * spread.get(name, 0.0)
            amounts.append(Band(loss, share - band, share + band, colour=colour))
        above = below + np.repeat(np.diff(share) / np.diff(loss), 2)
        fractions.append(Band(steps, below, above, colour=colour, opacity=0.85))
        below = above
    panels = [
        Panel(amounts, Axis("loss"), Axis("share of the loss")),
        Panel(fractions, _loss_axis(table), Axis("fraction of each further unit", limits=(0, 1))),
    ]
    caption = "" if spread is None else "The bands are 3 standard deviations over the ensemble."
    return Chart("shares", "Who bears what", panels, shows_data=True, caption=caption, common_scales=False)


def _largest(shares: pd.DataFrame) -> pd.DataFrame:
    """The agents with the largest shares, and the sum of the others."""
    if shares.shape[1] <= MOST_AGENTS:
        return shares
    kept = (shares.iloc[-1] - shares.iloc[0]).nlargest(MOST_AGENTS - 1).index
    others = shares.drop(columns=kept)
    return shares[kept].assign(**{f"{others.shape[1]} others": others.sum(axis=1)})


def _pricing_plot(table: pd.DataFrame) -> Chart:
    table = table.iloc[: (table["exceedance"] >= RAREST_SHOWN).sum() + 1]
    marks = [
        Line(table["loss"], table["exceedance"], steps=True, colour=COLOURS["reference"], label="real-world"),
        Line(table["loss"], table["pricing_exceedance"], steps=True, colour=COLOURS["best"], label="pricing"),
    ]
    panel = Panel(marks, _loss_axis(table), Axis("probability of a larger loss", scale="log"))
    return Chart("pricing", "The pricing measure: what one unit of each layer costs", [panel], shows_data=True)


def _loss_axis(table: pd.DataFrame) -> Axis:
    """Stretched where a heavy tail would squeeze nine losses in ten against the left edge."""
    loss = table["loss"]
    body = loss[table["exceedance"] <= 0.1].min()
    if loss.iloc[0] >= 0 and 0 < 20 * body < loss.iloc[-1]:
        return Axis("loss (square-root scale)", scale="sqrt")
    return Axis("loss")


_SUBJECT = "the least total capital"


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
        subject=lambda point: _SUBJECT,
    )


def _saving(point: Point) -> str:
    saving = point.extra.get("saving")
    if saving is None or not math.isfinite(saving):
        return ""
    if saving <= 1e-9 * abs(point.value or 0.0):
        return "This allocation saves nothing against the cheapest agent bearing the whole loss."
    return f"This allocation saves {rounded(saving)} of capital against the cheapest agent bearing the whole loss."
