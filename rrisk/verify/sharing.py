"""Sharing: the least total capital of agents who split one loss L.

The attained side is the stored allocation. The dual side is the pricing measure Q in `pricing.csv`: each agent's
capital is at least E_Q[share] less a penalty, so the total is at least E_Q[L] less all the penalties.
"""

import math

import numpy as np

from rrisk.verify import inputs
from rrisk.verify.agents import Agent, agents_of
from rrisk.verify.audit import GIVEN, Audit
from rrisk.verify.laws import mass_above, same_law, snapped
from rrisk.verify.quantiles import marginal
from rrisk.verify.run import Array, Record, Run, is_bound


def check(run: Run, audit: Audit) -> None:
    table = run.table("pricing")
    losses, weights, pricing = (table[name].to_numpy(float) for name in ("loss", "probability", "pricing_probability"))
    is_law = (np.diff(losses) > 0).all() and (weights > 0).all() and abs(weights.sum() - 1) <= 1e-10
    audit.require(is_law, f"pricing.csv holds a law on {len(losses):,} rising losses")
    _check_law(run, audit, losses, weights)
    agents = agents_of(run, audit)
    unit = float(weights @ np.abs(losses))
    for _, point in run.points(audit):
        if point["reference"] is not None:
            alone = min(agent.capital(losses, weights) for agent in agents)
            audit.equal("the least capital of one agent alone", point["reference"], alone, unit)
        if is_bound(point, "upper"):
            with audit.attempt("the allocation"):
                shares = _shares(audit, run.arrays(run.result["models"]["allocation"]["file"]), losses, unit)
                total = math.fsum(agent.capital(own, weights) for agent, own in zip(agents, shares, strict=True))
                audit.side(point, "upper", "the allocation's total capital", total, unit)
                audit.equal("the value is that capital", point["value"], total, unit)
        if is_bound(point, "lower"):
            with audit.attempt("the pricing measure"):
                bound = _dual_value(audit, agents, losses, weights, pricing)
                audit.side(point, "lower", "the pricing measure's bound", bound, unit)


def _check_law(run: Run, audit: Audit, losses: Array, weights: Array) -> None:
    if run.settings["data.file"] is not None:
        sample = inputs.scenarios(run, audit, run.group("data"))
        totals = np.asfortranarray(sample.values).sum(1)
        audit.require(same_law(losses, weights, snapped(totals, losses), sample.weights), "it is the input's law")
    elif "kind" in run.group("marginal"):
        law = marginal(run, audit, 1, run.group("marginal"))
        above = np.append(mass_above(weights), 0)
        highest = law.at(np.clip(above * (1 - 1e-9) - 1e-12, 0, 1))
        lowest = law.at(np.clip((above + weights) * (1 + 1e-9) + 1e-12, 0, 1))
        rounding = 1e-12 * np.abs(losses)
        audit.require((lowest - rounding <= losses) & (losses <= highest + rounding), "each is a quantile of its cell")
        audit.say(GIVEN, "these quantiles stand for the marginal: both sides are for them")
    else:
        audit.say(GIVEN, "these losses stand for the model that they came from: both sides are for them")


def _shares(audit: Audit, rule: Record, losses: Array, unit: float) -> list[Array]:
    """Each agent's share of each loss: linear between the knots, and beyond them with the outer slopes."""
    knots = rule["knots"]
    below = np.minimum(losses - knots[0], 0)
    beyond = np.maximum(losses - knots[-1], 0)
    shares = [
        np.interp(losses, knots, at_knots) + slopes[0] * below + slopes[-1] * beyond
        for at_knots, slopes in zip(rule["shares"].T, rule["slopes"].T, strict=True)
    ]
    rounding = 1e-10 * (np.abs(losses) + unit)
    audit.require(np.abs(sum(shares) - losses) <= rounding, "the agents' shares add up to every loss")
    audit.require([(np.diff(own) >= -rounding[1:]).all() for own in shares], "no share falls as the loss rises")
    return shares


def _dual_value(audit: Audit, agents: list[Agent], losses: Array, weights: Array, pricing: Array) -> float:
    """Some best allocation has shares that rise with the loss.

    On those, a distortion agent's penalty is 0 if Q gives no tail more than that agent's distortion of its probability.
    """
    audit.require(abs(pricing.sum() - 1) <= 1e-10, "the pricing probabilities add up to 1")
    tails = mass_above(pricing)
    prices = [agent.distortion(mass_above(weights)) for agent in agents if agent.distortion is not None]
    if prices:
        within = (tails <= np.min(prices, axis=0) * (1 + 1e-9) + 1e-15).all()
        audit.require(within, "they price no layer above what a distortion agent asks for it")
    penalties = [agent.penalty(pricing, weights) for agent in agents if agent.distortion is None]
    return float(losses[0] + np.diff(losses) @ tails - sum(penalties))
