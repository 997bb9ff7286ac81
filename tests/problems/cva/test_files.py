import datetime
import gzip
import json

import numpy as np
import pytest
from rrisk.io.curves import read_default_curve
from rrisk.io.exposures import read_exposures

import rrisk
from rrisk import InputError
from rrisk.tables import cubes, exposures

DAYS = ["2025-01-01", "2026-01-01", "2027-01-01"]
TRADES = {"swap": "A", "cap": "A", "bond": "B"}
VALUES = np.random.default_rng(0).integers(-99, 99, (3, 4, 2))  # trade, sample, date


def cube_lines():
    lines = ["#Id,NettingSet,DateIndex,Date,Sample,Depth,Value"]
    for (trade, netting_set), values in zip(TRADES.items(), VALUES, strict=True):
        lines.append(f"{trade},{netting_set},0,{DAYS[0]},0,0,7.5")
        for (sample, date), value in np.ndenumerate(values):
            for depth in (1, 0):
                lines.append(f"{trade},{netting_set},{date + 1},{DAYS[date + 1]},{sample + 1},{depth},{value + depth}")
    return lines


@pytest.fixture
def write(tmp_path):
    def written(text, name="file.csv"):
        content = (text if isinstance(text, str) else "\n".join(text) + "\n").encode()
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
        return tmp_path / name

    return written


@pytest.fixture(params=["whole", "streamed to disk"])
def either_route(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(exposures, "STREAMED_BYTES", 0)
        monkeypatch.setattr(cubes, "_BLOCK_BYTES", 256)
        monkeypatch.setattr(cubes, "available_memory", lambda: 0)


@pytest.mark.parametrize("name", ["rawcube.csv", "rawcube.csv.gz"])
def test_trades_are_netted_within_the_chosen_set(write, either_route, name):
    cube = read_exposures(write(cube_lines(), name), netting_set="A")
    assert cube.values.tolist() == (VALUES[0] + VALUES[1]).tolist()
    assert [cube.today, *cube.dates] == list(map(datetime.date.fromisoformat, DAYS))


@pytest.mark.parametrize(
    ("change", "netting_set", "message"),
    [
        (lambda lines: lines, None, "2 netting sets: A, B"),
        (lambda lines: lines, "C", "Choose from: A, B"),
        (lambda lines: lines[:3] + lines[4:], "A", "ragged: swap has no value for sample 1 on 2026-01-01"),
        (lambda lines: lines + lines[3:4], "A", "ragged: swap has two values"),
        (lambda lines: lines[:-1], "B", "ragged: bond has no value for sample 4 on 2027-01-01"),
        (lambda lines: [line for line in lines if DAYS[1] not in line], "A", "no rows at DateIndex 1"),
        (lambda lines: [line.replace("2027", "2025") for line in lines], "A", "out of order"),
        (lambda lines: [*lines, "bond,B,1,2026-02-02,5,0,1"], "B", "dates DateIndex 1 both"),
        (lambda lines: [*lines, "bond,B,1,2026-01-01,5,0,oops"], "B", "oops"),
    ],
)
def test_bad_cubes_are_refused(write, either_route, change, netting_set, message):
    with pytest.raises(InputError, match=message):
        rrisk.CVA(read_exposures(write(change(cube_lines())), netting_set=netting_set), hazard=0.01)


@pytest.mark.parametrize(
    ("text", "dates"),
    [
        ("path,0.5,1,2\n1,10.5,-20,30\n2,5,4,3\n", None),
        ("0.5,1,2\n10.5,-20,30\n5,4,3\n", None),
        ("0.5,1,2\n10.5,-20,30\n5,4,3\n", [0.5, 1, 2]),
        ("Scenario;6M;1Y;2Y\nup;10,5;-20;30\ndown;5;4;3\n", None),
        ("10.5,-20,30\n5,4,3\n", [0.5, 1, 2]),
        (",a,b,c\n0,10.5,-20,30\n1,5,4,3\n", ["6M", 1, 2]),
    ],
)
def test_tables_of_paths(write, text, dates):
    cube = read_exposures(write(text), dates=dates)
    assert cube.values.tolist() == [[10.5, -20, 30], [5, 4, 3]]
    assert rrisk.CVA(cube, hazard=0.01).times.tolist() == [0.5, 1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10.5,-20,30\n5,4,3\n", "no header with dates"),
        ("0,1,2\n10.5,-20.0,30.0\n5.0,4.0,3.0\n", "counts 0, 1, 2"),
        ("path,1Y,2Y\n1,5,6\n2,7\n", "Row 3"),
        ("path,,1Y\n1,5,6\n2,7,8\n", "Unnamed: 2"),
        ("path,weight,1Y\n1,0.2,6\n2,0.8,7\n", "data.weights"),
        ("date,a,b\n2026-01-01,1,2\n2027-01-01,3,4\n", "dates down its first column"),
    ],
)
def test_unclear_tables_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_exposures(write(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tenor,spread_bp\n1Y,60\n2Y,60\n", {"hazard": 0.01}),
        ("Maturity;Hazard rate (%)\n1;1,5\n2;2\n", {"hazard": [0.015, 0.02]}),
        ("years,survival\n0,100%\n1,99%\n2,97%\n", {"default_probabilities": [0.01, 0.02]}),
        ("date,cumulative_probability\n2026-01-01,0.01\n2027-01-01,0.03\n", {"survival": [0.99, 0.97]}),
        ("default_probability\n0.01\n0.02\n", {"survival": [0.99, 0.97]}),
        ("default_time\n0.5\ninf\n1.5\n40\n", {"default_probabilities": [0.25, 0.25]}),
    ],
)
def test_curve_files(write, text, expected):
    setting = (np.array([1.0, 2.0]), 0.4, datetime.date(2025, 1, 1))
    wanted, _ = rrisk.problems.cva.DefaultCurve(**expected).on(*setting)
    assert read_default_curve(write(text)).on(*setting)[0] == pytest.approx(wanted)


def test_a_curve_file_says_what_was_read(write):
    used, skipped = read_default_curve(write("term,spread_bp,recovery\n12,60,0.25\n60,90,0.25\n")).notes
    assert used.startswith("Read 2 rows of column spread_bp") and used.endswith("at tenors up to 60 years.")
    assert skipped.startswith("Skipped column recovery")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tenor,pd\n1,0.01\n", "Name exactly one"),
        ("tenor,spread\n1,120\n", "basis points"),
        ("default_time\n0.5\n\n1.5\n", "inf for no default"),
        ("path,default_time\n1,0.5\n2,\n", "inf for no default"),
    ],
)
def test_unclear_curve_files_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_default_curve(write(text))


@pytest.mark.parametrize(
    ("name", "netting_set", "expected"),
    [
        ("swap_100_netcube.csv", None, {0: 101_160.81, np.inf: 757_321.98, -np.inf: 297.01}),
        ("swap_100_rawcube.csv", None, {0: 101_160.81, np.inf: 757_321.98, -np.inf: 297.01}),
        ("two_sets_netcube.csv", "CPTY_A", {0: 1_216.02}),
        ("two_sets_netcube.csv", "CPTY_B", {0: 624.96}),
    ],
)
def test_ores_own_cubes_to_the_cent(shared_data, name, netting_set, expected):
    cube = read_exposures(shared_data / "ore" / name, netting_set=netting_set)
    result = rrisk.solve(rrisk.CVA(cube, hazard=0.01, recovery=0.4, theta=list(expected), stress_curve=False))
    assert [round(point.value, 2) for point in result.points] == list(expected.values())


def test_the_command_line_writes_a_run_that_loads_and_plots(cli, write, tmp_path):
    write(cube_lines(), "cube.csv")
    write("tenor,spread_bp\n1Y,60\n2Y,90\n", "own.csv")
    write(["1,2", "-3,4", "5,-6", "7,8"], "z.csv")
    common = ("problem=cva", "data.file=cube.csv", "problem.netting_set=B", "problem.hazard=0.01")
    cli(*common, "problem.recovery=0.4", "problem.theta=[0,1e-6,inf]", "output=plain")
    points = json.loads((tmp_path / "plain" / "result.json").read_text())["points"]
    assert [point["at"] for point in points] == [{"theta": 0}, {"theta": 1e-6}, {"theta": "inf"}]
    by_hand = 0.6 * np.maximum(VALUES[2], 0).mean(0) @ -np.diff(np.exp(-0.01 * np.arange(3)))
    assert points[0]["value"] == pytest.approx(by_hand)

    cli(
        *common, "problem.own.curve_file=own.csv", "problem.constraints=[{file: z.csv, tolerance: 0.01}]", "output=more"
    )
    result = rrisk.load(tmp_path / "more")
    assert result.title.startswith("Bilateral")
    limits = result.tables["constraints"]
    assert ((limits["value"] - limits["target"]).abs() <= 0.01 + 1e-9).all()
    assert result.plot("exposure_at_default").axes[0].lines
    assert "needs the counterparty's default risk" in cli(*common[:3], ok=False).stderr


def test_the_experiments_run(cli, tmp_path):
    cli("experiment=cva/gaussian_squared", "problem.gaussian.points=21", "output=squared")
    assert rrisk.load(tmp_path / "squared").plot("joint_mass")
    cli("experiment=cva/fx_forward", "problem.paths=300", "problem.theta=1e-4", "problem.stress_curve=false",
        "solver=neural", "solver.steps=20", "output=fx")  # fmt: skip
    result = rrisk.load(tmp_path / "fx")
    assert result.points[0].value == pytest.approx(result.points[0].extra["exact"])
    assert len(result.history) == 20
