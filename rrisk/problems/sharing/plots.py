"""The tables and plots of a risk-sharing result."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rrisk.core.result import Result
from rrisk.report.figures import COLOURS, Plot, literal, new_figure

MOST_AGENTS = 10  # The colours repeat after ten.
RAREST_SHOWN = 1e-4  # A law's quantiles reach so far out that the whole range would hide the body.


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    agents, layers = result.tables["agents"], result.tables["layers"]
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
    needed = (table["exceedance"] >= RAREST_SHOWN) | (table["loss"] <= last_layer)
    table = table.iloc[: needed.sum() + 1]
    loss = table["loss"].to_numpy()
    shares = _largest(table[list(result.tables["agents"]["agent"])])
    figure, (amounts, fractions) = new_figure(1, 2, (10, 4.4))
    for name in shares:
        amounts.plot(loss, shares[name], label=literal(name))
    if "ensemble_spread" in result.tables:
        spread = result.tables["ensemble_spread"].iloc[: len(table)]
        for line, name in zip(amounts.lines, shares, strict=True):
            band = 3 * spread.get(name, 0.0)
            amounts.fill_between(loss, shares[name] - band, shares[name] + band, color=line.get_color(), alpha=0.2)
        amounts.set_title("Bands: 3 standard deviations over the ensemble", fontsize="medium")
    slopes = np.diff(shares.to_numpy(), axis=0) / np.diff(loss)[:, None]
    fractions.stackplot(loss, np.vstack([slopes, slopes[-1]]).T, step="post", linewidth=0)
    amounts.set(xlabel="loss", ylabel="share of the loss")
    fractions.set(xlabel="loss", ylabel="fraction of each further unit", ylim=(0, 1))
    _widen_body(fractions, table)
    amounts.legend(frameon=False, fontsize="small")
    return Plot("shares", "Who bears what", figure, shows_data=True)


def _largest(shares: pd.DataFrame) -> pd.DataFrame:
    """The agents with the largest shares, and the sum of the others."""
    if shares.shape[1] <= MOST_AGENTS:
        return shares
    kept = (shares.iloc[-1] - shares.iloc[0]).nlargest(MOST_AGENTS - 1).index
    others = shares.drop(columns=kept)
    return shares[kept].assign(**{f"{others.shape[1]} others": others.sum(axis=1)})


def _pricing_plot(table: pd.DataFrame) -> Plot:
    table = table.iloc[: (table["exceedance"] >= RAREST_SHOWN).sum() + 1]
    figure, axes = new_figure()
    for column, label, colour in (("exceedance", "real-world", "reference"), ("pricing_exceedance", "pricing", "best")):
        axes.step(
            table["loss"], table[column].where(table[column] > 0), where="post", color=COLOURS[colour], label=label
        )
    axes.set(xlabel="loss", ylabel="probability of a larger loss", yscale="log")
    _widen_body(axes, table)
    axes.legend(frameon=False)
    return Plot("pricing", "The pricing measure: what one unit of each layer costs", figure, shows_data=True)


def _widen_body(axes: Axes, table: pd.DataFrame) -> None:
    """A logarithmic axis where a heavy tail would squeeze nine losses in ten against the left edge."""
    loss = table["loss"]
    body = loss[table["exceedance"] <= 0.1].min()
    if loss.iloc[0] >= 0 and 0 < 20 * body < loss.iloc[-1]:
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(body)))
    axes.set_xlim(loss.iloc[0], loss.iloc[-1])
