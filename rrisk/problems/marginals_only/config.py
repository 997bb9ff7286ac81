"""A marginals-only problem from its config."""

from omegaconf import DictConfig

from rrisk.cli.config import build_marginal, plain, read_losses
from rrisk.cli.references import build_source
from rrisk.core.checks import count
from rrisk.core.errors import InputError
from rrisk.distributions.conversions import as_marginals
from rrisk.distributions.marginals import Marginal
from rrisk.problems.marginals_only.columns import TableMarginals
from rrisk.problems.marginals_only.problem import MarginalsOnly


def build(config: DictConfig) -> MarginalsOnly:
    asked = plain(config.problem)
    columns = None
    has_model = config.get("reference") is not None
    if not has_model and (config.data.file is not None or not config.marginals):
        columns = TableMarginals(read_losses(config, ragged=True), asked["tail"])
    elif asked["tail"] != 1:
        raise InputError("problem.tail describes the columns of data.file. Give an empirical marginal its own tail.")
    laws: dict[str, Marginal] = as_marginals(build_source(config)) if has_model else dict(columns or {})
    for name, node in config.marginals.items():
        if str(name) in laws:
            raise InputError(f"{name!r} is both a column of the file and a marginal. Rename one, or set data.columns.")
        laws[str(name)] = build_marginal(node, config)
    if (copies := count("problem.copies", asked["copies"])) > 1:
        laws = {f"{name}{number + 1}": law for name, law in laws.items() for number in range(copies)}
    settings = {key: asked[key] for key in ("level", "measure", "side", "points", "tolerance")}
    return MarginalsOnly(laws if columns is None else columns.refilled(laws), **settings)
