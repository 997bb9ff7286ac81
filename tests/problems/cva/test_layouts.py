"""Paths in columns, long tables, ORE's saved cube and its depths."""

import datetime
import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rrisk.io.exposures import read_exposures

import rrisk
from rrisk import InputError
from tests.problems.cva.test_files import DAYS, VALUES, cube_lines

CASE = Path(__file__).parents[2] / "tables" / "cases" / "paths_in_columns.csv"
PATHS = [[10.5, -20, 30], [5, 4, 3]]


@pytest.fixture
def write(tmp_path):
    def written(text, name="file.csv", encoding="utf-8"):
        content = text.encode(encoding)
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
        return tmp_path / name

    return written


def test_paths_in_columns_however_they_were_saved(write):
    german = "Barwerte, Stand März\n\n" + CASE.read_text().replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    frames = [pd.read_csv(CASE), pd.read_csv(CASE, index_col=0), pd.read_csv(CASE, index_col=0).T]
    bare = pd.DataFrame(frames[1].to_numpy(), index=frames[1].index)
    with_points = read_exposures(write(frames[1].rename(columns=float).to_csv(), "points.csv"))
    files = [read_exposures(CASE), read_exposures(write(german, encoding="utf-16")), with_points]
    for exposures in (*files, *frames, bare):
        result = rrisk.solve(rrisk.CVA(exposures, hazard=0.01, stress_curve=False))
        assert [point.value for point in result.points] == pytest.approx([0, 4.784553, 34.96272], rel=2e-7)
        assert not result.warnings and all(point.certified for point in result.points)


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("time,path_0,path_1\n0.5,10.5,5\n1,-20,4\n2,30,3\n", {}),
        ("Tenor,Sim 1,Sim 2,Mean\n6M,10.5,5,7.75\n1Y,-20,4,-8\n2Y,30,3,16.5\n", {}),
        ("Months,P1,P2\n6,10.5,5.0\n12,-20.0,4.0\n24,30.0,3.0\n", {}),
        ("Date,Time,V1,V2\n2025-07-02,0.5,10.5,5\n2026-01-01,1,-20,4\n2027-01-01,2,30,3\n", {}),
        ("t,up,down\n0.5,10.5,5\n1,-20,4\n2,30,3\n", {"paths_in": "columns"}),
        ("0.5,10.5,5\n1,-20,4\n2,30,3\n", {"paths_in": "columns"}),
        ("10.5,5\n-20,4\n30,3\n", {"paths_in": "columns", "dates": [0.5, 1, 2]}),
        ("path,tenor,npv\n2,2Y,3\n1,6M,10.5\n1,1Y,-20\n1,2Y,30\n2,6M,5\n2,1Y,4\n", {}),
        ("book,0.5,1,2\nA,10.5,-20,30\nB,1,1,1\nA,5,4,3\n", {"where": {"book": "a"}}),
    ],
)
def test_other_layouts_give_the_same_paths(write, text, arguments):
    file = write(text)
    for source in (file, pd.read_csv(file)) if text[0].isalpha() else (file,):
        cube = read_exposures(source, **arguments)
        assert cube.values.tolist() == PATHS and not cube.warnings
        assert rrisk.CVA(cube, hazard=0.01).times.tolist() == [0.5, 1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#NettingSet,Date,Time,EPE,ENE,PFE\nA,2025-01-01,0,1,1,1\nA,2026-01-01,1,3,2,9\n", "exposure profile"),
        ("t,up,down\n0.5,10.5,5\n1,-20,4\n", "problem.paths_in=columns"),
        ("path,time,npv\n1,1,5\n1,2,6\n2,1,7\n", "path 2 lacks some dates"),
        ("path,time,npv\n1,1,5\n1,1,6\n", "row 3 .* second time"),
        ("path,time,npv,fx\n1,1,5,1\n1,2,6,1\n", "among npv, fx"),
        ("# dimDates   : 2\n# dimSamples : 4\n", "market scenarios"),
    ],
)
def test_what_is_no_table_of_paths_is_refused_with_the_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        read_exposures(write(text))


def test_whole_years_on_both_axes_warn_until_the_key_is_given(write):
    frame = pd.DataFrame(np.random.default_rng(0).random((5, 40)), index=np.arange(1, 6), columns=np.arange(1, 41))
    file = write(frame.to_csv())
    assert "problem.paths_in=columns" in read_exposures(file).warnings[0]
    assert "problem.paths_in=columns" in rrisk.CVA(frame, hazard=0.01).warnings[0]
    assert not read_exposures(file, paths_in="rows").warnings
    for source in (file, frame):
        cube = read_exposures(source, paths_in="columns")
        assert (cube.values.shape, cube.dates) == ((40, 5), [1, 2, 3, 4, 5])
    assert not read_exposures(write(frame.T.to_csv())).warnings


def saved_cube(trades=("swap", "cap: 2", "bond"), depths=1):
    sizes = {
        "asof": DAYS[0],
        "numIds": len(trades),
        "numDates": 2,
        "samples": 4,
        "depth": depths,
        "usesDblPrc": "false",
    }
    lines = [f"# {tag:<11}: {value}" for tag, value in sizes.items()]
    lines += [
        "# dates      : ",
        *(f"# {day}" for day in DAYS[1:]),
        "# ids        : ",
        *(f"# {name}" for name in trades),
    ]
    lines += ['# scenGenDta : <?xml version="1.0"?><Grid>2,1Y</Grid>', "#id,date,sample,depth,value"]
    for trade in range(len(trades)):
        lines.append(f"{trade},0,0,0,7.5")
        for (date, sample), value in np.ndenumerate(np.maximum(VALUES[trade], 0).T):
            lines += [f"{trade},{date + 1},{sample},{d},{value + d}" for d in range(depths) if value + d]
    return "\n".join(lines) + "\n"


def test_ores_saved_cube_has_no_rows_for_zeros_and_counts_from_0(write):
    values = np.maximum(VALUES, 0)
    resaved = "\ufeff" + saved_cube().replace(",", ";").replace("7.5", "7,5").replace("\n", "\r\n")
    for file in (write(saved_cube(), "cube.csv.gz"), write(resaved)):
        cube = read_exposures(file, trades=["swap", "cap: 2"])
        assert cube.values.tolist() == (values[0] + values[1]).tolist() and not cube.warnings
        assert [cube.today, *cube.dates] == list(map(datetime.date.fromisoformat, DAYS))
        assert read_exposures(file, trades="all").values.tolist() == values.sum(0).tolist()
        with pytest.raises(InputError, match=r"neither their netting sets.*problem\.trades=all"):
            read_exposures(file)
    assert read_exposures(write(saved_cube(["swap"]))).values.tolist() == values[0].tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: text.index("2,0,0,0,")], "no row for bond"),
        (lambda text: text + "0,1,4,0,5\n", "0,1,4,0,5, outside"),
        (lambda text: text + "0,1,1,0,oops\n", "oops"),
        (lambda text: text.replace("# bond\n", ""), "in full"),
    ],
)
def test_a_damaged_saved_cube_is_refused(write, change, message):
    with pytest.raises(InputError, match=message):
        read_exposures(write(change(saved_cube())), trades="all")


def test_a_close_out_depth_is_never_passed_over_in_silence(write):
    raw = write("\n".join(cube_lines()), "rawcube.csv")
    saved = write(saved_cube(["swap"], depths=2), "cube.csv.gz")
    for source, keys, values in [
        (raw, {"netting_set": "B"}, VALUES[2]),
        (pd.read_csv(raw), {"netting_set": "B"}, VALUES[2]),
        (saved, {}, np.maximum(VALUES[0], 0)),
    ]:
        unsaid, default_date, close_out = (read_exposures(source, depth=depth, **keys) for depth in (None, 0, 1))
        assert unsaid.values.tolist() == default_date.values.tolist() == values.tolist()
        assert close_out.values.tolist() == (values + 1).tolist() and close_out.today == unsaid.today
        assert "close-out" in unsaid.warnings[0] and not default_date.warnings
        with pytest.raises(InputError, match="Depth 2"):
            read_exposures(source, depth=2, **keys)


def test_a_run_says_that_a_netcube_is_before_initial_margin_and_stores_its_mapping(cli, no_report, write, tmp_path):
    write("\n".join(line.replace("bond,B", "B,") for line in cube_lines() if not line.startswith(("swap", "cap"))))
    keys = ["data.where={Depth: 0}", "problem.spreads=0.01", "problem.cds_convention=standard"]
    done = cli("problem=cva", "data.file=file.csv", *keys, "problem.stress_curve=false", "output=run")
    stored = json.loads((tmp_path / "run/result.json").read_text())
    assert "before initial margin" in " ".join(done.stdout.split()) and not stored["warnings"]
    assert stored["details"]["data"] == {
        "format": "ORE netcube",
        "netting_set": "B",
        "depth": 0,
        "where": {"Depth": 0},
        "cds_convention": "standard",
    }
