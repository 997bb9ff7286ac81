"""From pieces of a config to objects: what the families' builders share."""

import re
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.distributions.marginals import GPD, Empirical, Lognormal, Marginal, Scipy, as_marginal
from rrisk.distributions.sample import Sample, sample_of
from rrisk.tables.files import ReadOptions, Table, read_table
from rrisk.tables.keys import TableKeys
from rrisk.tables.scenarios import Losses, read_scenarios

_HYDRA_KEYS = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")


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
