"""An aggregation result taken apart: diversification, contributions, pairs of extreme risks, driving scenarios."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.functions.tails import tail_mass, tail_mean
from rrisk.report.explanation import Section, furthest_points
from rrisk.report.figures import (
    COLOURS,
    Plot,
    finished,
    label,
    name_rows,
    new_figure,
)
from rrisk.report.wording import (
    denoised,
    point_label,
    rounded,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURE_NAMES = {"es": "ES", "var": "VaR", "mean": "mean", "exceedance": "probability"}
_MODEL_PREFIX = "model:"
_USUAL_TAIL = 0.05  # The tail that the stored tables take, if the measure has no level.
_ONE_OF_MANY = (
    "A worst or best case's are those of one model among many that reach its figure, and largely follow the cost's "
    "weights, so they are no basis for allocating capital."
)
_MOST_BARS = 12
_MOST_MODELS = 4
_MOST_SCENARIOS = 10
_MOST_RISKS = 4  # Beside each scenario.
_DRIVER_COLUMNS = ("point", "source_row", "reference_loss", "model_loss", "contribution")


def breakdown_plots(result: Result) -> list[Plot]:
    plots = []
    for title, table in contribution_table(result).items():
        title, remarks = title.split("\n")
        largest = table.loc[table["reference"].abs().fillna(0).nlargest(_MOST_BARS).index].set_index("risk")
        figure = _bars(largest)
        figure.suptitle(textwrap.fill(f"{title}. {remarks}", 125), x=0.01, ha="left", fontsize=8.5, parse_math=False)
        plots.append(finished("contributions", title, figure))
    if "pairs" in result.tables:
        figure = _bars(100 * _pair_table(result).head(_MOST_BARS), "chance, in %")
        plots.append(finished("pairs", "Risks that are extreme together", figure))
    return plots


def breakdown_sections(result: Result) -> list[Section]:
    mass = _tail_percent(result)
    pairs = (
        f"The chance that one risk is in its own worst {mass}, given that the other is (the rarer, if one is seldom "
        f"above its least value). Independent risks have {mass}, and risks in step 100%. Other models may reach the "
        "same figure with other pairs."
    )
    return [
        *_diversification(result),
        Section("Each risk's contribution", plots=["contributions"], tables=contribution_table(result)),
        Section("Which risks become extreme together", pairs * ("pairs" in result.tables), ["pairs", "scenarios"]),
        *_drivers(result),
    ]


def contribution_table(result: Result) -> dict[str, pd.DataFrame]:
    """Each risk's mean in the tail, by a title whose second line says how to read it. An old run may have none."""
    name = next((name for name in ("contributions", "tail_means") if name in result.tables), None)
    if name is None:
        return {}
    models = dict(list(result.tables[name].groupby("point")))
    headline = [index for index in furthest_points(result) if index in models]
    others = [index for index in models if index not in headline]
    spaced = np.linspace(len(others) - 1, 0, min(len(others), _MOST_MODELS - len(headline))).round().astype(int)
    table = {"risk": result.details["risks"], "reference": next(iter(models.values()))["reference"].to_numpy()}
    for index in sorted([*headline, *(others[place] for place in spaced)]):
        table[point_label(result.points[index])] = models[index]["extreme"].to_numpy()
    return {f"{_what_contributions_are(result)} {_ONE_OF_MANY}": pd.DataFrame(table)}


def _what_contributions_are(result: Result) -> str:
    details = result.details
    is_net = details["loss"] == "the net loss" or "gross_reference" in result.points[0].extra
    where = f"in the worst {_tail_percent(result)} of the {'net ' * is_net}losses"
    if details["measure"] == "exceedance":
        where = f"when the {'net ' * is_net}loss exceeds {details['threshold']:,.10g}"
    if is_net:
        return f"Gross mean of each risk {where}\nThey are before reinsurance, so they do not add up to the net figure."
    if (details["measure"], details["loss"]) == ("es", "the sum"):
        penalty = "" if "radius" in result.points[0].at else ", before the penalty"
        return f"Contributions to ES\nEach is a risk's mean {where}. They add up to the figure{penalty}."
    if (details["measure"], details["loss"]) == ("var", "the sum"):
        return f"Mean of each risk {where}\nA column adds up to that model's ES at this level, not to its VaR."
    return f"Mean of each risk {where}\nThey need not add up to the figure."


def _tail_percent(result: Result) -> str:
    level = result.details["level"]
    return f"{100 * (_USUAL_TAIL if level is None else tail_mass(level)):.4g}%"


def _bars(table: pd.DataFrame, x: str = "") -> Figure:
    """A group of bars for each row. Each column's name begins with its side, and further ones of a side are paler."""
    figure, axes = new_figure(size=(7.5, 1.3 + len(table) * (0.1 + 0.13 * table.shape[1])))
    sides = [name.split()[0] for name in table]
    height = 0.8 / len(sides)
    for place, (name, side) in enumerate(zip(table, sides, strict=True)):
        rows = np.arange(len(table)) - 0.4 + (place + 0.5) * height
        strength = 0.7 ** sides[:place].count(side)
        axes.barh(rows, table[name], 0.9 * height, color=COLOURS[side], alpha=strength, label=name)
    name_rows(axes, table.index)
    label(axes, x)
    return figure


def _pair_table(result: Result) -> pd.DataFrame:
    long = result.tables["pairs"].set_index(["first", "second"])
    wide = long.loc[~long.index.duplicated(), ["reference"]]
    for index, rows in long.groupby("point", sort=False):
        wide[point_label(result.points[index])] = rows["extreme"]
    return wide.set_axis([f"{first} and {second}" for first, second in wide.index])


def _undiversified(result: Result) -> float | None:
    if "undiversified" in result.tables:
        return float(result.tables["undiversified"]["figure"].sum())
    if (result.details["measure"], result.details["loss"]) != ("es", "the sum"):
        return None
    # Release 0.1.0 stored no such table, but every model has the reference's marginals.
    scenarios = result.tables["scenarios"]
    model = scenarios[scenarios["point"] == 0]
    mass = tail_mass(result.details["level"])
    return sum(tail_mean(column, model["weight"].to_numpy(), mass) for column in model.iloc[:, 3:].to_numpy(float).T)


def _diversification(result: Result) -> list[Section]:
    total = _undiversified(result)
    reference = result.points[0].reference
    if total is None or reference is None or len(result.details["risks"]) < 2:
        return []
    name = MEASURE_NAMES[result.details["measure"]]
    figures = {"reference": reference} | {point_label(point): _before_penalty(point) for point in result.points}
    benefits = {model: denoised(total - figure, total) for model, figure in figures.items()}
    table = pd.DataFrame({"model": list(figures), name: list(figures.values()), "benefit": list(benefits.values())})
    if total > 0:
        table["share of the undiversified figure"] = [f"{benefit / total:.1%}" for benefit in benefits.values()]
    if result.details["loss"] == "the sum":
        text = f"The risks' own {name} figures add up to {rounded(total, 5)}."
    else:
        text = f"If all risks moved in step, the {name} would be {rounded(total, 5)}."
    text += f" The reference model lies {_offset(benefits['reference'])} that"
    for index in furthest_points(result):
        model = point_label(result.points[index])
        text += f"; the model for the {model} lies {_offset(benefits[model])} it"
    text += "."
    if min(benefits.values()) < 0:
        text += " A negative benefit is possible, since risks in step need not be the worst case for this figure."
    return [Section("The diversification benefit", text, tables={"Diversification": table})]


def _before_penalty(point: Point) -> float:
    penalty = point.extra.get("penalty") or 0.0
    return (math.nan if point.value is None else point.value) + (penalty if point.side == "worst" else -penalty)


def _offset(benefit: float) -> str:
    return f"{rounded(abs(benefit))} {'below' if benefit > 0 else 'above'}" if benefit else "at"


def _drivers(result: Result) -> list[Section]:
    if "drivers" not in result.tables:
        return []
    drivers = result.tables["drivers"]
    risks = [f"{_MODEL_PREFIX}{risk}" for risk in result.details["risks"]]
    identifiers = drivers.columns.drop([*_DRIVER_COLUMNS, *risks])
    tables = {}
    for index, rows in drivers.groupby("point", sort=False):
        rows = rows.head(_MOST_SCENARIOS)
        names = {"source_row": "row (from 0)", "reference_loss": "loss as given", "model_loss": "loss in the model"}
        largest = rows[risks].abs().mean().nlargest(_MOST_RISKS).index
        table = rows[[*identifiers, *names, "contribution", *(risk for risk in risks if risk in largest)]]
        table = table.dropna(axis=1, how="all").rename(
            columns=names | {risk: risk.removeprefix(_MODEL_PREFIX) for risk in risks}
        )
        tables[f"In the model for the {point_label(result.points[index])}"] = table
    if result.details["measure"] in ("es", "mean"):
        text = "The scenarios that add most to the figure"
    else:
        text = "The scenarios whose loss the model changes most"
    text += ", with the largest risks' values in the model. A scenario that is split shows the mean of its parts."
    return [
        Section(
            "The scenarios that drive the result",
            f"{text} scenarios.csv has the whole model, which is one among many.",
            tables=tables,
        )
    ]
