"""An aggregation problem from its config."""

from dataclasses import fields
from itertools import product
from typing import Any

import numpy as np
from omegaconf import DictConfig

from rrisk.cli.config import build_marginal, create, plain, read_options, read_sample
from rrisk.core.checks import numbers
from rrisk.core.errors import InputError
from rrisk.distributions import copulas
from rrisk.distributions.joint import Joint
from rrisk.functions.budgets import Penalty
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.tables.correlation import read_correlation


def build(config: DictConfig) -> Aggregation:
    asked = plain(config.problem)
    penalty = None
    if asked["penalty"]["power"] is not None:
        powers = numbers("problem.penalty.power", asked["penalty"]["power"], infinite=True)
        penalty = [
            Penalty(*pair) for pair in product(powers, numbers("problem.penalty.scale", asked["penalty"]["scale"]))
        ]
    elif asked["penalty"]["scale"] != 1:
        raise InputError("problem.penalty.scale needs a penalty. Add problem.penalty.power, such as 1 or 2.")
    if config.data.file is not None:
        _refuse_model_beside_file(config)
    return Aggregation(
        _joint(config) if config.marginals and config.data.file is None else read_sample(config),
        **{key: asked[key] for key in ("level", "radius", "side", "measure", "blocks")},
        **{key: asked.get(key) for key in ("threshold", "target")},  # Configs stored by release 0.1.0 have neither.
        loss=create(config.loss),
        cost=create(config.cost),
        penalty=penalty,
    )


def _refuse_model_beside_file(config: DictConfig) -> None:
    independent = config.copula["_target_"] == f"{copulas.__name__}.Independent"
    if config.marginals or not independent or config.problem.scenarios is not None:
        raise InputError(
            "data.file is the whole reference, so marginals, a copula and problem.scenarios would be ignored. Drop "
            "them (use problem=aggregation, not an experiment), or give the file's columns as empirical marginals."
        )


def _joint(config: DictConfig) -> Joint:
    marginals = {str(name): build_marginal(node, config) for name, node in config.marginals.items()}
    copula = plain(config.copula)
    if chosen := getattr(copulas, copula["_target_"].removeprefix(f"{copulas.__name__}."), None):
        # An experiment's keys stay in the config when its copula is replaced.
        for key in {"correlation", "df"} - {entry.name for entry in fields(chosen)}:
            copula.pop(key, None)
    if isinstance(copula.get("correlation"), str):
        copula["correlation"] = _correlation(copula["correlation"], list(marginals), config)
    return Joint(marginals, create(copula), config.problem.scenarios)


def _correlation(file: str, risks: list[str], config: DictConfig) -> Any:
    """The file's matrix, in the order of the marginals if it has labels."""
    matrix, labels = read_correlation(file, read_options(config))
    if labels is None:
        return matrix.tolist()
    known = [label.strip().casefold() for label in labels]
    if missing := [risk for risk in risks if risk.casefold() not in known]:
        raise InputError(f"{file} has no correlations for {missing[0]!r}. Name the marginals from {list(labels)}.")
    order = [known.index(risk.casefold()) for risk in risks]
    return matrix[np.ix_(order, order)].tolist()
