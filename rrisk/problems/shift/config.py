"""Build a shift problem from the `payoff` and `reference` groups, or `data.file`, and the `problem` keys."""

from typing import Any

from omegaconf import DictConfig

from rrisk.cli.config import plain
from rrisk.cli.references import build_loss, build_reference
from rrisk.cli.rivals import build_rivals
from rrisk.functions.user_code import imported
from rrisk.io.saved_result import load
from rrisk.problems.shift.problem import Shift


def build(config: DictConfig) -> Shift:
    options = {key: value for key, value in plain(config.problem).items() if key != "name"}
    if isinstance(options["moments"], list):
        options["moments"] = [_with_function(entry) for entry in options["moments"]]
    if options["saved"] is not None:
        options["saved"] = load(str(options["saved"]))
    options["rivals"] = build_rivals(config)
    return Shift(build_loss(config, default="payoff"), build_reference(config), **options)


def _with_function(entry: Any) -> Any:
    path = entry.get("function") if isinstance(entry, dict) else None
    return {**entry, "function": imported(path)} if isinstance(path, str) and "." in path else entry
