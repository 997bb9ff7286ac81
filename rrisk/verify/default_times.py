"""The law of who defaults first and when, from the curves as they were given."""

import numpy as np

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, Audit
from rrisk.verify.run import Array, Run

_FORMS = ("hazard", "spreads", "survival", "default_probabilities", "cumulative_probabilities", "default_times")


def check_probabilities(run: Run, audit: Audit, times: Array, stated: Array) -> None:
    """`stated` is for the counterparty first at each date; then, if we can default, us first at each; then neither."""
    audit.require((stated >= 0).all() and abs(stated.sum() - 1) <= 1e-9, "the outcomes' probabilities are a law")
    if run.settings.get("problem.cds_convention") == "standard":
        audit.say(GIVEN, "the default probabilities in by_date.csv, which the run took from standard CDS quotes")
        return
    theirs = _curve(run, "problem", times)
    ours = _curve(run, "problem.own", times)
    if theirs is None:
        raise ValueError("no default curve was given")
    if ours is None:
        found = theirs
    else:  # The two are independent. If both default in one interval, each is first half of the time.
        found = np.concatenate([theirs[:-1] * _outlives(ours), ours[:-1] * _outlives(theirs), [theirs[-1] * ours[-1]]])
    audit.require(
        np.allclose(stated, found, rtol=1e-8, atol=1e-14), "they follow from the default curve that was given"
    )


def _outlives(law: Array) -> Array:
    return (np.cumsum(law[::-1])[::-1] - law / 2)[:-1]


def _curve(run: Run, prefix: str, times: Array) -> Array | None:
    """The probability of default in the interval up to each time, then of none. The last hazard goes on."""
    given = inputs.default_curve(run, run.group(prefix), _FORMS)
    if given is None:
        return None
    form, values, tenors = given
    if form == "default_times":
        return np.bincount(np.searchsorted(times, values), minlength=len(times) + 1) / len(values)
    tenors = times[-len(values) :] if tenors is None else tenors
    widths = np.diff(tenors, prepend=0)
    if form == "spreads":
        values = _hazards(values, widths, run.settings[f"{prefix}.recovery"], run.settings["problem.rate"])
    if form in ("hazard", "spreads"):
        integrated = np.cumsum(values * widths)
    else:
        defaulted = np.cumsum(values) if form == "default_probabilities" else values
        integrated = np.minimum(-np.log(values if form == "survival" else (1 - defaulted).clip(0)), 700)
    knots = np.append(0, tenors[tenors > 0])
    integrated = np.append(0, integrated[tenors > 0])
    last = np.diff(integrated)[-1] / np.diff(knots)[-1]
    alive = np.exp(-np.interp(times, knots, integrated) - last * np.maximum(times - knots[-1], 0))
    return -np.diff([1, *alive, 0])


def _hazards(spreads: Array, widths: Array, recovery: float, rate: float) -> Array:
    """The hazard in each interval at which a CDS with a continuous premium is worth nothing, by bisection."""
    hazards = np.zeros(len(spreads))
    for index, spread in enumerate(spreads):
        low = 0.0
        high = 1e4
        for _ in range(80):
            hazards[index] = (low + high) / 2
            decay = (hazards + rate) * widths
            annuities = np.exp(decay - np.cumsum(decay)) * widths * np.where(decay == 0, 1, -np.expm1(-decay) / decay)
            if (((1 - recovery) * hazards - spread) * annuities)[: index + 1].sum() > 0:
                high = hazards[index]
            else:
                low = hazards[index]
    return hazards
