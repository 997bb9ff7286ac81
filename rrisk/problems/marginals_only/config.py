"""A marginals-only problem from its config."""

from omegaconf import DictConfig

from rrisk.cli.config import build_marginal, plain, read_sample
from rrisk.core.checks import count
from rrisk.core.errors import InputError
from rrisk.distributions.marginals import Empirical, Marginal
from rrisk.problems.marginals_only.problem import MarginalsOnly


def build(config: DictConfig) -> MarginalsOnly:
    asked = plain(config.problem)
    laws: dict[str, Marginal] = {}
    if config.data.file is not None or not config.marginals:
        sample = read_sample(config)
        print(*sample.notes, sep="\n")
        laws = {
            name: Empirical(sample.values[:, i], sample.weights, asked["tail"]) for i, name in enumerate(sample.names)
        }
    elif asked["tail"] != 1:
        raise InputError("problem.tail describes the columns of data.file. Give an empirical marginal its own tail.")
    for name, node in config.marginals.items():
        if str(name) in laws:
            raise InputError(f"{name!r} is both a column of the file and a marginal. Rename one, or set data.columns.")
        laws[str(name)] = build_marginal(node, config)
    if (copies := count("problem.copies", asked["copies"])) > 1:
        laws = {f"{name}{number + 1}": law for name, law in laws.items() for number in range(copies)}
    return MarginalsOnly(laws, **{key: asked[key] for key in ("level", "measure", "side", "points", "tolerance")})
