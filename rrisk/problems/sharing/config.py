"""Build a risk-sharing problem from `data.file` or the `marginal` group, and `problem.agents`."""

from typing import Any

from omegaconf import DictConfig

from rrisk.cli.config import build_marginal, plain, read_sample
from rrisk.core.errors import InputError
from rrisk.distributions.marginals import Marginal
from rrisk.distributions.sample import Sample
from rrisk.functions.user_code import imported
from rrisk.problems.sharing.problem import Sharing


def build(config: DictConfig) -> Sharing:
    return Sharing(_losses(config), _with_functions(plain(config.problem.agents)), cells=config.problem.cells)


def _losses(config: DictConfig) -> Sample | Marginal:
    if config.data.file is None:
        if config.get("marginal") is None:
            raise InputError("problem=sharing needs a loss. Give data.file=FILE, or a law such as marginal=lognormal.")
        return build_marginal(config.marginal, config)
    sample = read_sample(config)
    if sample.dimension > 1 and config.data.columns is None:  # Adding them unasked could count a total twice.
        raise InputError(
            f"{config.data.file} has {sample.dimension} columns of numbers: {', '.join(sample.names[:12])}. Name the "
            "loss with data.columns=[NAME], or list several columns to share their sum."
        )
    return sample


def _with_functions(node: Any) -> Any:
    """The agents, with the import path under each `function` or `spectrum` replaced by what it names."""
    if isinstance(node, list):
        return [_with_functions(entry) for entry in node]
    if not isinstance(node, dict):
        return node
    return {
        key: imported(value) if key in ("function", "spectrum") and isinstance(value, str) else _with_functions(value)
        for key, value in node.items()
    }
