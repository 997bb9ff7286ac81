import pytest

import rrisk
from tests.cli.jobs import EXACT, RRISK, run


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_failed_job_leaves_the_others_whole(cli, no_report, tmp_path, launcher):
    arguments = ["-m", f"hydra/launcher={launcher}", *EXACT, "problem.level=7,0.8", "output=sweep"]
    if launcher == "joblib":  # Its workers write to the real standard error, and outlive the command.
        done = run(*RRISK, *arguments, "hydra.launcher.n_jobs=2", cwd=tmp_path, ok=False)
    else:
        done = cli(*arguments, ok=False)
    assert done.returncode == 2 and "Traceback" not in done.stderr and "level is 7" in done.stderr
    assert rrisk.load(tmp_path / "sweep/1").details["level"] == 0.8
