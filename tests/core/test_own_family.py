"""The family in docs/example_family gets everything that a built-in one has, with no edit to rrisk."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special

import rrisk
from rrisk.core import families
from rrisk.training.supervisor import Supervisor

DOCS = Path(__file__).parents[2] / "docs"
LOSSES = np.random.default_rng(0).gamma(4, 100, 500)
JOB = ("--config-dir", "mine", "problem=tilt", "data.file=losses.npy", "progress=false")


def truth(eta):
    return optimize.minimize_scalar(lambda t: t * (eta + special.logsumexp(LOSSES / t, b=1 / 500)), bounds=(1, 1e4)).fun


def assert_right(folder, eta=0.1):
    result = rrisk.load(folder)
    assert result.converged and result.certified and not result.warnings
    assert result.points[0].lower <= truth(eta) <= result.points[0].upper


@pytest.fixture(autouse=True)
def own_folder(cli, monkeypatch):
    monkeypatch.setattr(families, "_FAMILIES", {name: families._FAMILIES[name] for name in families.BUILT_IN})
    shutil.copytree(DOCS / "example_family", "mine")
    np.save("losses.npy", LOSSES)
    yield
    sys.modules.pop("tilt", None)


def test_a_sweep_with_reports_and_a_comparison(cli):
    cli("-m", *JOB, "problem.eta=0.05,0.2", "output=sweep")
    assert_right("sweep/0", 0.05)
    assert_right("sweep/1", 0.2)
    assert Path("sweep/0/report.html").read_text().count("<img") == 2  # The curve and the history.
    assert "problem.eta" in cli("compare", "sweep").stdout


def test_two_ranks(cli):
    cli(*JOB, "trainer=ddp", "output=run")
    assert_right("run")


def test_resuming_equals_an_unbroken_run(cli, no_report, monkeypatch):
    cli(*JOB, "output=whole")
    save = Supervisor._save

    def save_and_stop(self, trainer):
        save(self, trainer)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Supervisor, "_save", save_and_stop)
        cli(*JOB, "output=broken", ok=False)
    del families._FAMILIES["tilt"]
    del sys.modules["tilt"]
    assert "Resuming" in cli("resume", "broken").stderr
    assert rrisk.load("broken").points == rrisk.load("whole").points


def test_loading_the_run_imports_nothing_of_the_family(cli, no_report):
    cli(*JOB, "output=run")
    del families._FAMILIES["tilt"]
    del sys.modules["tilt"]
    result = rrisk.load("run")
    assert "Worst mean" in result.summary() and result.plot().axes and len(result.sample(3)) == 3
    assert "tilt" not in sys.modules


def test_a_family_that_did_not_register_is_explained(cli):
    assert "rrisk.register" in cli(*JOB, "imports=[]", ok=False).stderr
    with pytest.raises(rrisk.InputError, match="built-in"):
        rrisk.register(rrisk.Family("cva", exact=print))


def test_the_architecture_page_shows_these_very_files():
    page = (DOCS / "architecture.md").read_text(encoding="utf-8")
    for name in ("tilt.py", "problem/tilt.yaml"):
        assert (DOCS / "example_family" / name).read_text(encoding="utf-8") in page
