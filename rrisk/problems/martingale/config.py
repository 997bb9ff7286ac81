"""Build a martingale problem from the config."""

from omegaconf import DictConfig, OmegaConf

from rrisk.cli.config import plain
from rrisk.cli.references import build_loss, build_reference
from rrisk.core.checks import count, numbers
from rrisk.problems.martingale.problem import Martingale
from rrisk.wasserstein.problem import MOST_COORDINATES


def build(config: DictConfig) -> Martingale:
    settings = {key: value for key, value in plain(config.problem).items() if key != "name"}
    reference = build_reference(config)
    repeatable = config.data.file is None and config.reference.get("dimension", 0) is None and reference.dimension == 1
    if settings["assets"] is not None and repeatable:
        assets = count("assets", max(numbers("assets", settings["assets"])), at_most=MOST_COORDINATES)
        widened = OmegaConf.merge(config, {"reference": {"dimension": assets}})
        assert isinstance(widened, DictConfig)
        reference = build_reference(widened)
    return Martingale(build_loss(config, default="payoff"), reference, **settings)
