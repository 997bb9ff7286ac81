"""Build a quotes problem from the config."""

from omegaconf import DictConfig

from rrisk.cli.config import create, plain, read_options
from rrisk.core.errors import InputError
from rrisk.problems.quotes.problem import Quotes
from rrisk.problems.quotes.reading import read_chain


def build(config: DictConfig) -> Quotes:
    problem, chain = config.problem, plain(config.problem.chain)
    if config.data.file is not None:
        chain = read_chain(str(config.data.file), plain(config.data.columns), read_options(config))
    elif chain is None:
        raise InputError(
            "problem=quotes needs option quotes. Give data.file=FILE, or try experiment=quotes/bull_spread."
        )
    payoff = create(config.payoff)
    return Quotes(payoff, chain, forward=plain(problem.forward), discount=problem.discount, side=problem.side)
