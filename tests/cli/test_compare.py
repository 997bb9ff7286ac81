from pathlib import Path

import rrisk
from tests.cli.jobs import EXACT


def test_compare(cli, no_report):
    cli("-m", *EXACT, "seed=0,1", "problem.level=0.8,0.9", "output=sweep")
    printed = cli("compare", "sweep", "--output", "page.html").stdout
    assert "problem.level" in printed and "Spread over seeds" in printed and "problem.scenarios" not in printed
    assert f"{rrisk.load('sweep/3').points[0].lower:,.7g}" in printed
    assert "data:image/" in Path("page.html").read_text(encoding="utf-8")
