import numpy as np
import pandas as pd
import pytest

from rrisk import InputError, Sample, read_sample
from rrisk.tables.files import read_table
from rrisk.tables.keys import TableKeys
from rrisk.tables.scenarios import read_scenarios
from rrisk.tables.table import Frame


def read_losses(file, columns=None, weights=None):
    return read_scenarios(read_table(file), TableKeys(columns, weights))


def losses_from_frame(frame, *arguments):
    return read_scenarios(Frame(frame), TableKeys(*arguments))


@pytest.fixture
def risks():
    return pd.DataFrame(np.random.default_rng(0).lognormal(5, 1, (40, 4)), columns=list("ABCD"))


@pytest.fixture(params=["file", "frame"])
def choose(request, tmp_path):
    def through_file(frame, *arguments):
        frame.to_csv(tmp_path / "losses.csv", index=False)
        return read_losses(tmp_path / "losses.csv", *arguments)

    return through_file if request.param == "file" else losses_from_frame


def test_labels_are_not_risks(risks, choose):
    days = pd.date_range("2020-01-01", periods=40, freq="40D")
    labels = {
        "Unnamed: 0": np.arange(40) * 2,
        "When": days,
        "Booked": days.strftime("%Y%m%d").astype(int),
        "ClaimID": np.arange(40) ** 2,
        "Policy no": ["17", "18b"] * 20,
        "Accident year": days.year[::-1],
        "k": np.arange(1, 41),
        "Region": ["North", "South"] * 20,
        "Closed": [True, False] * 20,
    }
    found = choose(pd.DataFrame(labels).join(risks))
    assert found.names == tuple("ABCD")
    assert "40 rows" in found.notes[0] and "A, B, C, D" in found.notes[0]
    assert [note.split(":")[0] for note in found.notes[2:]] == [f"Skipped column {name}" for name in list(labels)[1:]]


def test_risks_that_resemble_labels_or_totals_are_kept(risks, choose):
    frame = risks.set_axis(["Index", "Loss per year", "Total return swap", "Year to date"], axis=1)
    frame = frame.assign(Twin=frame["Index"], Nothing=0, Whole=np.arange(40) % 7)
    assert choose(frame).names == tuple(frame.columns)
    assert choose(pd.DataFrame({"Loss": range(1, 101)})).values.sum() == 5050
    assert choose(pd.DataFrame({"a": [1, 2, 3], "b": [2, 4, 6]})).values.shape == (3, 2)


def test_independent_counts_are_never_taken_for_totals():
    for seed in range(60):
        generator = np.random.default_rng(seed)
        counts = generator.poisson(generator.choice([0.05, 0.5, 3]), (200, generator.integers(2, 7)))
        assert losses_from_frame(pd.DataFrame(counts)).values.shape == counts.shape, seed


@pytest.mark.parametrize("name", ["Index", "Loss per year", "B"])
@pytest.mark.parametrize("cell", [None, "oops"])
def test_a_bad_cell_never_gets_its_column_skipped(risks, choose, name, cell):
    frame = risks.astype(object).rename(columns={"B": name})
    frame.loc[5, name] = cell
    with pytest.raises(InputError, match=rf"Row (7,|5 \(counting from 0\) of) column '{name}'"):
        choose(frame)


@pytest.mark.parametrize("decimals", [0, 2, 12])
def test_totals_and_subtotals_are_not_counted_twice(risks, choose, decimals):
    frame = risks.assign(Property=risks["A"] + risks["C"], Rest=risks["B"] + risks["D"], Group=risks.sum(axis=1))
    found = choose(frame.round(decimals)[["Group", "A", "B", "Property", "C", "D", "Rest"]])
    assert found.names == tuple("ABCD")
    assert "Skipped column Property: the sum of A, C." in found.notes


def test_a_total_in_a_wide_table(choose):
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 320))).add_prefix("Desk ")
    assert choose(frame.assign(Firm=frame.sum(axis=1)).astype("float32")).names == tuple(frame.columns)


def test_named_columns_are_honoured(risks, choose):
    frame = risks.assign(Total=risks["A"] + risks["B"], id=range(40))
    found = choose(frame, ["total", "B", "A", "id"])
    assert found.names == ("Total", "B", "A", "id")
    assert "Total is the sum of B, A" in found.warnings[0]
    with pytest.raises(InputError, match="only once"):
        choose(frame, ["A", "a"])


def test_a_total_that_does_not_add_up_is_queried(risks, choose):
    with pytest.raises(InputError, match=r"Total of .*data\.columns"):
        choose(risks.rename(columns={"D": "Total"}))


@pytest.mark.parametrize("name", ["Weight", "scenario_prob", "w", "q"])
def test_weights_are_not_a_risk(risks, choose, name):
    shares = np.arange(40, dtype="float32") / 780
    frame = risks.assign(**{name: shares})
    with pytest.raises(InputError, match=f"data.weights={name}"):
        choose(frame)
    found = choose(frame, None, name)
    assert found.names == tuple("ABCD")
    sample = Sample(found.values, found.weights)
    np.testing.assert_allclose(sample.weights, shares, rtol=1e-6)
    assert sample.weights.sum() == pytest.approx(1, abs=1e-15)


def test_unused_and_negative_weights(save):
    assert "rows count equally" in read_losses(save("a,weight|1,2|3,4"), ["a"]).warnings[0]
    with pytest.raises(InputError, match=r"row 3 of file\.csv is -4"):
        read_losses(save("a,weight|1,2|3,-4"), weights="weight")


@pytest.mark.parametrize(
    "text",
    [
        "Name,a|w,1|x,2|y,5|z,7|Total,15",
        "Name,a|All,15|w,1|x,2|y,5|z,7",
        "Name,a|w,1|x,2|y,5|z,7|,15",
        "Year,a|2020,1|2021,2|2022,5|2023,7|All years,15",
        "Date,a|2020-01-01,1|2020-02-01,2|Total 2020,3|2021-01-01,5|2021-02-01,7|Total 2021,12|Grand Total,15",
        "Name,a|w,1|x,2|y,5|z,7||Mean,3.75|Max,7",
    ],
)
def test_totals_rows_are_skipped_and_noted(save, text):
    found = read_losses(save(text))
    assert found.values.ravel().tolist() == [1, 2, 5, 7]
    assert any(note.startswith("Skipped row") for note in found.notes)


def test_a_totals_row_without_a_label(risks, tmp_path):
    risks.loc[40] = risks.sum()
    risks.round(1).to_csv(tmp_path / "losses.csv", index=False)
    assert len(read_losses(tmp_path / "losses.csv").values) == 40
    sample = Sample(risks)  # Its rows must still match the caller's.
    assert len(sample) == 41 and "row 40" in sample.warnings[0]


def test_rows_that_resemble_totals_are_kept(save):
    assert len(read_losses(save("Kind,a|Total loss,100|Partial,30|Partial,20|Total loss,50")).values) == 4
    assert len(read_losses(save("Scenario,a|Low,1|Average,2|Max,4")).values) == 3
    assert len(read_losses(save("a,b|1,2|1,2|1,2")).values) == 3


def test_danish_fire(shared_data):
    found = read_losses(shared_data / "danish_fire.csv")
    assert (found.names, len(found.values)) == (("Building", "Contents", "Profits"), 2167)
    assert not found.warnings
    assert "Skipped column Total: the sum of Building, Contents, Profits." in found.notes
    unnamed = pd.read_csv(shared_data / "danish_fire.csv").rename(columns={"Total": "X"})
    assert losses_from_frame(unnamed).names == found.names


def test_a_repeated_sentinel_is_no_total(save):
    assert len(read_losses(save("a|1.5|1e14|2.25|7|3.5|1e14")).values) == 6


def test_a_frames_columns_of_any_type():
    cells = {
        "objects": pd.Series([0.1, 2, 1e-5], dtype=object),
        "texts": ["0.1", "+2", "1e-5"],
        "nullable": pd.array([0.1, 2, 1e-5], dtype="Float64"),
        "categories": pd.Categorical([0.1, 2, 1e-5]),
    }
    assert Frame(pd.DataFrame(cells)).numbers(list(cells)).T.tolist() == [[0.1, 2, 1e-5]] * 4
    frame = pd.DataFrame({"Id": 2**60 + np.arange(3), "Closed": [True, False, True], "Loss": [1.5, 2.5, 4]})
    assert Sample(frame).origin.identifiers["Id"].astype(int).tolist() == frame["Id"].tolist()
    assert read_sample(frame, ["Closed", "Loss"], where={"Closed": True}).values.tolist() == [[1, 1.5], [1, 4]]
    with pytest.raises(InputError, match=r"'1,234', not a finite number"):
        Sample(frame.assign(Loss=["1,234", "2,500", "3"]))
