"""A CVA result: the joint laws, the stress curve, and the exposure at default and the sensitivities by date."""

import math
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.result import Point, Result
from rrisk.report.explanation import Explanation, Section, furthest_points
from rrisk.report.figures import (
    COLOURS,
    PALETTE,
    Plot,
    finished,
    finite,
    label,
    new_figure,
)
from rrisk.report.wording import (
    denoised,
    point_label,
    rounded,
)

_MOST_LINES = 3  # on each side
_MOST_DATES = 10
_DIAL = (
    "θ says how far the pairing may stray from the reference: 0 keeps it, and an infinite θ allows any pairing. The "
    "stress is θ on a scale from -1 to 1."
)


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    rows = []
    for point in result.points:
        share = point.extra["share_of_independent"]
        shift = point.extra["parallel_shift"]
        rows.append(
            {"side": point.side, "theta": point.extra["theta"], "stress": point.extra["stress"]}
            | {"entropy": point.extra["entropy"] and denoised(point.extra["entropy"], 1.0)}
            | {"CVA": _money(point.value), "of independent": None if share is None else f"{share:.1%}"}
            | {"penalised objective": _money(point.extra["penalised_objective"])}
            | {"+1 bp at each date": None if shift is None else shift * 1e-4}
        )
    title = "The joint laws (penalised objective = CVA - entropy / theta)"
    tables = {title: pd.DataFrame(rows).dropna(axis=1, how="all")}
    if "constraints" in result.tables:
        tables["Constraints (sensitivity: of the CVA to the target)"] = result.tables["constraints"]
    return tables


def _money(value: float | None) -> str | None:
    """To the cent, for comparing with a desk's own report."""
    if value is None:
        return None
    return f"{value:,.2f}" if 100 <= abs(value) < 1e15 else f"{value:.6g}"


def plots(result: Result) -> list[Plot]:
    curve = [_stress_curve(result)] if len(result.points) > 1 or "stress_curve" in result.tables else []
    if "grid" in result.details:
        return curve + ([_joint_mass(result)] if "joint_law" in result.tables else [])
    return [*curve, *_by_date(result)]


def _stress_curve(result: Result) -> Plot:
    figure, axes = new_figure()
    axes.axhline(result.details["independent_cva"], ls="--", lw=1, color=COLOURS["reference"], label="independent")
    if "stress_curve" in result.tables:
        curve = result.tables["stress_curve"]
        axes.plot(curve["stress"], curve["cva"], "k", label="tempered bound")
        axes.vlines(curve["stress"], finite(curve["lower"]), finite(curve["upper"]), "k", lw=1)
        if curve["gaussian_copula"].notna().any():
            name = "Gaussian copula, by correlation"
            axes.plot(curve["stress"], curve["gaussian_copula"], "--", color=PALETTE[0], label=name)
    for point in result.points:
        stress = point.extra["stress"]
        axes.plot(stress, finite(point.value), "o", color=COLOURS[point.side], label=f"{point.side} side")
        axes.plot([stress, stress], finite([point.lower, point.upper]), color=COLOURS[point.side])
    axes.set(xlabel="stress (-1 is the best case, 0 the reference, 1 the worst case)", xlim=(-1.05, 1.05))
    axes.set(ylabel="expected value" if "grid" in result.details else "CVA")
    return finished("stress_curve", "The stress curve", figure)


def _by_date(result: Result) -> list[Plot]:
    table = result.tables["by_date"]
    exposures, exposure = new_figure()
    sensitivities, sensitivity = new_figure()
    for party, rows in table[table["party"] != "none"].groupby("party", sort=False):
        first = party == "counterparty"
        style: dict[str, Any] = {
            "ls": "-" if first else ":",
            "marker": ".",
            "markersize": 4,
            "color": COLOURS["reference"],
        }
        independent = rows[rows["point"] == 0]
        name = "independent" if first else "if we default"
        exposure.plot(independent["time"], independent["independent_exposure"], **style, label=name)
        for index, point, strength in _drawn_points(result):
            own = rows[rows["point"] == index]
            style |= {"color": COLOURS[point.side], "label": _name(point) if first else None, "alpha": strength}
            sensitivity.plot(own["time"], own["sensitivity"] * 1e-4, **style)
            if not np.allclose(own["exposure_at_default"], own["independent_exposure"], rtol=1e-9, atol=0):
                exposure.plot(own["time"], own["exposure_at_default"], **style)
    label(exposure, "default date, years", "mean exposure given default")
    label(sensitivity, "default date, years", "change in CVA")
    return [
        finished("exposure_at_default", "Exposure at default, before recovery", exposures, shows_data=True),
        finished("sensitivities", "One more basis point of default probability, by date", sensitivities, True),
    ]


def _drawn_points(result: Result) -> list[tuple[int, Point, float]]:
    """A few points of each side, always with the most stressed, and how strongly to draw each."""
    chosen = []
    for side in ("worst", "best"):
        ranked = [(index, point) for index, point in enumerate(result.points) if point.side == side]
        ranked.sort(key=lambda entry: -abs(entry[1].extra["theta"]))
        for rank, (index, point) in enumerate(ranked[:: math.ceil(len(ranked) / _MOST_LINES) or 1]):
            chosen.append((index, point, 1 - 0.35 * rank))
    return chosen


def _name(point: Point) -> str:
    ((key, value),) = point.at.items()
    if math.isinf(point.extra["theta"]):
        return f"{point.side} case"
    return f"{key} = {value:g}" + f", {point.side}" * (key == "eta")


def _joint_mass(result: Result) -> Plot:
    index = max(range(len(result.points)), key=lambda each: np.nan_to_num(result.points[each].extra["theta"], posinf=0))
    law = result.tables["joint_law"].query("point == @index")
    grid = result.details["grid"]
    masses = np.zeros((len(grid), len(grid)))
    masses[law["outcome"], law["path"]] = law["weight"]
    figure, axes = new_figure(size=(5.6, 4.6))
    figure.colorbar(axes.pcolormesh(grid, grid, masses, cmap="Reds"), label="probability mass")
    axes.set(xlabel="X", ylabel="Y", aspect="equal")
    return finished("joint_mass", f"The joint law at {_name(result.points[index])}", figure)


def explain(result: Result) -> Explanation:
    figure = "mean" if "grid" in result.details else "CVA"
    if "grid" in result.details:
        question = f"{result.title}: how far can it move, if both laws are kept and only their dependence varies?"
    else:
        question = (
            "How far can the CVA move, if exposure and default are not independent? The exposure paths and the default "
            "curve are kept, and only the way in which they are paired varies."
        )
    sections = [
        Section("How the figure depends on the stress", plots=["stress_curve"]),
        *_dates(result),
        Section("Exposure and sensitivity by date", plots=["exposure_at_default", "sensitivities"]),
    ]

    def subject(point: Point) -> str:
        if math.isinf(point.extra["theta"]):
            return f"the {point.side} {figure} under any pairing"
        ((key, value),) = point.at.items()
        dial = f"{'θ' if key == 'theta' else key} = {rounded(value)}"
        return f"the {point.side} {figure} at {dial}" if key == "eta" else f"the {figure} at {dial}"

    reference = "under independence" if result.details["independent_reference"] else "under the reference copula"
    inputs = "this grid" if "grid" in result.details else "these paths"
    return Explanation(f"{question} {_DIAL}", sections, reference=reference, inputs=inputs, subject=subject)


def _dates(result: Result) -> list[Section]:
    if "grid" in result.details:
        return []
    index = furthest_points(result)[0]
    table = result.tables["by_date"]
    rows = table[(table["point"] == index) & (table["party"] != "none")]
    rows = rows.loc[rows["contribution"].abs().nlargest(_MOST_DATES).index]
    chosen = pd.DataFrame(
        {
            "who defaults": rows["party"],
            "date": rows["date"],
            "probability": rows["probability"],
            "exposure if independent": rows["independent_exposure"],
            "exposure at default": rows["exposure_at_default"],
            "contribution": rows["contribution"],
        }
    )
    text = f"The largest contributions to the CVA, for the {point_label(result.points[index])}. by_date.csv has all."
    return [Section("The default dates that drive the result", text, tables={"Dates": chosen})]
