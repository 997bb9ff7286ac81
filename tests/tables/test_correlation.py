import numpy as np
import pandas as pd
import pytest

from rrisk import InputError
from rrisk.tables.correlation import read_correlation

MATRIX = [[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]
NAMES = ("A", "B", "Total")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",A,B,Total|A,1,.5,-.2|B,.5,1,.1|Total,-.2,.1,1", NAMES),
        ("A,B,Total|1,.5,-.2|.5,1,.1|-.2,.1,1", NAMES),
        ("A,B,Total|A,1,.5,-.2|B,.5,1,.1|Total,-.2,.1,1", NAMES),
        ("A,1,.5,-.2|B,.5,1,.1|Total,-.2,.1,1", NAMES),
        ("Correlations||Risk;A;B;Total;Note|total;(0,2);0,1;1;ok|a;1;0,5;(0,2);ok|b;0,5;1;0,1;", NAMES),
        (",A,B,Total|A,100%|B,50%,100%|Total,-20%,10%,100%", NAMES),
        (",A,B,Total|A,100,50,-20|B,,100,10|Total,,,100", NAMES),
        (",A,B,Total|A,,,|B,.5,,|Total,-.2,.1,", NAMES),
        (",A,B,Total|A,-,.5,-.2|B,,-,.1|Total,,,-", NAMES),
        ("      A    B  Total|A     1   .5    -.2|B    .5    1     .1|Total -.2  .1      1", NAMES),
        ("1,.5,-.2|.5,1,.1|-.2,.1,1", None),
        ("1|.5,1|-.2,.1,1", None),
        ("1,.5,-.2|,1,.1|,,1", None),
        ("1 .5 -.2|   1  .1|       1", None),
        (",0,1,2|0,1,.5,-.2|1,.5,1,.1|2,-.2,.1,1", None),
        ("1,2,3|1,.5,-.2|.5,1,.1|-.2,.1,1", None),
    ],
)
def test_layouts(save, text, names):
    matrix, found = read_correlation(save(text))
    np.testing.assert_allclose(matrix, MATRIX, atol=1e-15)
    assert found == names


def test_typed_formats(tmp_path):
    frame = pd.DataFrame(MATRIX, NAMES, NAMES)
    frame.to_excel(tmp_path / "a.xlsx")
    frame.to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "a.npy", frame.to_numpy(dtype="float32"))
    for file in tmp_path.iterdir():
        matrix, names = read_correlation(file)
        np.testing.assert_allclose(matrix, MATRIX, atol=1e-7)
        assert names == (None if file.suffix == ".npy" else NAMES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,.5|.4,1", "not symmetric: row 1"),
        ("1,,.2|.5,1,.1|.2,.1,1", "Column '2' has no value in row 1"),
        ("1,.5,.2|.5,1,.1", "square"),
        ("4,1|1,9", "covariance"),
        ("1,.9,-.9|.9,1,.9|-.9,.9,1", "positive semidefinite"),
        (",A,B|B,1,.5|C,.5,1", "same names"),
    ],
)
def test_refusals(save, text, message):
    with pytest.raises(InputError, match=message):
        read_correlation(save(text))


@pytest.mark.parametrize(
    "text",
    [
        "Tenor,6M,1Y,2Y|0.5,1,0.8,0.6|1,0.8,1,0.85|2,0.6,0.85,1",
        "6M,1Y,2Y,Years,Remark|0.6,0.85,1,2,x|1,0.8,0.6,0.5,y|0.8,1,0.85,1,z",
        ",6M,1Y,2Y|24M,0.6,0.85,1|6M,1,0.8,0.6|12M,0.8,1,0.85",
        "Months,6M,1Y,2Y|6,100%,80%,60%|12,80%,100%,85%|24,60%,85%,100%",
    ],
)
def test_rows_labelled_by_tenor(save, text):
    matrix, names = read_correlation(save(text))
    assert names == ("6M", "1Y", "2Y")
    np.testing.assert_allclose(matrix, [[1, 0.8, 0.6], [0.8, 1, 0.85], [0.6, 0.85, 1]])
