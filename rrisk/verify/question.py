"""The question, rebuilt from the stored config; and what the result claims beside its figures.

Each family gives the points that its keys ask for, and the title that states them. The claims are each point's
`certified`, the status, and the warnings that follow from the brackets.
"""

import math
import re
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

from rrisk.verify.audit import GIVEN, OPEN, Audit, CannotRecheck, Scale
from rrisk.verify.run import Record, Run, StoredPoint, listed, place

_SIDES = {"worst": ["worst"], "best": ["best"], "both": ["worst", "best"]}
_MEASURES = {"es": "ES", "var": "VaR"}
_LOSSES = {
    "losses.Sum": "the sum",
    "losses.Maximum": "the maximum",
    "losses.StopLoss": "the stop-loss",
    "losses.Layer": "the layer",
    "losses.Variance": "the sum's squared deviation",
    "reinsurance.Programme": "the net loss",
    "sums.Trigger": "the trigger",
}
_MOST_WARNED = 6  # A run names this many points that are not certified, and counts the rest.


class Asked(NamedTuple):
    """A side and the `at` of each point. `{}` in the title stands for the payoff, as Python shows it."""

    points: list[tuple[str, Record]]
    title: str


def check_question(run: Run) -> None:
    audit = run.audit
    audit.section = "The question"
    family = run.settings["problem.name"]
    if family not in _FAMILIES:
        raise CannotRecheck(f"{family} is not a built-in family, so its mathematics is unknown here")
    for group in dict.fromkeys(key.partition(".")[0] for key in run.settings):
        given = [f"{key}={value!s:.300}" for key, value in run.group(group).items() if value not in (None, [])]
        if given:
            audit.say(GIVEN, f"{group}: {', '.join(given).replace('_target_=', '')}")
    solver = run.settings["solver.name"]
    as_asked = run.result["problem"] == family and solver in ("auto", run.result["solver"])
    audit.require(as_asked, f"the result is for problem={family} and solver={solver}")
    asked = _FAMILIES[family](run, run.group("problem"))
    _check_title(run, asked.title)
    # The radius beside a target is the answer.
    answered = [
        (point["side"], {"target": point["at"]["target"]} if "target" in point["at"] else point["at"])
        for point in run.points
    ]
    for point in asked.points:
        audit.require(point in answered, f"the result answers the {place(*point, 10)}")
    no_other = len(answered) <= len(asked.points) and all(point in asked.points for point in answered)
    audit.require(no_other, "it has no point that was not asked")


def function_keys(run: Run, default: str) -> Record:
    """The keys of the loss or payoff. The one that is not the family's `default` takes its place if it is given."""
    return run.group("payoff" if default == "loss" else "loss") or run.group(default)


def built_in_name(keys: Record) -> str | None:
    """Such as "losses.Sum", or None for the user's own code."""
    name = keys["_target_"].removeprefix("rrisk.functions.")
    return None if name == keys["_target_"] else name


def measure_named(name: str) -> str:
    return "es" if name.lower() in ("tvar", "cvar") else name.lower()


def _check_title(run: Run, title: str) -> None:
    """A built-in payoff must have its name there, and each number shown with it must be the config's."""
    before, has_payoff, after = title.partition("{}")
    shown = run.result["title"].removeprefix(before).removesuffix(after) if has_payoff else ""
    fits = run.result["title"] == before + shown + after
    if has_payoff and (name := built_in_name(keys := function_keys(run, "payoff"))):
        numbers = [(key, float(text)) for key, text in re.findall(r"(\w+)=(-?\d[\d.e+-]*)", shown)]
        fits &= shown.partition("(")[0] == name.rpartition(".")[2]
        fits &= all(keys.get(key) in (None, number) for key, number in numbers)
    run.audit.require(fits, f"the title states it: {before}{shown if fits else 'the payoff' * bool(has_payoff)}{after}")


def _grid(side: str, **axes: list[Any]) -> list[tuple[str, Record]]:
    cells = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    return list(product(_SIDES[side], cells))


def _floats(setting: Any) -> list[float]:
    return [float(value) for value in listed(setting)]


def _which(side: str) -> str:
    return " and ".join(_SIDES[side]).capitalize()


def _aggregation(run: Run, keys: Record) -> Asked:
    details = run.result["details"]
    loss = _LOSSES.get(built_in_name(function_keys(run, "loss")) or "", details["loss"])
    measure = measure_named(keys["measure"])
    level = keys["level"] if measure in _MEASURES else None
    targets = _floats(keys.get("target"))
    stated = [details["loss"], details["measure"], details["level"], details.get("threshold"), details.get("target")]
    asked = [loss, measure, level, keys.get("threshold"), targets or None]
    run.audit.require(stated == asked, "its details give the loss, measure, level, threshold and target as asked")
    if level is not None:
        figure = f"{_MEASURES[measure]} at {level:.10g} of {loss}"
    elif measure == "exceedance":
        figure = f"probability that {loss} exceeds {keys['threshold']:,.10g}"
    elif measure == "mean":
        figure = f"mean of {loss}"
    else:
        raise CannotRecheck(f"this release does not know the measure {measure!r}")
    side = keys["side"]
    if targets:
        return Asked(_grid(side, target=targets), f"Least radius at which the worst {figure} reaches the target")
    if powers := _floats(keys["penalty.power"]):
        points = _grid(side, power=powers, scale=_floats(keys["penalty.scale"]))
        return Asked(points, f"{_which(side)} {figure}, net of the penalty")
    return Asked(_grid(side, radius=_floats(keys["radius"]) or [0.1]), f"{_which(side)} {figure}")


def _marginals_only(run: Run, keys: Record) -> Asked:
    measures = list(dict.fromkeys(map(measure_named, listed(keys["measure"]))))
    figures = " and ".join(_MEASURES[measure] for measure in measures)
    risks = len(run.result["details"]["risks"])
    title = f"{_which(keys['side'])} {figures} of a sum of {risks} risks, from the marginals alone"
    return Asked(_grid(keys["side"], measure=measures, level=_floats(keys["level"])), title)


def _shift(run: Run, keys: Record) -> Asked:
    radii = {} if keys["radius"] is None else {"radius": _floats(keys["radius"])}
    return Asked(_grid(keys["side"], h=_floats(keys["h"]), **radii), "Mean of {} under Wasserstein uncertainty")


def _martingale(run: Run, keys: Record) -> Asked:
    assets = {"assets": keys["assets"]} if len(listed(keys["assets"])) > 1 else {}
    return Asked(_grid(keys["side"], **assets, h=_floats(keys["h"])), "Price of {} under martingale uncertainty")


def _quotes(run: Run, keys: Record) -> Asked:
    return Asked(_grid(keys["side"]), "No-arbitrage price of {}: worst is the upper bound, best the lower")


def _sharing(run: Run, keys: Record) -> Asked:
    return Asked(_grid("best"), f"Least total capital of {len(agent_entries(run))} agents")


def agent_entries(run: Run) -> list[Record]:
    """The agents' keys, whether they were given in a list or by name."""
    by_name: dict[str, Record] = {}
    for key, value in run.group("problem.agents").items():
        name, _, parameter = key.rpartition(".")
        by_name.setdefault(name, {})[parameter] = value
    return run.settings.get("problem.agents") or list(by_name.values())


def _cva(run: Run, keys: Record) -> Asked:
    stresses = [(name, value) for name in ("theta", "stress") for value in _floats(keys[name])]
    budgets = _grid(keys["side"], eta=_floats(keys["eta"]))
    if not stresses and not budgets:
        stresses = [("theta", value) for value in (-math.inf, 0.0, math.inf)]
    points = [("best" if value < 0 else "worst", {name: value}) for name, value in stresses] + budgets
    if grid := run.group("problem.gaussian"):
        power = grid.get("power", 1)
        return Asked(points, f"E[X{f'^{power}' * (power > 1)} Y] for standard normal X and Y")
    is_bilateral = any(value is not None for key, value in run.group("problem.own").items() if key != "recovery")
    dates = run.table("by_date")["time"].nunique() - 1  # The last outcome is no default.
    counts = f"{run.result['details']['paths']:,} paths, {dates} dates"
    return Asked(points, f"{'Bilateral ' * is_bilateral}CVA under wrong-way risk: {counts}")


_FAMILIES: dict[str, Callable[[Run, Record], Asked]] = {
    "aggregation": _aggregation,
    "marginals_only": _marginals_only,
    "shift": _shift,
    "martingale": _martingale,
    "quotes": _quotes,
    "sharing": _sharing,
    "cva": _cva,
}


def check_claims(run: Run) -> None:
    """No side was passed over, and the status and the warnings follow from the brackets."""
    audit = run.audit
    for point in run.each_point():
        _check_bracket(audit, point)
    audit.section = "The status"
    doubtful = [point for point in run.points if not _is_certified(point) and math.isfinite(point["value"] or 0)]
    warnings = run.result.get("warnings", [])
    if "evidence" in run.result:  # The first release had no warnings, and a looser rule for the status.
        _check_status(run, doubtful, warnings)
        for point in doubtful[:_MOST_WARNED]:
            opening = f"The {place(point['side'], point['at'], 6)}"
            audit.require(any(text.startswith(f"{opening}: ") for text in warnings), f"a warning names: {opening}")
    for text in warnings:
        audit.say(GIVEN, f"the run warns: {text}")


def _check_bracket(audit: Audit, point: StoredPoint) -> None:
    for end in ("lower", "upper"):
        if point[end] is None:
            audit.say(OPEN, f"the {end} side: the run states none")
        elif not point.is_bound(end):
            audit.say(OPEN, f"the {end} side, {point[end]:.10g}: it is an estimate, which nothing stored proves")
        elif (audit.section, end) not in audit.rechecked:
            audit.say(OPEN, f"the {end} side, {point[end]:.10g}")
        elif point[f"{end}_basis"] != "proven":
            audit.say(OPEN, f"the {end} side's Monte Carlo error: the figure was rechecked on the drawn scenarios only")
    lower, upper = _bounds(point)
    if (value := point["value"]) is not None:
        inside = Scale(spread=0.0, centre=point["reference"] or 0.0).agrees(min(max(value, lower), upper), value)
        audit.require(inside, f"the value {value:.10g} lies between the bounds")
    if "certified" in point:
        rule = "within 5% of the margin or 0.1% of the figure"
        audit.require(
            point["certified"] == _is_certified(point), f"certified={point['certified']} says if it is {rule}"
        )


def _bounds(point: StoredPoint) -> tuple[float, float]:
    lower = point["lower"] if point.is_bound("lower") else -math.inf
    return lower, point["upper"] if point.is_bound("upper") else math.inf


def _is_certified(point: StoredPoint) -> bool:
    lower, upper = _bounds(point)
    margin = 0.0 if point["reference"] is None else max(lower - point["reference"], point["reference"] - upper)
    return abs(upper - lower) <= max(0.05 * margin, 0.001 * abs(lower), 0.001 * abs(upper)) < math.inf


def _check_status(run: Run, doubtful: list[StoredPoint], warnings: list[str]) -> None:
    keys = run.settings
    accepted = keys.get("problem.tolerance" if run.result["solver"] == "exact" else "solver.target_gap") or 0.0
    gaps = [(upper - lower, max(abs(lower), abs(upper))) for lower, upper in map(_bounds, doubtful)]
    is_wide = any(accepted * size < gap < math.inf for gap, size in gaps)
    is_one_sided = any(None in (point["lower"], point["upper"]) for point in run.points)
    is_infinite = any(math.isinf(point["value"] or 0) and not point.is_bound(point.far) for point in run.points)
    is_stopped = any(re.search(r"stopped at .*max_(seconds|time)", text) for text in warnings)
    has_limit = keys.get("solver.max_seconds") or run.record.get("trainer", {}).get("max_time")
    status = run.result["status"]
    holds, meaning = {
        "converged": (
            not (is_wide or is_one_sided or is_infinite or is_stopped),
            "every point has two sides, none is wider than was accepted, and no limit stopped the run",
        ),
        "not_converged": (warnings and not is_infinite and not is_stopped, "a warning says why"),
        "time_limit": (has_limit and is_stopped, "a limit was set, and a warning says that it stopped the run"),
        "unbounded": (is_infinite, "a figure is infinite"),
    }[status]
    run.audit.require(bool(holds), f"the status is {status}: {meaning}")
