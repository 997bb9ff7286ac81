"""The callbacks that move γ, λ and τ between the penalised dual's gradient steps.

`DualTransport` brings them. To change one, give the Trainer a subclass of it, which then takes its place.
"""

from typing import Any

from lightning.pytorch import Callback, Trainer

from rrisk.functions.penalties import Ball

_LARGEST_GRADIENT = 10.0


class GammaSchedule(Callback):
    """Raises the penalty's weight: γ = gamma_start (gamma / gamma_start)^p, with p from 0 to 1.

    p reaches 1 after three quarters of the Trainer's steps. With no `gamma_start`, γ stays at `gamma`.
    """

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        settings = module.settings
        if module.is_penalised and settings.gamma_start is not None:
            progress = min(trainer.global_step / (0.75 * module.planned_steps), 1.0)
            module.dual.gamma.fill_(settings.gamma_start * (settings.gamma / settings.gamma_start) ** progress)


class LambdaUpdate(Callback):
    """Steps the transport multiplier: λ += lambda_rate (the learned law's cost - the radius).

    It does so every `lambda_every` steps after the first `lambda_wait`, with the cost averaged since the last time and
    over all ranks. Eckstein, Kupper and Pohl (2020), section 3.2.
    """

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        every = module.in_steps("lambda_every")
        if not module.is_penalised or step % every:
            return
        dual = module.dual
        if step > module.in_steps("lambda_wait") and dual.penalty.fixed_multiplier is None:
            # Reading λ waits for the device, and a radius does not depend on it.
            multiplier = 0.0 if isinstance(dual.penalty, Ball) else dual.transport_multiplier()
            allowed = dual.penalty.budget(multiplier) / dual.cost_unit
            overspent = dual.sums[0] / (every * trainer.accumulate_grad_batches) - allowed
            rate = module.settings.lambda_rate * module.rate_factor(step)
            dual.multiplier.add_(rate * overspent.clamp(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)).clamp_(min=0)
        dual.sums[0] = 0


class TauUpdate(Callback):
    """Steps the threshold of ES: τ += tau_rate (the learned law's mass above τ / (1 - level) - 1).

    It does so every `tau_every` steps after the first `tau_wait`. Eckstein, Kupper and Pohl (2020), section 3.2.
    """

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        every = module.in_steps("tau_every")
        if not module.is_penalised or step % every:
            return
        dual = module.dual
        if step > module.in_steps("tau_wait") and dual.discrete.mass is not None:
            too_heavy = dual.sums[1] / (every * trainer.accumulate_grad_batches) / dual.discrete.mass - 1
            rate = module.settings.tau_rate * module.rate_factor(step)
            dual.threshold.add_(rate * too_heavy.clamp(-_LARGEST_GRADIENT, _LARGEST_GRADIENT))
        dual.sums[1] = 0
