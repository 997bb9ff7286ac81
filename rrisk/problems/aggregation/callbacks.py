"""The callbacks that move γ, λ and τ between the penalised dual's gradient steps."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from rrisk.functions.budgets import fixed_price
from rrisk.problems.aggregation.settings import DualSettings


def decay(settings: DualSettings, step: int) -> float:
    """The paper's schedule for all rates: constant, then 2% less every 50 steps; faster if that phase is short."""
    start = settings.steps * 3 // 4 if settings.decay_from is None else settings.decay_from
    every = max(1, min(50, (settings.steps - start) // 100))
    return 0.98 ** (max(step - start, 0) // every)


class GammaSchedule(Callback):
    """Geometric from `gamma_start`, reaching `gamma` after three quarters of the steps."""

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        settings = module.settings
        if settings.gamma_start is not None:
            progress = min(trainer.global_step / (0.75 * settings.steps), 1.0)
            module.gamma.fill_(settings.gamma_start * (settings.gamma / settings.gamma_start) ** progress)


class OuterUpdates(Callback):
    """Gradient steps in λ and τ, on gradients averaged since the last one and over all ranks."""

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        settings, step = module.settings, trainer.global_step
        if step % settings.lambda_every == 0:
            if step > settings.lambda_wait and fixed_price(module.budget) is None:
                wanted = module.budget.demand(module.price()) / module.cost_unit
                overspent = module.sums[0] / settings.lambda_every - wanted
                module.multiplier.add_(settings.lambda_rate * decay(settings, step) * overspent.clamp(-10, 10))
                module.multiplier.clamp_(min=0)
            module.sums[0] = 0
        if step % settings.tau_every == 0:
            if step > settings.tau_wait and module.case.mass is not None:
                too_heavy = module.sums[1] / settings.tau_every / module.case.mass - 1
                module.threshold.add_(settings.tau_rate * decay(settings, step) * too_heavy.clamp(-10, 10))
            module.sums[1] = 0
