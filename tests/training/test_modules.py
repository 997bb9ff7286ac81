"""Every public module is an ordinary LightningModule."""

from functools import partial

import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import rrisk
from tests.ddp import on_two_ranks
from tests.training.small_problems import PROBLEMS, assert_near_exact, make_network, small_module

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
OWN_PARTS = {"network": make_network, "optimizer": partial(torch.optim.AdamW, lr=0.01)}
every_module = pytest.mark.parametrize("name", PROBLEMS)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@every_module
def test_own_network_under_a_plain_trainer_with_stock_callbacks(name):
    module = small_module(name, **OWN_PARTS)
    best = ModelCheckpoint(monitor="gap")
    trainer = Trainer(
        max_steps=600, callbacks=[best, EarlyStopping("gap"), LearningRateMonitor()], logger=CSVLogger(".")
    )
    trainer.fit(module, datamodule=module.datamodule())
    result = module.certify()
    assert_near_exact(name, result)
    logged = pd.read_csv(f"{trainer.log_dir}/metrics.csv")
    assert {"train_loss", "val_loss", "attained", "gap"} <= set(logged)
    assert result.history["step"].iloc[-1] == trainer.global_step

    restored = type(module).load_from_checkpoint(best.best_model_path, problem=module.problem, network=make_network)
    assert restored.settings == module.settings
    figures = Trainer(**QUIET).validate(restored, datamodule=restored.datamodule(), verbose=False)[0]
    assert figures["gap"] == pytest.approx(float(best.best_model_score), rel=1e-3, abs=1e-7)


@every_module
def test_certify_gives_what_solve_gives(name):
    module = small_module(name, seed=3)
    Trainer(max_steps=40, limit_val_batches=0, **QUIET).fit(module, datamodule=module.datamodule())
    ours = module.certify()
    theirs = rrisk.solve(PROBLEMS[name](), "neural", seed=3, steps=40, batch_size=256, progress=False)
    for result in (ours, theirs):
        result.points[0].extra.pop("seconds", None)
    assert ours.points == theirs.points and ours.details == theirs.details
    assert (ours.status, ours.notes, ours.warnings) == (theirs.status, theirs.notes, theirs.warnings)
    assert ours.history.drop(columns="seconds").equals(theirs.history.drop(columns="seconds"))
    assert list(ours.tables) == list(theirs.tables) and list(ours.models) == list(theirs.models)


def fitted_with_stock_callbacks(trainer_options):
    found = {}
    for name in PROBLEMS:
        module = small_module(name, **OWN_PARTS)
        callbacks = [ModelCheckpoint(f"{name}", monitor="gap"), EarlyStopping("gap")]
        options = {**QUIET, "enable_checkpointing": True, **trainer_options}
        Trainer(max_steps=40, callbacks=callbacks, **options).fit(module, datamodule=module.datamodule())
        point = module.certify().points[0]
        found[name] = (point.lower, point.upper, module.supervisor.rows[-1]["attained"])
    return found


def test_two_ranks_end_where_one_does(tmp_path):
    first, second = on_two_ranks(fitted_with_stock_callbacks, tmp_path)
    alone = fitted_with_stock_callbacks({})
    assert first == second
    for name in PROBLEMS:
        assert first[name] == pytest.approx(alone[name], rel=2e-2), name


@pytest.mark.parametrize("length", [{"max_steps": 30}, {"max_epochs": 2, "limit_train_batches": 15}])
def test_the_rate_schedule_follows_the_trainer(length):
    module = small_module("DualTransport")
    trainer = Trainer(**length, **QUIET, limit_val_batches=0, profiler="simple")
    trainer.fit(module, datamodule=module.datamodule())
    assert trainer.global_step == 30
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.01 * module.settings.learning_rate)


def test_a_torch_scheduler_gets_the_trainers_length():
    module = small_module(
        "DualTransport", optimizer=torch.optim.SGD, scheduler=torch.optim.lr_scheduler.CosineAnnealingLR
    )
    trainer = Trainer(max_steps=12, **QUIET, limit_val_batches=0)
    trainer.fit(module, datamodule=module.datamodule())
    group = trainer.optimizers[0].param_groups[0]
    assert (group["initial_lr"], group["lr"]) == pytest.approx((module.settings.learning_rate, 0))


def test_lambda_keeps_pace_under_a_slow_optimiser():
    module = small_module("DualTransport", optimizer=partial(torch.optim.Adam, lr=1e-3))
    Trainer(max_steps=600, limit_val_batches=0, **QUIET).fit(module, datamodule=module.datamodule())
    assert_near_exact("DualTransport", module.certify())


def test_a_module_refuses_several_radii_or_sides():
    for asked in ({"radius": [0.1, 0.2]}, {"side": "both"}):
        with pytest.raises(rrisk.InputError, match=r"one radius .* one side"):
            rrisk.modules.DualTransport(rrisk.Aggregation([[0, 1], [1, 0]], **asked))


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (torch.nn.Linear(3, 3), "Give a function that makes one"),
        (lambda inputs, outputs: torch.nn.Linear(inputs, outputs + 1), r"gave the shape \(5, 4\)"),
        (lambda inputs: torch.nn.Linear(inputs, 1), r"network\(3, 3\) failed"),
    ],
)
def test_a_network_of_the_wrong_form_is_named(network, message):
    with pytest.raises(rrisk.InputError, match=message):
        small_module("DualTransport", network=network)
