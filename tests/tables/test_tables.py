import gzip
import re
import struct
import subprocess
import sys
import zipfile
from datetime import date, datetime
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rrisk import InputError, read_sample
from rrisk.tables.files import ReadOptions, read_table, read_text

VALUES = [[1234.5, -2.0], [0.25, 40.0]]


def numbers(file, **options):
    table = read_table(file, ReadOptions(**options))
    return table.numbers([name for name in table.columns if table.kind(name) == "number"]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "a,b|1234.5,-2|0.25,40",
        "1234.5\t-2|.25\t4e1",
        "sep=;|a;b|1.234,5;2-|0,25;40",
        'a, b|"$1,234.50", (2)|25%, "40"',
        "a;b|1\xa0234,50 €;−2,00 €|0,25 €;40,00 €",
        "a;b|CHF 1'234.50;-2|CHF 0.25;+40",
        "a,b|１２３４．５,-2|0.25,40",
        "Losses, 2024|Run:,7||a,b|(EUR),(EUR)|1234.5,-2|,||0.25,40||Source: a model",
        "Report,Losses|Paths,2||Name,a,b|x,1234.5,-2|y,0.25,40|Total,1234.75,38",
        ",Property,|Date,a,b|2024-01-01,1234.5,-2|2024-01-02,0.25,40",
        "# made by a model|# a b|1.2345e+03 -2.0|# half-way|2.5e-01 4.0D+01",
        "  Call bid   Call ask|    1234.5         -2|      0.25         40",
        '"a" "b"|"x" 1234.5 -2|"y" 0.25 40',
        "a,b,|1234.5,-2,|a,b,|0.25,40,",
        'a,note,b|1234.5,"two|lines",-2|0.25,,40',
    ],
)
def test_text_as_people_save_it(save, text):
    assert numbers(save(text)) == VALUES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(save, encoding):
    file = save("Gebäude,€\r|1234.5,-2\r|0.25,40\r|", encoding=encoding)
    assert read_table(file).columns == ("Gebäude", "€")
    assert read_text(file).startswith("Gebäude,€")


def test_a_guessed_code_page_is_noted_and_can_be_set(save):
    file = save("Убыток|1.5|2.5", encoding="cp1251")
    assert "data.encoding" in read_table(file).notes[0]
    assert read_table(file, ReadOptions(encoding="cp1251")).columns == ("Убыток",)


@pytest.mark.parametrize(
    ("text", "option", "value", "expected"),
    [
        ("a;b|1.234;5|2.345;6", "decimal", "comma", [[1234, 5], [2345, 6]]),
        ("a;b|1,234;5|2,345;6", "decimal", "comma", [[1.234, 5], [2.345, 6]]),
        ("a\tb|1.234\t50|987\t6", "decimal", "point", [[1.234, 50], [987, 6]]),
        ("1,5|2,25|3,7", "delimiter", "none", [[1.5], [2.25], [3.7]]),
        ("1,5|" * 12 + '""|Source: a|End', "delimiter", "none", [[1.5]] * 12),
        ("100 200|300 400", "delimiter", "space", [[100, 200], [300, 400]]),
        ("0,1|1.5,2.5|0.5,4.5", "header", True, [[1.5, 2.5], [0.5, 4.5]]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(save, text, option, value, expected):
    with pytest.raises(InputError, match=f"data.{option}={str(value).lower()}"):
        numbers(save(text))
    assert numbers(save(text), **{option: value}) == expected


def test_a_first_row_of_negatives_is_not_a_row_of_units(save):
    assert numbers(save("a,b|(000),(000)|(1.5),(2)|3,4")) == [[-1.5, -2], [3, 4]]


def test_a_likely_decimal_mark_is_noted(save):
    table = read_table(save("a,b|987,5|1.234,6"))
    assert table.numbers("a").tolist() == [987, 1.234]
    assert "data.decimal=comma" in table.notes[0]


def test_one_decimal_mark_serves_the_whole_file(save):
    assert numbers(save("Loss|1,5|2|10,75")) == [[1.5], [2], [10.75]]
    assert numbers(save('a,b|1.234,"1.234,5"|2.345,"7,5"')) == [[1234, 1234.5], [2345, 7.5]]
    assert numbers(save("a;b|" + "1.234;5|" * 300 + "1;2,5"))[0] == [1234, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title||a,b|1,2||3,", "Row 6, column 'b' of file.csv is empty"),
        ("a,b|" + "1.5,2|" * 400 + "1.5,n/a|1,2", "Row 402, column 'b' of file.csv is 'n/a'"),
        ("a|1.5|NaN|2.5", "Row 3, column 'a' of file.csv is 'NaN'"),
        ("a|about 1.5|2.5|3.5", "Row 2, column 'a'"),
        ("Region,a|North,oops|South,2.5|North,3.5", "Row 2, column 'a'"),
        ("2024-01-01,1.5,12x|2024-01-02,2.5,3", "Row 1 .* could be the header or data"),
        ("a,b|1,#REF!|2,#REF!", "Row 2, column 'b'"),
        ("a,b|1,1.5m|2,2.5m", "Row 2, column 'b'"),
        ("a,b|1,2$5|2,7", "Row 2, column 'b'"),
        ("a,b|1,$5|2,€7", "Row 3, column 'b' of file.csv is in €"),
        ("a;b|1,5;2,5|3,5;4.5", "Row 3, column 'b' .* decimal comma"),
        ("Name,a|x,1|y,3|New York City,", "Row 4, column 'a'"),
        ("a,b|1.5,2.5|1,234.5,7.5", "Row 3 of file.csv has more cells"),
        ('a,b|1,"x|2,y|3,z', "Row 2 of file.csv opens a quote"),
        ("<html><table><tr><td>1", "web page"),
        ("|,|", "is empty"),
    ],
)
def test_bad_content_is_located(save, text, message):
    with pytest.raises(InputError, match=message):
        numbers(save(text))


def test_cells_as_text_and_missing_numbers(save):
    table = read_table(save("#Id,Call_Bid,Tenor,Bid,Bid,None|007,1.5,1M,1,2,|7,n/a,3M,3,4,|7,,1Y,5,6,"))
    assert [table.kind(name) for name in table.columns] == ["number", "number", "text", "number", "number", "empty"]
    assert (table.find("nothing", "id"), table.find("call bid"), table.find("ask")) == ("#Id", "Call_Bid", None)
    assert table.text("id").tolist() == ["007", "7", "7"]
    assert table.text("Bid (2)").tolist() == ["2", "4", "6"]
    np.testing.assert_array_equal(table.numbers("CallBid", allow_missing=True), [1.5, np.nan, np.nan])
    with pytest.raises(InputError, match="Did you mean 'Tenor'"):
        table.require("Tenors")


@pytest.mark.parametrize(
    "day",
    [
        *("2024-03-25", "2024/3/25", "25.03.2024", "25/03/24", "3/25/2024 12:00 AM", "25-Mar-24", "25MAR2024"),
        *("Monday, March 25, 2024", "25. März 2024", "20240325", "45376", "2024-03-25T00:00:00+01:00"),
    ],
)
def test_date_spellings(save, day):
    assert read_table(save(f"Date;x|{day};1.5|{day};2.5")).dates("date").tolist() == [date(2024, 3, 25)] * 2


def test_the_order_of_day_and_month_is_never_guessed(save):
    file = save("Date,x|01/02/2024,1|01/03/2024,2")
    with pytest.raises(InputError, match=r"Row 2, column 'Date'.*data.date_order=dmy"):
        read_table(file).dates("Date")
    assert read_table(file, ReadOptions(date_order="mdy")).dates("Date")[0] == np.datetime64("2024-01-02")
    with pytest.raises(InputError, match=r"Row 3.*not a date"):
        read_table(save("Date,x|13/02/2024,1|02/13/2024,2")).dates("Date")


def test_a_header_of_times_or_dates(save):
    table = read_table(save("Path;0,25;1,125|1;10,5;20|2;35;45"))
    assert table.header_numbers(table.columns[1:]).tolist() == [0.25, 1.125]
    table = read_table(save("2024-01-31,2024-02-29|10.5,20|35,45"))
    assert table.header_kind(table.columns[0]) == "date"
    assert table.header_dates(table.columns).tolist() == [date(2024, 1, 31), date(2024, 2, 29)]
    assert not read_table(save("0,1|0.5,0.99|1.5,0.97")).has_header


def test_typed_formats_whatever_the_name(tmp_path):
    frame = pd.DataFrame(VALUES, columns=["a", "b"])
    frame.astype({"a": "float32", "b": "Int64"}).to_parquet(tmp_path / "1")
    frame.map(Decimal).set_axis(pd.date_range("2024-01-01", periods=2, tz="UTC")).to_parquet(tmp_path / "2")
    frame.to_excel(tmp_path / "3.xlsx", index=False, startrow=2, startcol=1)
    frame.to_csv(tmp_path / "4.csv.gz", index=False)
    np.save(tmp_path / "5", frame.to_numpy())
    np.save(tmp_path / "6", frame.to_records(index=False))
    np.savez_compressed(tmp_path / "7", **frame)
    np.savez(tmp_path / "8", losses=frame.to_numpy())
    for file in list(tmp_path.iterdir()):
        assert numbers(file) == VALUES, file.name
        (tmp_path / "packed.csv").write_bytes(
            gzip.compress(gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes())
        )
        assert numbers(tmp_path / "packed.csv") == VALUES, file.name


def test_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["A cover note"])
    sheet = book.create_sheet("Losses")
    for row in (["Date", "a", "b"], [datetime(2024, 3, 25), "1,234.50", -2], [datetime(2024, 3, 26), 0.25, 40]):
        sheet.append(row)
    book.save(file := tmp_path / "book.xlsx")
    assert numbers(file) == VALUES
    assert read_table(file).dates("Date")[0] == np.datetime64("2024-03-25")
    assert read_table(file).where(0) == "row 2 of book.xlsx (sheet Losses)"
    book.copy_worksheet(sheet)["C3"] = "=1+1"
    book.save(file)
    with pytest.raises(InputError, match=r"data\.sheet"):
        read_table(file)
    assert numbers(file, sheet="losses") == numbers(file, sheet=2) == VALUES
    with pytest.raises(InputError, match="Row 3, column 'b'"):
        numbers(file, sheet=3)


def write_xls(file, rows):
    """The least that makes an Excel 97 workbook: its records, in a compound file with one stream."""

    def record(kind, data=b""):
        return struct.pack("<HH", kind, len(data)) + data

    def start(part):
        return record(0x809, struct.pack("<HHHHII", 0x600, part, 3515, 1996, 0, 6))

    def book(sheet_offset):
        formats = b"".join(record(0xE0, struct.pack("<HH16x", 0, number_format)) for number_format in (0, 14))
        return start(5) + formats + record(0x85, struct.pack("<IBBBB", sheet_offset, 0, 0, 1, 0) + b"S") + record(10)

    def cell(row, column, value):
        place = struct.pack("<HHH", row, column, isinstance(value, date))
        if isinstance(value, str):
            return record(0x204, place + struct.pack("<HB", len(value), 0) + value.encode())
        return record(
            0x203, place + struct.pack("<d", (value - date(1899, 12, 30)).days if isinstance(value, date) else value)
        )

    def entry(name, kind, child, first, size):
        return struct.pack(
            "<64sHBBiii36xii4x", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, -1, -1, child, first, size
        )

    cells = b"".join(cell(r, c, value) for r, row in enumerate(rows) for c, value in enumerate(row))
    stream = (book(len(book(0))) + start(16) + cells + record(10)).ljust(4096, b"\0")
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16xHHHHH10xii4xiiiiii", 62, 3, 0xFFFE, 9, 6, 1, 1, 4096, -2, 0, -2, 0, 0
    )
    chain = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    file.write_bytes(header.ljust(512, b"\xff") + chain.ljust(512, b"\xff") + folder.ljust(512, b"\0") + stream)


def test_old_excel(tmp_path):
    write_xls(file := tmp_path / "old.xls", [["Date", "a", "b"], *([date(2024, 3, 25), *row] for row in VALUES)])
    assert numbers(file) == VALUES
    assert read_table(file).dates("Date")[0] == np.datetime64("2024-03-25")


def test_files_that_cannot_be_tables(tmp_path):
    np.save(tmp_path / "objects", np.array([{}], dtype=object))
    np.save(tmp_path / "cube", np.ones((2, 2, 2)))
    np.savez(tmp_path / "two", a=np.ones((2, 2)), b=np.ones(3))
    (tmp_path / "cut.gz").write_bytes(gzip.compress(b"a,b\n" + b"1,2\n" * 1000)[:-12])
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "1,2")
    messages = {"objects.npy": "unsafe", "cube.npy": "shape", "two.npz": "data.sheet", "cut.gz": "whole"}
    for name, message in {**messages, "a.zip": "Unpack", "absent": "does not exist", ".": "folder"}.items():
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / name)


@pytest.mark.parametrize(
    "option", [{"delimiter": "tabs"}, {"decimal": 1}, {"encoding": "zip"}, {"header": 0}, {"skip_rows": -1}]
)
def test_bad_options(option):
    with pytest.raises(InputError, match=f"data.{next(iter(option))}"):
        ReadOptions(**option)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet", "a.xlsx", "a.npy"])
def test_what_will_not_fit_is_refused(tmp_path, monkeypatch, name):
    frame, file = pd.DataFrame(np.ones((2000, 2)), columns=["a", "b"]), tmp_path / name
    writers = {".parquet": frame.to_parquet, ".xlsx": frame.to_excel, ".npy": lambda file: np.save(file, frame)}
    writers.get(file.suffix, frame.to_csv)(file)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=50_000))
    with pytest.raises(InputError, match="of memory"):
        read_table(file)


def test_reading_does_not_import_torch():
    code = "import sys, rrisk.distributions.reading, rrisk.tables.correlation; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_real_files(shared_data):
    chain = read_table(shared_data / "spx_near_term.dat")
    assert not chain.has_header
    np.testing.assert_array_equal(chain.numbers(chain.columns), np.loadtxt(shared_data / "spx_near_term.dat"))
    file = shared_data / "ore" / "swap_1000_netcube.csv.gz"
    cube, expected = read_table(file), pd.read_csv(file)
    np.testing.assert_allclose(cube.numbers("value"), expected["Value"], rtol=1e-14)
    np.testing.assert_array_equal(cube.dates("date"), expected["Date"].to_numpy(dtype="datetime64[D]"))


def workbook_with_formulas(file, stored):
    """`stored` is what the program that wrote it put after each formula."""
    book = openpyxl.Workbook()
    for row in (["Fire", "Flood", "Motor"], *([1.5 * n, f"=A{n}*2", 7.25 / n] for n in range(2, 7))):
        book.active.append(row)
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(file, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f>" + stored, part))
    return file


@pytest.mark.parametrize("stored", [b"<v/>", b"<v></v>", b"", b"<v>0</v>"])
def test_formulas_that_were_never_calculated_drop_no_risk(tmp_path, stored):
    file = workbook_with_formulas(tmp_path / "book.xlsx", stored)
    with pytest.raises(InputError, match=r"Row 2, column 'Flood'.* formula with no stored value.*save it again"):
        read_sample(file)
    with pytest.raises(InputError, match="formulas with no stored values"):
        read_sample(file, "Fire", scenario="Flood")
    assert read_sample(file, ["Fire", "Motor"]).values.shape == (5, 2)


def test_formulas_are_read_as_last_calculated(tmp_path):
    file = workbook_with_formulas(tmp_path / "book.xlsx", b"<v>2.5</v>")
    assert read_sample(file).values[:, 1].tolist() == [2.5] * 5
