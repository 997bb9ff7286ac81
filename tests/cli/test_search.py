import json
from pathlib import Path

import rrisk
from tests.cli.jobs import LEARNED


def test_search_finds_the_narrowest_bracket_without_symlinks(cli, no_report, monkeypatch):
    monkeypatch.delattr("os.symlink")
    Path("desk's, own").mkdir()
    cli(
        "search",
        "--config-dir",
        "desk's, own",
        *LEARNED,
        "solver.learning_rate=choice(1e-7,0.01)",
        "search.trials=4",
        "output=search",
    )
    widths = [rrisk.load(f"search/{trial}").points[0].width for trial in range(4)]
    best = json.loads(Path("search/best.json").read_text())
    assert best["width"] == min(widths) < max(widths) and best["overrides"] == ["solver.learning_rate=0.01"]
