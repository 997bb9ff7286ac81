"""The ranks of a fit share the work that follows it."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

import rrisk
from rrisk.modules import RiskModule
from rrisk.training import ranks
from rrisk.training.session import Session
from rrisk.training.settings import Runtime
from tests.ddp import on_two_ranks
from tests.training.test_modules import QUIET

ROWS = np.arange(14.0).reshape(7, 2)


class Counting(RiskModule):
    def __init__(self):
        super().__init__(rrisk.Problem(), steps=2, batch_size=2)
        self.weight = torch.nn.Parameter(torch.ones(()))
        self.rows_seen = []

    def draw(self, rng, size):
        return rng.random(size)

    def objective(self, batch):
        return (self.weight * batch).mean()

    def totals(self, rows):
        self.rows_seen.append(len(rows))
        return rows.sum(1)

    def bracket(self):
        point = rrisk.Point(at={}, side="worst", reference=0, value=ranks.split_rows(self.totals, ROWS)[-1])
        return rrisk.Result(problem="counting", title="", status="converged", points=[point])


def refusing(rows):
    if 2 in rows:
        raise rrisk.InputError("The second row is bad.")
    return rows


def shared_work(options):
    module = Counting()
    trainer = Trainer(max_steps=2, **QUIET, **options)
    trainer.fit(module, datamodule=module.datamodule())
    rank = trainer.global_rank
    found = {"values": [module.certify().points[0].value]}
    with Session(Runtime(trainer=options), "neural", module.settings) as session:
        session.fit(module)
        found["values"].append(module.bracket().points[0].value)
        found["parts"] = ranks.split_rows(lambda x, y: (ranks.split_rows(np.negative, x), y**2), ROWS, torch.arange(7))
        found["tasks"] = ranks.split_tasks(lambda task: (task, rank), "abc")
        with pytest.raises(rrisk.InputError, match="second row"):
            ranks.split_rows(refusing, ROWS)
        found["apart"] = ranks.split_rows(np.negative, ROWS + rank)
        session.fit(Counting())
        if rank == 1:
            found["extra"] = ranks.split_rows(np.negative, ROWS)
    if rank == 0:
        ranks.PATIENCE_SECONDS = 0.05
        found["values"].append(module.certify().points[0].value)
    return found | {"seen": module.rows_seen}


def test_ranks_share_rows_and_never_wait_for_one_that_went_another_way(tmp_path):
    first, second = on_two_ranks(shared_work, tmp_path)
    assert (first["seen"], second["seen"]) == ([4, 4, 7], [3, 3])
    assert first["values"] + second["values"] == [25] * 5
    for rank, found in enumerate((first, second)):
        assert np.array_equal(found["parts"][0], -ROWS) and torch.equal(found["parts"][1], torch.arange(7) ** 2)
        assert found["tasks"] == [("a", 0), ("b", 1), ("c", 0)]
        assert np.array_equal(found["apart"], -ROWS - rank)
    assert np.array_equal(second["extra"], -ROWS)
