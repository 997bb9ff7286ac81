import json
from pathlib import Path

import rrisk
from tests.cli.jobs import LEARNED


def test_search_finds_the_narrowest_bracket_without_symlinks(cli, no_report, no_polishing, monkeypatch):
    monkeypatch.delattr("os.symlink")
    small = ("problem.scenarios=512", "solver.steps=40", "compare_exact=false")
    Path("desk's, own").mkdir()
    cli(
        "search",
        "--config-dir",
        "desk's, own",
        *LEARNED,
        *small,
        "solver.learning_rate=choice(1e-7,0.01)",
        "search.trials=4",
        "output=search",
    )
    widths = [rrisk.load(f"search/{trial}").points[0].width for trial in range(4)]
    best = json.loads(Path("search/best.json").read_text())
    assert best["width"] == min(widths) < max(widths) and best["overrides"] == ["solver.learning_rate=0.01"]

    again = ("search", "--config-dir", "desk's, own", *LEARNED, *small, "search.trials=1", "output=search")
    refused = cli(*again, "solver.learning_rate=choice(0.1,0.01)", ok=False)
    assert refused.returncode == 2 and "other values of solver.learning_rate" in refused.stderr
    assert not Path("search/4").exists()
