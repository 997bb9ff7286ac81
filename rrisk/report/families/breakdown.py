"""The report's account of an aggregation result: diversification, contributions, pairs and scenarios."""

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.functions.tails import tail_mass, tail_mean
from rrisk.report.charts import COLOURS, Chart, bar_panel
from rrisk.report.curves import point_label
from rrisk.report.explanation import Section, furthest_points, rounded

MEASURE_NAMES = {"es": "ES", "var": "VaR", "mean": "mean", "exceedance": "probability"}
MODEL_PREFIX = "model:"
USUAL_TAIL = 0.05  # The tail that the stored tables take, if the measure has no level.
_MOST_BARS = 12
_MOST_SCENARIOS = 10
_MOST_RISKS = 4  # Beside each scenario.
_DRIVER_COLUMNS = ("point", "source_row", "reference_loss", "model_loss", "contribution")


def breakdown_charts(result: Result) -> list[Chart]:
    charts = []
    for title, table in contribution_table(result).items():
        table = table.loc[table["reference"].abs().fillna(0).nlargest(_MOST_BARS).index]
        charts.append(_bars("contributions", title, table.set_index("risk"), ""))
    if "pairs" in result.tables:
        pairs = _pair_table(result).head(_MOST_BARS)
        charts.append(_bars("pairs", "Risks that are extreme together", 100 * pairs, "chance, in %"))
    return charts


def breakdown_sections(result: Result) -> list[Section]:
    sections = _diversification(result)
    if tables := contribution_table(result):
        adds_up = (result.details["measure"], result.details["loss"]) == ("es", "the sum")
        text = f"The mean of each risk {_where(result)}. They {'add' if adds_up else 'need not add'} up to the figure."
        sections.append(Section("Each risk's contribution", text, ["contributions"], tables))
    text = ""
    if "pairs" in result.tables:
        mass = USUAL_TAIL if result.details["level"] is None else tail_mass(result.details["level"])
        text = (
            f"The chance that one risk is in its own worst {100 * mass:.4g}%, given that the other is (the rarer, if "
            f"one is seldom above its least value). Independent risks have {100 * mass:.4g}%, and risks in step 100%. "
            "Other models may reach the same figure with other pairs."
        )
    sections.append(Section("Which risks become extreme together", text, ["pairs", "scenarios"]))
    return [*sections, *_drivers(result)]


def contribution_table(result: Result) -> dict[str, pd.DataFrame]:
    """By its title; nothing for an old run that has none."""
    name = next((name for name in ("contributions", "tail_means") if name in result.tables), None)
    if name is None:
        return {}
    long = result.tables[name]
    points = long["point"].unique()
    risks = result.details["risks"]
    wide = {"risk": risks, "reference": long["reference"].to_numpy()[: len(risks)]}
    for index in points[np.unique(np.linspace(len(points) - 1, 0, min(len(points), 4)).round().astype(int))]:
        wide[point_label(result.points[index])] = long["extreme"][long["point"] == index].to_numpy()
    adds_up = name == "contributions" and result.details["loss"] == "the sum"
    return {"Contributions to ES" if adds_up else "Mean of each risk in the tail of the loss": pd.DataFrame(wide)}


def _where(result: Result) -> str:
    details = result.details
    if details["measure"] == "exceedance":
        return f"when the loss exceeds {details['threshold']:,.10g}"
    mass = USUAL_TAIL if details["level"] is None else tail_mass(details["level"])
    return f"in the worst {100 * mass:.4g}% of the losses"


def _bars(name: str, title: str, table: pd.DataFrame, label: str) -> Chart:
    """Each column's name begins with its side."""
    series = {str(heading): (column, COLOURS[str(heading).split()[0]]) for heading, column in table.items()}
    return Chart(name, title, [bar_panel(list(map(str, table.index)), series, label)])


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
    benefits = {
        label: total - figure if abs(total - figure) > 1e-9 * abs(total) else 0.0 for label, figure in figures.items()
    }
    table = pd.DataFrame({"model": list(figures), name: list(figures.values()), "benefit": list(benefits.values())})
    if total > 0:
        table["share of the undiversified figure"] = [f"{benefit / total:.1%}" for benefit in benefits.values()]
    if result.details["loss"] == "the sum":
        text = f"The risks' own {name} figures add up to {rounded(total, 5)}."
    else:
        text = f"If all risks moved in step, the {name} would be {rounded(total, 5)}."
    text += f" The reference model lies {_offset(benefits['reference'])} that"
    for index in furthest_points(result):
        label = point_label(result.points[index])
        text += f"; the model for the {label} lies {_offset(benefits[label])} it"
    text += "."
    if min(benefits.values()) < 0:
        text += " A negative benefit is possible, since risks in step need not be the worst case for this figure."
    return [Section("The diversification benefit", text, tables={"Diversification": table})]


def _before_penalty(point: Point) -> float:
    assert point.value is not None
    penalty = point.extra.get("penalty") or 0.0
    return point.value + (penalty if point.side == "worst" else -penalty)


def _offset(benefit: float) -> str:
    return f"{rounded(abs(benefit))} {'below' if benefit > 0 else 'above'}" if benefit else "at"


def _drivers(result: Result) -> list[Section]:
    if "drivers" not in result.tables:
        return []
    drivers = result.tables["drivers"]
    risks = [f"{MODEL_PREFIX}{risk}" for risk in result.details["risks"]]
    identifiers = drivers.columns.drop([*_DRIVER_COLUMNS, *risks])
    tables = {}
    for index, rows in drivers.groupby("point", sort=False):
        rows = rows.head(_MOST_SCENARIOS)
        names = {"source_row": "row (from 0)", "reference_loss": "loss as given", "model_loss": "loss in the model"}
        largest = rows[risks].abs().mean().nlargest(_MOST_RISKS).index
        table = rows[[*identifiers, *names, "contribution", *(risk for risk in risks if risk in largest)]]
        table = table.dropna(axis=1, how="all").rename(
            columns=names | {risk: risk.removeprefix(MODEL_PREFIX) for risk in risks}
        )
        tables[f"In the model for the {point_label(result.points[index])}"] = table
    if result.details["measure"] in ("es", "mean"):
        text = "The scenarios that add most to the figure"
    else:
        text = "The scenarios whose loss the model changes most"
    text += ", with the largest risks' values in the model. A scenario that is split shows the mean of its parts."
    return [Section("The scenarios that drive the result", f"{text} scenarios.csv has the whole model.", tables=tables)]
