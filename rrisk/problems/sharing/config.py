"""Build a risk-sharing problem from `data.file` or a law, and `problem.agents`."""

from typing import Any

from omegaconf import DictConfig

from rrisk.cli.config import create, plain, read_sample
from rrisk.cli.references import build_source
from rrisk.core.errors import InputError
from rrisk.distributions.conversions import ReferenceLike
from rrisk.distributions.sample import Sample
from rrisk.functions.user_code import imported
from rrisk.problems.sharing.problem import Sharing


def build(config: DictConfig) -> Sharing:
    return Sharing(_losses(config), _with_functions(plain(config.problem.agents)), cells=config.problem.cells)


def _losses(config: DictConfig) -> ReferenceLike:
    if config.data.file is None and not any(config.get(key) for key in ("marginal", "marginals", "reference")):
        raise InputError("problem=sharing needs a loss. Give data.file=FILE, or a law such as marginal=lognormal.")
    # The paper's experiments bring a marginal, which a file replaces.
    losses = build_source(config) if config.data.file is None else read_sample(config)
    if not isinstance(losses, Sample):
        return losses
    chosen = config.data.columns is not None or "risk" in losses.origin.mapping
    if losses.dimension > 1 and not chosen:  # Adding them could count a total twice.
        raise InputError(
            f"{config.data.file} has {losses.dimension} columns of numbers: {', '.join(losses.names[:12])}. Name the "
            "loss with 'data.columns=[NAME]', or list several columns to share their sum."
        )
    return losses


def _with_functions(node: Any) -> Any:
    """The agents, with the import path under each `function` or `spectrum` replaced by what it names."""
    if isinstance(node, list):
        return [_with_functions(entry) for entry in node]
    if not isinstance(node, dict):
        return node
    if "_target_" in node:
        return create(node)
    return {
        key: imported(value) if key in ("function", "spectrum") and isinstance(value, str) else _with_functions(value)
        for key, value in node.items()
    }
