import os

from tests.cli.jobs import RRISK, run

OWN_CODE = """
import logging, warnings, matplotlib.font_manager
from rrisk.functions.losses import Sum

def total():
    logging.getLogger("desk").info("my own log line")
    warnings.warn("my own warning")
    return Sum()
"""


def test_only_the_users_own_log_lines_reach_the_output(tmp_path, monkeypatch):
    """Matplotlib logs as it builds a font cache."""
    monkeypatch.setenv("MPLCONFIGDIR", str(tmp_path / "fonts"))
    (tmp_path / "desk.py").write_text(OWN_CODE)
    (tmp_path / "x.csv").write_text("火災,B\n1.5,2\n3,7\n5,1\n", encoding="utf-8")
    job = ("--config-dir", ".", "data.file=x.csv", "loss._target_=desk.total", "output=sweep")
    done = run(*RRISK, "-m", *job, "problem.level=0.5", cwd=tmp_path)
    assert os.listdir(tmp_path / "fonts") and "HYDRA" not in done.stdout and "fontManager" not in done.stdout
    assert "my own log line" in done.stderr and "my own warning" in done.stderr
    assert [line for line in done.stderr.splitlines() if "my own" not in line] == []
