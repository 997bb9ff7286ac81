"""Build the reference model of a shift or martingale problem from the `reference` group or from `data.file`."""

from omegaconf import DictConfig

from rrisk.cli.config import plain, read_sample
from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.distributions.markets import Atoms, BrownianPaths, Lognormal, Normal, Reference, as_reference

_MODELS = {"normal": Normal, "lognormal": Lognormal, "brownian": BrownianPaths}


def build_reference(config: DictConfig) -> Reference:
    """The scenarios in `data.file` if there is one, else the model that `config.reference` describes."""
    if config.data.file is not None:
        return as_reference(read_sample(config))
    options = plain(config.reference)
    kind = choice("reference.kind", options.pop("kind", None), ["atoms", *_MODELS])
    if kind == "atoms":
        return Atoms(options.get("points"), options.get("weights"))
    try:
        return _MODELS[kind](**options)
    except TypeError as error:
        raise InputError(f"reference={kind} cannot take {', '.join(options)}: {error}. Drop that key.") from None
