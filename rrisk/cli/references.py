"""The reference and the loss of any family, from whichever config groups describe them."""

from dataclasses import fields
from typing import Any

import numpy as np
from omegaconf import DictConfig

from rrisk.cli.config import build_marginal, create, plain, read_options, read_sample
from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.distributions import copulas
from rrisk.distributions.conversions import ReferenceLike, as_reference
from rrisk.distributions.joint import Joint
from rrisk.distributions.markets import Atoms, BrownianPaths, Lognormal, Normal, Reference
from rrisk.functions.base import Loss
from rrisk.tables.correlation import read_correlation

_MODELS = {"normal": Normal, "lognormal": Lognormal, "brownian": BrownianPaths}
_INDEPENDENT = {"_target_": f"{copulas.__name__}.Independent"}


def build_source(config: DictConfig, default_reference: bool = False) -> ReferenceLike:
    """The reference as the user gave it: `data.file`, `marginals` with a `copula`, a `marginal`, or a `reference`.

    Two of them are refused. With `default_reference` the family's config always holds a `reference`, which the others
    then replace.
    """
    given = {
        "data.file": config.data.file is not None,
        "marginals": bool(config.get("marginals")),
        "marginal": config.get("marginal") is not None,
        "reference": config.get("reference") is not None and not default_reference,
    }
    chosen = [key for key, present in given.items() if present]
    if len(chosen) > 1:
        raise InputError(
            f"{chosen[0]} is the whole reference, so {chosen[1]} would be ignored. Drop one of them (use "
            f"problem={config.problem.name}, not an experiment), or give a file's columns as empirical marginals."
        )
    if not given["marginals"] and _copula(config)["_target_"] != _INDEPENDENT["_target_"]:
        raise InputError("A copula joins marginals, and would be ignored without them. Give marginals, or drop it.")
    if given["marginals"]:
        return build_joint(config)
    if given["marginal"]:
        return build_marginal(config.marginal, config)
    return read_sample(config) if given["data.file"] or config.get("reference") is None else _model(config.reference)


def build_reference(config: DictConfig) -> Reference:
    """The reference of a shift or martingale problem."""
    return as_reference(build_source(config, default_reference=True))


def build_joint(config: DictConfig) -> Joint:
    """`marginals` joined by the `copula`."""
    marginals = {str(name): build_marginal(node, config) for name, node in config.marginals.items()}
    copula = _copula(config)
    if chosen := getattr(copulas, copula["_target_"].removeprefix(f"{copulas.__name__}."), None):
        # An experiment's keys stay in the config when its copula is replaced.
        for key in {"correlation", "df"} - {entry.name for entry in fields(chosen)}:
            copula.pop(key, None)
    if isinstance(copula.get("correlation"), str):
        copula["correlation"] = correlation_from_file(copula["correlation"], list(marginals), config)
    return Joint(marginals, create(copula), config.problem.get("scenarios"))


def build_loss(config: DictConfig, default: str) -> Loss:
    """The function from the group `loss` or `payoff`. The family's `default` group gives way to the other one."""
    other = config.get("loss" if default == "payoff" else "payoff")
    return create(config[default] if other is None else other)


def _copula(config: DictConfig) -> dict[str, Any]:
    return plain(config.get("copula")) or dict(_INDEPENDENT)


def _model(node: DictConfig) -> ReferenceLike:
    options = plain(node)
    if "_target_" in options:
        return create(options)
    kind = choice("reference.kind", options.pop("kind", None), ["atoms", *_MODELS])
    if kind == "atoms":
        return Atoms(options.get("points"), options.get("weights"))
    try:
        return _MODELS[kind](**options)
    except TypeError as error:
        raise InputError(f"reference={kind} cannot take {', '.join(options)}: {error}. Drop that key.") from None


def correlation_from_file(file: str, risks: list[str], config: DictConfig) -> list[list[float]]:
    """The file's matrix, in the order of the marginals if it has labels."""
    matrix, labels = read_correlation(file, read_options(config))
    if labels is None:
        return matrix.tolist()
    known = [label.strip().casefold() for label in labels]
    if missing := [risk for risk in risks if risk.casefold() not in known]:
        raise InputError(f"{file} has no correlations for {missing[0]!r}. Name the marginals from {list(labels)}.")
    order = [known.index(risk.casefold()) for risk in risks]
    return matrix[np.ix_(order, order)].tolist()
