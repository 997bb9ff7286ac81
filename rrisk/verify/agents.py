"""The risk measures of sharing, written again. Each takes rising values with their probabilities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, rel_entr

from rrisk.verify.audit import GIVEN, Audit, CannotRecheck
from rrisk.verify.laws import mass_above
from rrisk.verify.run import Array, Record, Run


def _unknown(pricing: Array, weights: Array) -> float:
    raise CannotRecheck("the penalty of a user's own measure is not known")


@dataclass(frozen=True)
class Agent:
    """The `capital` of any X is at least E_Q[X] - `penalty(Q, P)`. An agent with a `distortion` needs no penalty."""

    capital: Callable[[Array, Array], float]
    penalty: Callable[[Array, Array], float] = _unknown
    distortion: Callable[[Array], Array] | None = None


def agents_of(run: Run, audit: Audit) -> list[Agent]:
    entries = run.settings.get("problem.agents") or list(_by_name(run.group("problem.agents")).values())
    audit.say(GIVEN, f"the agents that were asked for are {entries}")
    return [_agent(entry, run.own(audit, str(entry["function"])) if _is_own(entry) else None) for entry in entries]


def _by_name(keys: Record) -> dict[str, Record]:
    entries: dict[str, Record] = {}
    for key, value in keys.items():
        name, _, parameter = key.rpartition(".")
        entries.setdefault(name, {})[parameter] = value
    return entries


def _is_own(entry: Record) -> bool:
    if "kind" not in entry or isinstance(entry.get("spectrum"), str | dict):
        raise CannotRecheck(f"the agent {entry} is built by the user's own code")
    return "function" in entry


def _agent(entry: Record, own: Any) -> Agent:
    kind = str(entry["kind"]).lower().replace("-", "_").replace(" ", "_")
    parameters = {key: value for key, value in entry.items() if key not in ("kind", "name")}
    if kind == "custom":
        return Agent(lambda values, weights: float(_through_torch(own, values, weights)))
    if kind == "distortion":
        return _distorted(lambda tails: _through_torch(own, tails))
    if kind in _DISTORTIONS:
        return _distorted(lambda tails: _DISTORTIONS[kind](tails, **parameters))
    return _SMOOTH[kind](**parameters)


def _through_torch(function: Any, *arrays: Array) -> Array:
    import torch

    return torch.as_tensor(function(*map(torch.tensor, arrays))).detach().double().numpy()


def _distorted(distortion: Callable[[Array], Array]) -> Agent:
    def capital(values: Array, weights: Array) -> float:
        return float(values[0] + distortion(mass_above(weights).clip(max=1)) @ np.diff(values))

    return Agent(capital, distortion=lambda tails: distortion(tails.clip(max=1)))


def _es_mixture(tails: Array, levels: Any, weights: Any) -> Array:
    shares = np.atleast_1d(weights) / np.sum(weights)
    return np.minimum(tails[:, None] / (1 - np.atleast_1d(levels)), 1) @ shares


def _spectral(tails: Array, spectrum: Any) -> Array:
    totals = np.cumsum([0, *np.atleast_1d(spectrum)[::-1]])
    return np.interp(tails, np.linspace(0, 1, len(totals)), totals / totals[-1])


def _entropic(tolerance: float) -> Agent:
    def capital(values: Array, weights: Array) -> float:
        exponents = (values - values[-1]) / tolerance
        mild = exponents[0] > -1  # The logarithm of a mean near 1 would lose its digits.
        return values[-1] + tolerance * (
            np.log1p(weights @ np.expm1(exponents)) if mild else logsumexp(exponents, b=weights)
        )

    return Agent(capital, lambda pricing, weights: tolerance * (rel_entr(pricing, weights) - pricing + weights).sum())


def _mean_variance(aversion: float) -> Agent:
    return Agent(
        lambda values, weights: float(weights @ (values + aversion * (values - weights @ values) ** 2)),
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
_SMOOTH: dict[str, Callable[..., Agent]] = {"entropic": _entropic, "mean_variance": _mean_variance}
