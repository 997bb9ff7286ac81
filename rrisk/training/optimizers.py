"""A user's optimiser and scheduler, with the arguments filled in that only the run knows."""

import inspect
from collections.abc import Iterable
from typing import Any

from torch import nn, optim

from rrisk.core.errors import InputError
from rrisk.training.settings import OptimizerFactory, SchedulerFactory


def made_optimizer(factory: OptimizerFactory, parameters: Iterable[nn.Parameter], rate: float) -> optim.Optimizer:
    optimizer = factory(list(parameters), **_left_open(factory, optim.Optimizer, {"lr": rate}))
    if not isinstance(optimizer, optim.Optimizer):
        raise InputError(f"optimizer(parameters) returned a {type(optimizer).__name__}. Return a torch optimiser.")
    return optimizer


def keep_pace(optimizer: optim.Optimizer, parameters: list[nn.Parameter], rate: float) -> None:
    """Give those of `parameters` that would learn more slowly than `rate` a group of their own, at that rate."""
    wanted = set(parameters)
    for group in list(optimizer.param_groups):
        slow = [each for each in group["params"] if each in wanted]
        if slow and (group.get("lr") or rate) < rate and not isinstance(optimizer, optim.LBFGS):
            group["params"] = [each for each in group["params"] if each not in wanted]
            optimizer.add_param_group({**group, "params": slow, "lr": rate})


def made_scheduler(factory: SchedulerFactory, optimizer: optim.Optimizer, steps: int) -> Any:
    known: dict[str, Any] = dict.fromkeys(("T_max", "total_steps", "total_iters"), steps)
    known["max_lr"] = [group["lr"] for group in optimizer.param_groups]
    return factory(optimizer, **_left_open(factory, optim.lr_scheduler.LRScheduler, known))


def _left_open(factory: Any, base: type, known: dict[str, Any]) -> dict[str, Any]:
    """Those of the `known` arguments that a torch class, or a partial of one, takes and has not been given."""
    made = getattr(factory, "func", factory)
    if not (isinstance(made, type) and issubclass(made, base)):
        return {}
    taken = inspect.signature(made).parameters
    given = getattr(factory, "keywords", {})
    return {name: value for name, value in known.items() if name in taken and given.get(name) is None}
