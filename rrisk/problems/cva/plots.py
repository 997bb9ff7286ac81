"""The tables and plots of a CVA result: the stress curve, the exposure at default and the sensitivities."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rrisk.core.result import Point, Result
from rrisk.report.figures import COLOURS, Plot, new_figure

_MOST_LINES = 3  # on each side


def summary_tables(result: Result) -> dict[str, pd.DataFrame]:
    rows = []
    for point in result.points:
        share = point.extra["share_of_independent"]
        shift = point.extra["parallel_shift"]
        rows.append(
            {"side": point.side, **{name: point.extra[name] for name in ("theta", "stress", "entropy")}}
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
    independent = result.details["independent_cva"]
    if "stress_curve" in result.tables:
        curve = result.tables["stress_curve"]
        axes.plot(curve["stress"], curve["cva"], color="black", linewidth=1.2, label="tempered bound")
        axes.vlines(curve["stress"], curve["lower"], curve["upper"], color="black", linewidth=0.6)
        if curve["gaussian_copula"].notna().any():
            axes.plot(
                curve["stress"],
                curve["gaussian_copula"],
                "-.",
                color="#2e8b57",
                label="Gaussian copula, by correlation",
            )
    for side in dict.fromkeys(point.side for point in result.points):
        points = [point for point in result.points if point.side == side]
        stress, *ends = np.array([(p.extra["stress"], p.value, p.lower, p.upper) for p in points], dtype=float).T
        axes.plot(stress, ends[0], "o", color=COLOURS[side], label=f"{side} side")
        axes.vlines(stress, ends[1], ends[2], color=COLOURS[side])
    axes.axhline(independent, color=COLOURS["reference"], linestyle="--", linewidth=1, label="independent")
    axes.set(xlabel="stress (-1 is the best case, 0 the reference, 1 the worst case)", xlim=(-1.05, 1.05))
    axes.set_ylabel("expected value" if "grid" in result.details else "CVA")
    if result.points[0].extra["share_of_independent"] is not None:
        shares = axes.secondary_yaxis(
            "right", (lambda cva: 100 * cva / independent, lambda share: share * independent / 100)
        )
        shares.set_ylabel("% of the independent CVA")
    axes.legend(frameon=False)
    return Plot("stress_curve", "The stress curve", figure)


def _by_date(result: Result) -> list[Plot]:
    table = result.tables["by_date"].query("party != 'none'")
    exposure_figure, exposure = new_figure()
    sensitivity_figure, sensitivity = new_figure()
    for party, rows in table.groupby("party", sort=False):
        first = party == "counterparty"
        style = "-" if first else ":"
        independent = rows[rows["point"] == 0]
        _line(
            exposure,
            independent,
            "independent_exposure",
            style,
            COLOURS["reference"],
            "independent" if first else "if we default",
        )
        for index, point, strength in _shown(result):
            own = rows[rows["point"] == index]
            name = _name(point) if first else None
            _line(
                sensitivity, own.assign(bp=own["sensitivity"] * 1e-4), "bp", style, COLOURS[point.side], name, strength
            )
            if not np.allclose(own["exposure_at_default"], own["independent_exposure"], rtol=1e-9, atol=0):
                _line(exposure, own, "exposure_at_default", style, COLOURS[point.side], name, strength)
    exposure.set(xlabel="default date, years", ylabel="mean exposure given default")
    sensitivity.set(xlabel="default date, years", ylabel="change in CVA")
    for axes in (exposure, sensitivity):
        axes.legend(frameon=False)
    return [
        Plot("exposure_at_default", "Exposure at default, before recovery", exposure_figure, shows_data=True),
        Plot(
            "sensitivities", "One more basis point of default probability, by date", sensitivity_figure, shows_data=True
        ),
    ]


def _shown(result: Result) -> list[tuple[int, Point, float]]:
    """A few points of each side, always with the most stressed, and how strongly to draw each."""
    shown = []
    for side in ("worst", "best"):
        ranked = [(index, point) for index, point in enumerate(result.points) if point.side == side]
        ranked.sort(key=lambda entry: -abs(entry[1].extra["theta"]))
        for rank, (index, point) in enumerate(ranked[:: math.ceil(len(ranked) / _MOST_LINES) or 1]):
            shown.append((index, point, 1 - 0.35 * rank))
    return shown


def _name(point: Point) -> str:
    ((key, value),) = point.at.items()
    if math.isinf(point.extra["theta"]):
        return f"{point.side} case"
    return f"{key} = {value:g}" + f", {point.side}" * (key == "eta")


def _line(
    axes: Axes, rows: pd.DataFrame, column: str, style: str, colour: str, name: str | None, strength: float = 1
) -> None:
    axes.plot(rows["time"], rows[column], style, marker=".", markersize=3, color=colour, label=name, alpha=strength)


def _joint_mass(result: Result) -> Plot:
    index = max(range(len(result.points)), key=lambda each: np.nan_to_num(result.points[each].extra["theta"], posinf=0))
    law = result.tables["joint_law"].query("point == @index")
    grid = result.details["grid"]
    masses = np.zeros((len(grid), len(grid)))
    masses[law["outcome"], law["path"]] = law["weight"]
    figure, axes = new_figure(size=(5.6, 4.6))
    figure.colorbar(axes.pcolormesh(grid, grid, masses, cmap="Reds"), label="probability mass")
    axes.set(xlabel="X", ylabel="Y", aspect="equal")
    return Plot("joint_mass", f"The joint law at {_name(result.points[index])}", figure)
