from functools import partial
from pathlib import Path

import numpy as np
import pytest

import rrisk
from rrisk.cli.devices import check_trainer, trainer_arguments
from rrisk.functions.losses import Variance
from tests.cli.jobs import LEARNED, mostly_warm_ranks, torchrun, wandb_runs
from tests.ddp import on_two_ranks
from tests.processes import start


def few_steps(trainer):
    """Each kind of dual module, with λ and τ moving. Plain SGD, as Adam would hide a wrong scale of the gradient."""
    import torch

    sgd = partial(torch.optim.SGD, lr=1e-3)
    x = np.random.default_rng(0).lognormal(size=(600, 3))
    outer = {"lambda_every": 2, "lambda_wait": 0, "tau_every": 2, "tau_wait": 0, "method": "penalised", "gamma": 3}
    runs = [({}, {}), ({"side": "best"}, {}), ({"loss": Variance()}, {}), ({}, outer)]
    found = []
    with pytest.MonkeyPatch.context() as patch:
        # Polishing follows training, and is slow.
        patch.setattr("rrisk.problems.aggregation.learned.polished", lambda *arguments: [])
        for options, settings in runs:
            problem = rrisk.Aggregation(x, level=0.8, **options)
            result = rrisk.solve(
                problem, "neural", trainer=trainer, optimizer=sgd, progress=False, steps=4, batch_size=512, **settings
            )
            weights = np.concatenate([array.ravel() for array in next(iter(result.models.values())).arrays.values()])
            found.append(np.append(weights, result.history[["lambda", "tau"]].iloc[-1]))
    return found


def test_two_processes_take_the_same_steps_as_one(tmp_path):
    for first, second, alone in zip(*on_two_ranks(few_steps, tmp_path), few_steps({}), strict=True):
        assert (first == second).all()
        assert first == pytest.approx(alone, rel=2e-5, abs=1e-7)


def test_ranks_draw_different_rows_of_one_global_batch():
    from rrisk.training.sampler import Sampler

    sampler = Sampler(lambda rng, size: rng.random(size), 8)
    first, second = (set(sampler.batch(3, rank, 2).tolist()) for rank in (0, 1))
    assert not first & second and first | second == set(sampler.batch(3).tolist()) != set(sampler.batch(4).tolist())


def test_sweep_under_ddp_with_wandb(cli, no_report, tmp_path, monkeypatch):
    monkeypatch.setattr("rrisk.cli.devices.subprocess", mostly_warm_ranks())
    cli("-m", "seed=3,4", "trainer=ddp", "trainer.devices=[0,1]", "logger=wandb", *LEARNED, "output=sweep")
    cli("seed=3", *LEARNED, "trainer.devices=auto", "output=alone")
    assert sorted(path.parent.name for path in tmp_path.glob("sweep/**/result.json")) == ["0", "1"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["alone", "sweep"]
    runs = wandb_runs(tmp_path)
    assert [(each["config"]["seed"], each["group"], each["exit_code"]) for each in runs] == [
        (3, "sweep", 0),
        (4, "sweep", 0),
    ]
    assert runs[0]["id"] != runs[1]["id"]
    shared, alone = (rrisk.load(folder).points[0] for folder in ("sweep/0", "alone"))
    assert [shared.lower, shared.upper] == pytest.approx([alone.lower, alone.upper], rel=1e-3)


def test_torchrun(cli, tmp_path):
    """Its ranks are forked, which saves importing Lightning in each."""
    launcher = ["--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2", "--start-method=fork", "--run-path"]
    job = [str(Path(rrisk.__file__).with_name("__main__.py")), "trainer=ddp", "trainer.devices=-1", *LEARNED]
    process = start(torchrun, launcher + job, tmp_path / "log")
    process.join(240)
    printed = Path("log").read_text()
    assert process.exitcode == 0, printed
    (folder,) = Path("outputs").iterdir()
    assert printed.count("Report:") == 1 and rrisk.load(folder).points[0].width < 0.01
    assert "deprecated" not in printed and "Gloo" not in printed


@pytest.mark.parametrize(
    ("keys", "ranks", "placed"),
    [
        ({"devices": "auto"}, 1, ("cpu", 1)),
        ({"devices": -1}, 1, ("cpu", 1)),
        ({"devices": -1, "strategy": "ddp"}, 3, ("cpu", 3)),
        ({"devices": [0, 1]}, 2, ("cpu", 2)),
        ({"devices": "auto", "accelerator": "auto"}, 4, ("cuda", 4)),
        ({"devices": -1, "accelerator": "gpu"}, 4, ("cuda", 4)),
        ({"devices": [3], "accelerator": "cuda"}, 1, ("cuda", [3])),
        ({"devices": "0,2", "accelerator": "cuda"}, 2, ("cuda", [0, 2])),
    ],
)
def test_lightnings_spellings_of_devices(monkeypatch, keys, ranks, placed):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    monkeypatch.setattr("os.sched_getaffinity", lambda process: {0, 1, 2}, raising=False)
    trainer = {"accelerator": "cpu", "strategy": "auto", "num_nodes": 1, **keys}
    assert check_trainer(trainer, 1) == ranks
    monkeypatch.setenv("LOCAL_RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", str(ranks))
    arguments = trainer_arguments(trainer)
    assert (arguments["accelerator"], arguments["devices"]) == placed
    assert arguments["strategy"] == ("ddp" if ranks > 1 else "auto")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trainer=gpu", "trainer.devices=64"], "trainer=cpu"),
        (["trainer=gpu", "trainer.devices=[63]"], "needs 64"),
        (["trainer.accelerator=mps"], "MPS has no float64"),
        (["+trainer.precision=bf16-true"], "32-true"),
        (["trainer.devices=[1,1]"], "different indices"),
        (["trainer=multi_node", "trainer.accelerator=cpu"], "torchrun or srun"),
        (["trainer=ddp", "trainer.strategy=ddp_spawn"], "Use trainer=ddp"),
        (["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=1", "trainer=multi_node"], "submitit_slurm"),
    ],
)
def test_impossible_placements_are_refused(cli, arguments, message):
    assert message in cli(*arguments, *LEARNED, ok=False).stderr
