"""Does the payoff outgrow the penalty? A martingale can send a tiny mass far away and hardly move the rest."""

from __future__ import annotations

import torch
from torch import Tensor

from rrisk.core.checks import Array
from rrisk.functions.transport_penalties import Penalty
from rrisk.problems.martingale.kernels import Pointwise
from rrisk.wasserstein import growth


def outgrows(task: Pointwise, penalty: Penalty, x: Array) -> bool:
    """True on numerical evidence that the supremum is infinite. A stated growth below the order rules that out."""
    start = torch.from_numpy(x.mean(0))

    def f(points: Tensor) -> Tensor:
        if task.kernel != "coin_flip":
            return task.sign * task.payoff(points.clamp_min(0) if task.nonnegative else points)
        move = torch.clamp(points - start, -start, start) if task.nonnegative else points - start
        return task.sign * (task.payoff(start + move) + task.payoff(start - move)) / 2

    return growth.outgrows(f, task.payoff.growth, penalty, x)
