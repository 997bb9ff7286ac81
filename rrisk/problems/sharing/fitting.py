"""Run either learned solver, then bracket what it learned on the whole sample."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from rrisk.core.result import Result, Tables
from rrisk.problems.sharing.allocation import Allocation
from rrisk.problems.sharing.certificate import bound_from
from rrisk.problems.sharing.law import SortedLaw
from rrisk.problems.sharing.module import Allocator, Strata
from rrisk.problems.sharing.paper import PaperAllocator, averaged
from rrisk.problems.sharing.problem import Sharing
from rrisk.problems.sharing.refine import capital, polished, simplified
from rrisk.problems.sharing.result import outcome
from rrisk.problems.sharing.settings import AllocatorSettings, PaperSettings
from rrisk.training.sampler import Sampler
from rrisk.training.session import Session


def train(problem: Sharing, settings: AllocatorSettings | PaperSettings, session: Session) -> Result:
    law = SortedLaw(problem.sample)
    if len(law) == 1:  # A sure loss: every split is optimal.
        return outcome(problem, law, Allocation.equal(len(problem.agents)), float(law.losses[0]), law.survival)
    if isinstance(settings, PaperSettings):
        return _train_ensemble(problem, law, settings, session)
    measures = list(problem.agents.values())
    module = Allocator(law, measures, settings)
    session.fit(module, Sampler(Strata(law), settings.batch_size), "allocator", checks=20)
    learned = module.allocation()
    allocation = polished(law, measures, learned, settings.polish_steps)
    result = outcome(problem, law, simplified(law, measures, allocation), *bound_from(law, measures, allocation))
    return replace(result, details={"capital_before_polishing": capital(law, measures, learned)})


def _train_ensemble(problem: Sharing, law: SortedLaw, settings: PaperSettings, session: Session) -> Result:
    measures, strata = list(problem.agents.values()), Strata(law)
    members = [PaperAllocator(law, measures, settings) for _ in range(settings.ensemble)]
    session.plan(len(members))
    for number, member in enumerate(members, 1):
        batches = Sampler(lambda rng, size: strata.quantile_above(rng.random(size)), settings.batch_size)
        session.fit(member, batches, f"member {number}")
    allocation = averaged(members)
    result = outcome(problem, law, allocation, *bound_from(law, measures, allocation))

    values = [member.loss_on(law) for member in members]
    losses = result.tables["shares"]["loss"].to_numpy()
    spread = np.std([member.shares(torch.tensor(losses)) for member in members], axis=0)
    tables = {name: lambda name=name: result.tables.chunks(name) for name in result.tables}
    table = pd.DataFrame({"loss": losses, **dict(zip(problem.agents, spread.T, strict=True))})
    note = f"The paper's loss (20) over {len(values)} members: mean {np.mean(values):.7g}, spread {np.std(values):.2g}."
    return replace(
        result,
        notes=(*result.notes, note),
        details={"ensemble": {"losses": values, "mean": float(np.mean(values)), "std": float(np.std(values))}},
        tables=Tables({**tables, "ensemble_spread": table}),
    )
