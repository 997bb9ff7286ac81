"""Sharing: the least total capital of agents who split one loss L.

The attained side is the stored allocation. The dual side is the pricing measure Q in `pricing.csv`: each agent's
capital is at least E_Q[share] less a penalty, so the total is at least E_Q[L] less all the penalties.

The risk measures are written again here. Each takes rising values with their probabilities.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, rel_entr

from rrisk.verify import inputs
from rrisk.verify.audit import GIVEN, Audit, CannotRecheck, Scale
from rrisk.verify.laws import mass_above, mean, same_law, same_masses, snapped, spread
from rrisk.verify.quantiles import marginal
from rrisk.verify.question import agent_entries, measure_named
from rrisk.verify.run import Array, Record, Run


def _unknown(pricing: Array, weights: Array) -> float:
    raise CannotRecheck("the penalty of a user's own measure is not known")


@dataclass(frozen=True)
class AgentMeasure:
    """The `capital` of any X is at least E_Q[X] - `penalty(Q, P)`. An agent with a `distortion` needs no penalty."""

    capital: Callable[[Array, Array], float]
    penalty: Callable[[Array, Array], float] = _unknown
    distortion: Callable[[Array], Array] | None = None


def check(run: Run) -> None:
    audit = run.audit
    table = run.table("pricing")
    losses, weights, pricing = (table[name].to_numpy(float) for name in ("loss", "probability", "pricing_probability"))
    _check_law(run, losses, weights)
    agents = [_agent(run, entry) for entry in agent_entries(run)]
    scale = Scale(np.median(np.abs(losses)), spread(losses), np.median(losses), count=len(losses))
    for point in run.each_point():
        if point["reference"] is not None:
            alone = min(agent.capital(losses, weights) for agent in agents)
            audit.equal("the least capital of one agent alone", point["reference"], alone, scale)
        model = partial(_total_capital, run, agents, losses, weights, scale)
        point.recheck(audit, scale, model, partial(_dual_bound, audit, agents, losses, weights, pricing))
        audit.equal("the value is the attained side", point["value"], point["upper"], scale)


def _total_capital(run: Run, agents: list[AgentMeasure], losses: Array, weights: Array, scale: Scale) -> float:
    """Each agent's share of a loss is linear between the knots, and goes on beyond them with the outer slopes."""
    rule = run.arrays(run.result["models"]["allocation"]["file"])
    knots = rule["knots"]
    slopes = np.vstack(
        [rule["slopes"][0], np.diff(rule["shares"], axis=0) / np.diff(knots)[:, None], rule["slopes"][-1]]
    )
    nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, losses)  # A far knot would take the digits.
    shares = rule["shares"][nearest].T + slopes[np.searchsorted(knots, losses)].T * (losses - knots[nearest])
    run.audit.require(scale.agrees(sum(shares), losses), "the agents' shares add up to every loss")
    falls = [np.maximum.accumulate(own) - own > scale.allowed(losses) for own in shares]
    run.audit.require(not np.any(falls), "no share falls as the loss rises")
    return math.fsum(agent.capital(own, weights) for agent, own in zip(agents, shares, strict=True))


def _dual_bound(audit: Audit, agents: list[AgentMeasure], losses: Array, weights: Array, pricing: Array) -> float:
    """Some best allocation has shares that rise with the loss.

    On those, a distortion agent's penalty is 0 if Q gives no tail more than that agent's distortion of its probability.
    """
    audit.require(same_masses(pricing.sum(), 1), "the pricing probabilities add up to 1")
    tails = mass_above(pricing)
    prices = [agent.distortion(mass_above(weights)) for agent in agents if agent.distortion is not None]
    if prices:
        within = same_masses(tails.clip(0), np.min([tails, *prices], axis=0).clip(0))
        audit.require(within, "they price no layer above what a distortion agent asks for it")
    penalties = [agent.penalty(pricing, weights) for agent in agents if agent.distortion is None]
    return mean(losses, pricing) - sum(penalties)


def _check_law(run: Run, losses: Array, weights: Array) -> None:
    audit = run.audit
    is_law = (np.diff(losses) > 0).all() and (weights > 0).all() and same_masses(weights.sum(), 1)
    audit.require(is_law, f"pricing.csv holds a law on {len(losses):,} rising losses")
    if run.settings["data.file"] is not None:
        sample = inputs.scenarios(run, run.group("data"))
        totals = np.asfortranarray(sample.values).sum(1)
        audit.require(same_law(losses, weights, snapped(totals, losses), sample.weights), "it is the input's law")
    elif "kind" in run.group("marginal"):
        law = marginal(run, 1, run.group("marginal"))
        above = np.append(mass_above(weights), 0)
        highest = law.at(np.clip(above * (1 - 1e-9) - 1e-12, 0, 1))
        lowest = law.at(np.clip((above + weights) * (1 + 1e-9) + 1e-12, 0, 1))
        scale = Scale(spread=law.spread, centre=law.middle)
        audit.require(scale.agrees(losses.clip(lowest, highest), losses), "each is a quantile of its cell")
        audit.say(GIVEN, "these quantiles stand for the marginal: both sides are for them")
    else:
        audit.say(GIVEN, "these losses stand for the model that they came from: both sides are for them")


def _agent(run: Run, entry: Record) -> AgentMeasure:
    if "kind" not in entry or isinstance(entry.get("spectrum"), str | dict):
        raise CannotRecheck(f"the agent {entry} is built by the user's own code")
    own = run.own(str(entry["function"])) if "function" in entry else None
    kind = measure_named(str(entry["kind"])).replace("-", "_").replace(" ", "_")
    parameters = {key: value for key, value in entry.items() if key not in ("kind", "name")}
    if kind == "custom":
        return AgentMeasure(lambda values, weights: float(_through_torch(own, values, weights)))
    if kind == "distortion":
        return _distorted(lambda tails: _through_torch(own, tails))
    if kind in _DISTORTIONS:
        return _distorted(lambda tails: _DISTORTIONS[kind](tails, **parameters))
    return _SMOOTH[kind](**parameters)


def _through_torch(function: Any, *arrays: Array) -> Array:
    import torch

    return torch.as_tensor(function(*map(torch.tensor, arrays))).detach().double().numpy()


def _distorted(distortion: Callable[[Array], Array]) -> AgentMeasure:
    def capital(values: Array, weights: Array) -> float:
        return mean(values, -np.diff([1, *distortion(mass_above(weights).clip(max=1)), 0]))

    return AgentMeasure(capital, distortion=lambda tails: distortion(tails.clip(max=1)))


def _es_mixture(tails: Array, levels: Any, weights: Any) -> Array:
    shares = np.atleast_1d(weights) / np.sum(weights)
    return np.minimum(tails[:, None] / (1 - np.atleast_1d(levels)), 1) @ shares


def _spectral(tails: Array, spectrum: Any) -> Array:
    totals = np.cumsum([0, *np.atleast_1d(spectrum)[::-1]])
    return np.interp(tails, np.linspace(0, 1, len(totals)), totals / totals[-1])


def _entropic(tolerance: float) -> AgentMeasure:
    def capital(values: Array, weights: Array) -> float:
        exponents = (values - values[-1]) / tolerance
        mild = exponents[0] > -1  # The logarithm of a mean near 1 would lose its digits.
        return values[-1] + tolerance * (
            np.log1p(weights @ np.expm1(exponents)) if mild else logsumexp(exponents, b=weights)
        )

    return AgentMeasure(
        capital, lambda pricing, weights: tolerance * (rel_entr(pricing, weights) - pricing + weights).sum()
    )


def _mean_variance(aversion: float) -> AgentMeasure:
    return AgentMeasure(
        lambda values, weights: mean(values + aversion * (values - mean(values, weights)) ** 2, weights),
        lambda pricing, weights: float(weights @ (pricing / weights - 1) ** 2 / (4 * aversion)),
    )


_DISTORTIONS: dict[str, Callable[..., Array]] = {
    "mean": lambda tails: tails,
    "es": lambda tails, level: _es_mixture(tails, level, 1),
    "es_mixture": _es_mixture,
    "wang": lambda tails, shift: ndtr(ndtri(tails) + shift),
    "proportional_hazard": lambda tails, exponent: tails**exponent,
    "dual_power": lambda tails, power: -np.expm1(power * np.log1p(-tails)),
    "spectral": _spectral,
}


_SMOOTH: dict[str, Callable[..., AgentMeasure]] = {"entropic": _entropic, "mean_variance": _mean_variance}
