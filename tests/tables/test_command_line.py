import pytest

import rrisk

EXPERIMENT = """# @package _global_
# Schäden, as Notepad saves them.
defaults:
  - override /problem: aggregation

data:
  file: Schäden.csv
  columns: [Gebäude, inhalt]
  decimal: comma
problem:
  level: 0.5
  radius: 0
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_and_a_file_saved_on_windows(cli, tmp_path, save, encoding):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    save(EXPERIMENT.replace("\n", "\r\n"), "mine/experiment/claims.yaml", encoding)
    save("Gebäude;Inhalt\r|1.000;1\r|3.000;2\r|", "Schäden.csv", encoding)
    done = cli("--config-dir", "mine", "experiment=claims", "output=run")
    assert "Used 2 rows of Schäden.csv, columns Gebäude, Inhalt." in done.stdout
    assert rrisk.load("run").points[0].value == pytest.approx(3002)
