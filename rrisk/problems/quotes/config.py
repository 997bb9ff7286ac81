"""Build a quotes problem from the config."""

from typing import Any

from omegaconf import DictConfig

from rrisk.cli.config import plain, read_options
from rrisk.cli.references import build_loss
from rrisk.core.errors import InputError
from rrisk.problems.quotes.problem import Quotes
from rrisk.problems.quotes.reading.chains import read_chain

_FOR_LOSSES = ("scenario", "scenarios", "risk", "rates", "values")


def build(config: DictConfig) -> Quotes:
    keys = plain(config.problem)
    data = plain(config.data)
    if stray := [name for name in _FOR_LOSSES if data.get(name) is not None]:
        raise InputError(f"data.{stray[0]} describes a table of losses, not an option chain. Drop it.")
    sources: list[Any] = [
        {kind: str(file)} for kind in ("call", "put") if (file := keys.get(f"{kind}s_file")) is not None
    ]
    if data["file"] is not None:
        sources = [*map(str, data["file"] if isinstance(data["file"], list) else [data["file"]]), *sources]
    if not sources and keys["chain"] is None:
        raise InputError(
            "problem=quotes needs option quotes. Give data.file=FILE, or try experiment=quotes/bull_spread."
        )
    chain = read_chain(
        sources or keys["chain"],
        data["columns"],
        read_options(config),
        expiry=keys.get("expiry"),
        root=keys.get("root"),
        where=data.get("where"),
    )
    return Quotes(
        build_loss(config, "payoff"),
        chain,
        forward=keys["forward"],
        discount=keys["discount"],
        side=keys["side"],
        premiums=keys.get("premiums"),
        repair=keys.get("repair") or False,
    )
