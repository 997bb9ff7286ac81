"""The built-in losses and payoffs, written again. The run's `_target_` only picks one of them; it is never imported."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rrisk.verify.audit import GIVEN, Audit, CannotRecheck
from rrisk.verify.run import Array, Record, Run


@dataclass(frozen=True)
class Function:
    """`values` maps points (n, d) to (n,).

    `pieces` are slopes (k, d) and intercepts (k,), if it is the largest of these affine functions.
    """

    values: Callable[[Array], Array]
    pieces: tuple[Array, Array] | None = None


def function_of(run: Run, audit: Audit, means: Array, default: str = "loss") -> Function:
    """The run's loss or payoff. `means` are the reference's, on which a variance is centred."""
    keys = run.group("payoff" if default == "loss" else "loss") or run.group(default)
    target = keys.pop("_target_")
    name = target.removeprefix("rrisk.functions.") if target.startswith("rrisk.functions.") else None
    if name not in BUILT_IN:
        return _own(run, audit, str(keys.get("function", target)), keys, means)
    arguments = ", ".join(f"{key}={value}" for key, value in keys.items() if value is not None)
    audit.say(GIVEN, f"the loss or payoff is {target.rpartition('.')[2]}({arguments})")
    return BUILT_IN[name](means, **keys)


def _max_affine(slopes: Any, intercepts: Any) -> Function:
    slopes = np.array(slopes, dtype=float, ndmin=2)
    intercepts = np.broadcast_to(np.array(intercepts, dtype=float), len(slopes))
    return Function(lambda x: (x @ slopes.T + intercepts).max(1), (slopes, intercepts))


def _call(direction: Array, strike: float) -> Function:
    return _max_affine([0 * direction, direction], [0, -strike])


def _layer(means: Array, retention: float, limit: float) -> Function:
    return Function(lambda x: np.clip(x.sum(1) - retention, 0, limit))


BUILT_IN: dict[str | None, Callable[..., Function]] = {
    "losses.Sum": lambda means: _max_affine(np.ones(len(means)), 0),
    "losses.Maximum": lambda means: _max_affine(np.eye(len(means)), 0),
    "losses.MaxAffine": lambda means, slopes, intercepts=0: _max_affine(slopes, intercepts),
    "losses.StopLoss": lambda means, retention: _call(np.ones(len(means)), retention),
    "losses.Layer": _layer,
    "losses.Variance": lambda means: Function(lambda x: (x.sum(1) - means.sum()) ** 2),
}


def _own(run: Run, audit: Audit, name: str, keys: Record, means: Array) -> Function:
    """The user's code, if the auditor has named it. A class gets the run's arguments, as plain values."""
    own = run.own_code.get("loss")
    if own is None:
        raise CannotRecheck(
            f"it used the user's own {name!r}, and nothing is run on a folder's word. If you trust that code, name "
            "it: --loss MODULE.NAME --config-dir DIR"
        )
    import torch

    own = own(**keys) if inspect.isclass(own) else own

    def values(points: Array) -> Array:
        with torch.no_grad():
            return own(torch.tensor(points)).double().numpy().reshape(len(points))

    audit.say(GIVEN, f"the loss or payoff is the code that you named, in place of the run's {name!r}")
    return Function(values)
