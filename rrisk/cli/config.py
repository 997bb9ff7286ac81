"""From pieces of a config to objects: the tables, references, losses and rivals that the families' builders share."""

import re
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.distributions import copulas, markets
from rrisk.distributions.conversions import ReferenceLike, as_reference
from rrisk.distributions.copulas import Joint
from rrisk.distributions.marginals import GPD, Empirical, Lognormal, Marginal, Scipy, as_marginal
from rrisk.distributions.markets import Atoms, Reference
from rrisk.distributions.sample import Sample, sample_of
from rrisk.functions.base import Loss
from rrisk.tables.correlation import read_correlation
from rrisk.tables.files import ReadOptions, Table, read_table
from rrisk.tables.keys import TableKeys
from rrisk.tables.scenarios import Losses, read_scenarios

_HYDRA_KEYS = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")
_MODELS = {"normal": markets.Normal, "lognormal": markets.Lognormal, "brownian": markets.BrownianPaths}
_INDEPENDENT = {"_target_": f"{copulas.__name__}.Independent"}


def plain(node: Any) -> Any:
    """A config node as dicts, lists and scalars."""
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True) if OmegaConf.is_config(node) else node


def as_config(values: Any) -> Any:
    """The reverse of `plain`. The values are resolved already, so a `${` in them is a user's text, and stays so."""
    return OmegaConf.create(_escaped(values))


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def create(node: Any) -> Any:
    """Build what each `_target_` in the node names. Its own complaint reaches the user unwrapped.

    Hydra only finds the target. Given the arguments too, it would resolve a user's text a second time.
    """
    node = plain(node)
    if isinstance(node, list):
        return [create(item) for item in node]
    if not isinstance(node, dict):
        return node
    nested = create if node.get("_recursive_", True) else plain
    arguments = {key: nested(value) for key, value in node.items() if key not in _HYDRA_KEYS}
    if "_target_" not in node:
        return arguments
    try:
        target = instantiate({"_target_": node["_target_"], "_partial_": True})
        call = partial(target.func, *nested(node.get("_args_", [])), **arguments)
        return call if node.get("_partial_") else call()
    except InputError:
        raise
    except Exception as error:
        wrapped = error.__cause__ if isinstance(error, InstantiationException) else None
        cause = str(wrapped or error).partition("\n")[0]
        raise InputError(
            f"Cannot build {node['_target_']}: {cause} Check its arguments; your own code needs --config-dir."
        ) from None


def read_options(config: DictConfig) -> ReadOptions:
    """How to read files, from the `data` keys."""
    return ReadOptions(**{entry.name: config.data.get(entry.name) for entry in fields(ReadOptions)})


def read_losses(config: DictConfig, ragged: bool = False) -> Losses:
    """What `data.file` holds, as the `data` keys say. With `ragged`, its columns may differ in length."""
    if config.data.file is None:
        raise InputError(f"problem={config.problem.name} needs data. Give data.file=FILE, or pick one of: rrisk list.")
    data = plain(config.data)
    keys = TableKeys(**{entry.name: data.get(entry.name) for entry in fields(TableKeys)})
    return read_scenarios(read_table(str(data["file"]), read_options(config)), keys, config.seed, ragged)


def read_sample(config: DictConfig) -> Sample:
    """The scenarios in `data.file`, with their notes, warnings and origin."""
    return sample_of(read_losses(config))


def _column_sample(table: Table, keys: TableKeys, seed: int) -> Sample:
    """A marginal's sample, which may be shorter than the file's other columns."""
    found = read_scenarios(table, keys, seed, ragged=True)
    filled = ~np.isnan(found.values).all(axis=1)
    if np.isnan(found.values[: np.count_nonzero(filled)]).all(axis=1).any() or not filled.any():
        found = read_scenarios(table, keys, seed)  # A gap between values is refused, with its place.
    weights = None if found.weights is None else found.weights[filled]
    return sample_of(replace(found, values=np.nan_to_num(found.values[filled]), weights=weights))


def build_marginal(node: Any, config: DictConfig) -> Marginal:
    """A marginal from `{kind: lognormal | gpd | empirical | any scipy.stats name, ...}`, or from a `_target_`."""
    entry = plain(node)
    if isinstance(entry, dict) and "_target_" in entry:
        return as_marginal(create(entry))
    if not isinstance(entry, dict) or "kind" not in entry:
        raise InputError(f"{entry!r} is not a marginal. Write it like {{kind: lognormal, mean: 100, std: 30}}.")
    arguments = {key: value for key, value in entry.items() if value is not None}
    own = {"lognormal": Lognormal, "gpd": GPD, "empirical": Empirical, "scipy": Scipy}
    kind = str(arguments.pop("kind"))
    if kind not in own and hasattr(scipy.stats, kind):
        return Scipy(kind, **arguments)
    choice("A marginal's kind (or a scipy.stats name)", kind, own)
    if kind == "empirical" and "file" in arguments:
        file = str(arguments.pop("file"))
        keys = {entry.name: arguments.pop(entry.name, None) for entry in fields(TableKeys)}
        keys["columns"] = arguments.pop("column", keys["columns"])
        sample = _column_sample(read_table(file, read_options(config)), TableKeys(**keys), config.seed)
        if sample.dimension > 1:
            raise InputError(f"{file} has the columns {', '.join(sample.names)}. Give the marginal one as `column`.")
        arguments.update(values=sample)
    try:
        return own[kind](**arguments)
    except TypeError as error:
        raise InputError(f"The {kind} marginal cannot take {entry}: {error}.") from None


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
    return (
        read_sample(config)
        if given["data.file"] or config.get("reference") is None
        else _market_model(config.reference)
    )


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


def _market_model(node: DictConfig) -> ReferenceLike:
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


def build_rivals(
    config: DictConfig, model: Callable[[Any], tuple[str, Any] | None] = lambda entry: None
) -> dict[str, Any] | None:
    """By name, or None if the key is null. `model` gives the name and the rival for an entry that is not a file."""
    entries = plain(config.problem.get("rivals"))
    if entries is None:
        return None
    if entries is False:
        return {}
    rivals: dict[str, Any] = {}
    for place, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
        own_name = entry.pop("name", None) if isinstance(entry, dict) else None
        name, rival = model(entry) or _rival_table(entry, config)
        name = name if own_name is None else str(own_name)
        rivals[f"{name} ({place})" if name in rivals else name] = rival
    return rivals


def _rival_table(entry: Any, config: DictConfig) -> tuple[str, Sample]:
    """It is read with the reference's `data` keys, unless the entry has its own."""
    keys = {"file": entry} if isinstance(entry, str) else entry
    if not isinstance(keys, dict) or keys.get("file") is None:
        raise InputError(f"{entry!r} is not a rival model. Name a file, as in 'problem.rivals=[last_year.csv]'.")
    data = plain(config.data)
    for key in keys:
        choice("A key of a rival table", key, [*data, "name"])
    name = Path(str(keys["file"])).name
    try:
        return name, read_sample(as_config({"data": data | keys, "seed": config.seed, "problem": {"name": name}}))
    except InputError as error:
        remedy = "A rival takes the data keys in its own entry, as in 'problem.rivals=[{file: F, weights: null}]'."
        raise InputError(f"The rival {name} cannot be read. {error} {remedy}") from None
