"""An aggregation problem from its config."""

import os
from dataclasses import fields
from functools import partial
from itertools import product
from typing import Any

from omegaconf import DictConfig

from rrisk.cli.config import create, plain
from rrisk.cli.references import build_loss, build_source, correlation_from_file
from rrisk.cli.rivals import build_rivals
from rrisk.core.checks import choice, numbers
from rrisk.core.errors import InputError
from rrisk.distributions import copulas
from rrisk.distributions.conversions import as_scenarios
from rrisk.functions.budgets import Penalty
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.rivals.models import STANDARD, RivalLike, described

_COPULAS: dict[str, Any] = {
    "independent": copulas.Independent,
    "comonotone": copulas.Comonotone,
    "gaussian": copulas.Gaussian,
    "student_t": copulas.StudentT,
    "clayton": copulas.Clayton,
    "gumbel": copulas.Gumbel,
}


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
    reference = as_scenarios(build_source(config), config.problem.scenarios)
    return Aggregation(
        reference,
        **{key: asked[key] for key in ("level", "radius", "side", "measure", "blocks")},
        **{key: asked.get(key) for key in ("threshold", "target")},  # Configs stored by release 0.1.0 have neither.
        loss=build_loss(config, "loss"),
        cost=create(config.cost),
        penalty=penalty,
        rivals=build_rivals(config, partial(_rival, config, reference.names)),
    )


def _refuse_model_beside_file(config: DictConfig) -> None:
    independent = config.copula["_target_"] == f"{copulas.__name__}.Independent"
    if config.marginals or not independent or config.problem.scenarios is not None:
        raise InputError(
            "data.file is the whole reference, so marginals, a copula and problem.scenarios would be ignored. Drop "
            "them (use problem=aggregation, not an experiment), or give the file's columns as empirical marginals."
        )


def _rival(config: DictConfig, risks: tuple[str, ...], entry: Any) -> tuple[str, RivalLike] | None:
    """A standard rival or a copula, with its name. None for a file."""
    if isinstance(entry, str) and entry.isidentifier() and not os.path.exists(entry):
        entry = {"kind": entry}
    if not isinstance(entry, dict) or not {"kind", "_target_"} & entry.keys():
        return None
    arguments = dict(entry)
    if "kind" in arguments:
        kind = choice("A rival's kind", arguments.pop("kind"), _COPULAS)
        if kind in STANDARD and not arguments:
            return STANDARD[kind], kind
        wanted = [each.name for each in fields(_COPULAS[kind])]
        if set(arguments) != set(wanted):
            example = ", ".join([f"kind: {kind}", *(f"{key}: ..." for key in wanted)])
            raise InputError(f"The rival {kind} copula cannot take {entry}. Write it as {{{example}}}.")
        arguments["_target_"] = f"{copulas.__name__}.{_COPULAS[kind].__name__}"
    if isinstance(arguments.get("correlation"), str):
        arguments["correlation"] = correlation_from_file(arguments["correlation"], list(risks), config)
    rival = create(arguments)
    return described(rival) or type(rival).__name__, rival
