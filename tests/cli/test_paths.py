import json
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

import rrisk
from rrisk.cli.overrides import prepared

NAMES = [
    "Q1, 2024.csv",
    "a,b,c.csv",
    "claims (final) [v2].csv",
    "[draft] années=2 {x}.csv",
    "O'Neil's.csv",
    "P&L #3 100%.csv",
    "two  spaces.csv",
    r"\\server\share\risk, 2024\(new) losses.csv",  # On POSIX, one file with backslashes in its name.
    r"\\server\share\losses.csv",
    r"C:\Users\Me\My Documents\x.csv",
]
KEYS = ["data.file", "problem.curve_file", "problem.own.curve_file", "+marginals.A.file", "output"]
EITHER_KEYS = ["copula.correlation", "problem.reference", "problem.saved"]  # They take other things too.
TABLE = "A,B\n1.5,2\n3,7\n5,{}\n"


def read(word, sweeping=False):
    """The values that Hydra's jobs get from this word."""
    override = OverridesParser.create().parse_overrides(prepared(["problem=cva", word], sweeping))[1]
    if not override.is_sweep_override():
        return [override.value()]
    return [getattr(value, "text", value) for value in override.value().list]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_a_name_reaches_every_key_as_typed(name):
    assert [read(f"{key}={name}") for key in KEYS] == [[name]] * len(KEYS)
    Path(name).touch()
    for sweeping in (False, True):
        assert [read(f"{key}={name}", sweeping) for key in KEYS + EITHER_KEYS] == [[name]] * len(KEYS + EITHER_KEYS)
    if "{" not in name:
        assert read(f"problem.constraints=[{{file: {name}, target: 1}}]") == [[{"file": name, "target": 1}]]
        assert read(f"+marginals.A={{kind: empirical, file: {name}}}") == [{"kind": "empirical", "file": name}]


def test_a_sweep_parts_the_files_at_the_right_commas():
    for name in NAMES:
        Path(name).touch()
    for key in ("data.file", "copula.correlation"):
        assert read(f"{key}={','.join(NAMES)}", sweeping=True) == NAMES
    assert read("data.file=missing é.csv, b.csv", sweeping=True) == ["missing é.csv", "b.csv"]
    with pytest.raises(rrisk.InputError, match="add -m"):
        read(f"data.file={NAMES[0]},{NAMES[1]}")


@pytest.mark.parametrize(
    ("word", "values"),
    [
        ("data.file=null", [None]),
        ("data.file='a, b.csv'", ["a, b.csv"]),
        ("data.file='a, b.csv',c.csv", ["a, b.csv", "c.csv"]),
        ("data.file=choice(a.csv,b.csv)", ["a.csv", "b.csv"]),
        (r"data.file=a\,b.csv", ["a,b.csv"]),
        (r"data.file=\\\\server\\x.csv", [r"\\server\x.csv"]),
        ("output=runs/${seed}", ["runs/${seed}"]),
        ("output=007", ["007"]),
        ("seed=0,1", [0, 1]),
        ("copula.correlation=[[1,0.5],[0.5,1]]", [[[1, 0.5], [0.5, 1]]]),
        ("solver=exact,neural", ["exact", "neural"]),
        ("problem.constraints=[{file: 'a, b: c'}]", [[{"file": "a, b: c"}]]),
    ],
)
def test_hydras_own_spellings_keep_their_meaning(word, values):
    for folder in ("0", "1", "exact", "neural"):
        Path(folder).mkdir()
    assert read(word, sweeping=True) == values


def test_such_names_run_sweep_and_compare(cli, no_report):
    names = [NAMES[0], NAMES[7]]
    for last, name in enumerate(names):
        Path(name).write_text(TABLE.format(last))
    cli("-m", f"data.file={','.join(names)}", "problem.level=0.5", "output=runs, new (1)")
    records = [json.loads(Path(f"runs, new (1)/{job}/run.json").read_text()) for job in (0, 1)]
    assert [list(record["inputs"]) for record in records] == [[name] for name in names]
    assert "finished already" in cli("resume", "runs, new (1)").stdout
