from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rrisk
from rrisk.core.families import BUILT_IN
from rrisk.core.stored_results import read_json
from rrisk.report.page import provenance, report_page
from rrisk.report.presentation import all_plots

STORED = Path(__file__).parents[1] / "compatibility" / "format_1"
NAMES = ['</svg><i id="x">&amp;', '"><i>$a^$', "損害_" + "long" * 20]


@pytest.fixture(scope="session")
def pages():
    """The reports of each family's stored run, and of one whose every name looks like markup."""
    found = {}
    for family in BUILT_IN:
        result = rrisk.load(STORED / family)
        plots = all_plots(replace(result, history=pd.DataFrame()))  # The training history is slow to draw.
        closing = provenance(read_json(STORED / family / "run.json"), STORED / family)
        found[family] = report_page(result, plots, closing=closing)
    table = pd.DataFrame(1e7 * np.random.default_rng(0).lognormal(size=(300, 3)), columns=NAMES)
    table["Event"] = [f"<i>{row}" for row in range(300)]
    result = rrisk.solve(rrisk.Aggregation(table, level=0.9, rivals={"<i>rival": "independent"}))
    record = {"inputs": {"<i>.csv": "0" * 64}, "overrides": ["data.file=<i>.csv"], "settings": {"<i>": "<i>"}}
    found["names"] = report_page(result, all_plots(result), closing=provenance(record, Path("<i>")))
    return found


@pytest.fixture
def names():
    return NAMES
