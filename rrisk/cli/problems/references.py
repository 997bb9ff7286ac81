"""Build the reference model of a shift or martingale problem from the `reference` group or from `data.file`."""

from __future__ import annotations

from omegaconf import DictConfig, OmegaConf

from rrisk.distributions.markets import Atoms, BrownianPaths, Lognormal, Normal, Reference
from rrisk.errors import InputError


def build_reference(config: DictConfig) -> Reference:
    """The scenarios in `data.file` if there is one, else the model that `config.reference` describes."""
    settings = OmegaConf.to_container(config.reference, resolve=True, throw_on_missing=True)
    assert isinstance(settings, dict)
    options = {str(key): value for key, value in settings.items()}
    kind = options.pop("kind")
    if kind == "atoms":
        return Atoms(options["points"], options["weights"])
    models = {"normal": Normal, "lognormal": Lognormal, "brownian": BrownianPaths}
    if kind not in models:
        raise InputError(f"Unknown reference {kind!r}. Choose from atoms, {', '.join(models)}, or set data.file.")
    return models[kind](**options)
