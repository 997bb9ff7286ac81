"""Seeded property tests: a file gives the right table or a clear error, and never a traceback."""

import csv
import gzip
import io
import os
import random
from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from rrisk import InputError, read_sample
from rrisk.tables.correlation import read_correlation
from rrisk.tables.files import ReadOptions, read_table

FILES = int(os.environ.get("RRISK_FUZZ_FILES", 150))
NAMES = ["Fire", "Motor TPL", "Gebäude", "Crédit", "Cat, wind", "Op;Risk", 'The "big" one', "FX_2", "=1+1", "<b>Life"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%b %d, %Y", "%Y/%m/%d %H:%M", "%Y%m%d"]


class SavedFile:
    """A random table of losses, saved in a random way."""

    def __init__(self, seed):
        self.random = chance = random.Random(seed)
        generator = np.random.default_rng(seed)
        size, width = chance.choice([3, 8, 30, 260]), chance.choice([1, 2, 3, 6])
        self.decimals = chance.choice([0, 2, 2, 3, 6])
        values = generator.lognormal(chance.choice([5, 8, 12]), 1.5, (size, width))
        self.values = np.round(
            values * generator.choice([1, 1, 1, chance.choice([1, -1])], values.shape), self.decimals
        )
        self.names = chance.sample(NAMES, width)
        if self.names == ["Cat, wind"]:  # Over numbers like 12,5 nobody could tell it from two columns.
            self.names = ["Wind"]
        self.delimiter = chance.choice(",,;;\t|")
        self.decimal = chance.choice("..." + "," * (1 if self.delimiter == "," else 3))
        self.group = chance.choice(["", "", "", "\xa0", " ", "'", "," if self.decimal == "." else "."])
        self.negative = chance.choice(["-{}", "-{}", "({})", "{}-", "−{}"])
        self.has_header = chance.random() < 0.85
        self.order = chance.choice(DATES)
        self.days = [date(2021, 1, 3) + timedelta(11 * row) for row in range(size)]

        columns = {
            name: [self.spell(value) for value in column]
            for name, column in zip(self.names, self.values.T, strict=True)
        }
        labels = {}
        if chance.random() < 0.4 and (self.has_header or self.order != "%Y%m%d"):
            labels["Date"] = [day.strftime(self.order) for day in self.days]
        if self.has_header and chance.random() < 0.3:
            labels[chance.choice(["Scenario", "id", "Claim No."])] = [str(row + 1) for row in range(size)]
        if chance.random() < 0.3:
            labels["Region"] = [chance.choice(["North", "Zürich", "New York, NY", "a; b"]) for _ in range(size)]
        if width > 1 and self.has_header and chance.random() < 0.3:
            columns["Total"] = [self.spell(value) for value in self.values.sum(axis=1)]
        self.header, self.first_risk = [*labels, *columns], len(labels)
        self.rows = [list(row) for row in zip(*labels.values(), *columns.values(), strict=True)]
        self.footer = []
        if labels and chance.random() < 0.3:
            sums = [*self.values.sum(axis=0), self.values.sum()][: len(columns)]
            self.footer = [["Total", *[""] * (len(labels) - 1), *map(self.spell, sums)]]

    def spell(self, value):
        digits = f"{abs(value):,.{self.decimals}f}".translate({ord(","): self.group, ord("."): self.decimal})
        return self.negative.format(digits) if value < 0 else digits

    def write(self, folder):
        """The file, and the line of each row of data."""
        chance = self.random
        lines = []
        if self.has_header:
            lines += chance.choice([[], [], [["Losses 2024"], []], [["Report"], ["Run:", "12"], []], [[], []]])
            lines.append(self.header)
        numbers = []
        gaps = chance.random() < 0.2
        for row in self.rows:
            lines += [[]] * (gaps and chance.random() < 0.1)
            lines.append(row)
            numbers.append(len(lines))
        lines += self.footer + chance.choice([[], [], [[], []], [[], ["Source: the claims system"]]])
        if chance.random() < 0.3:  # As a spreadsheet pads them.
            width = max(map(len, lines))
            lines = [line + [""] * (width - len(line)) for line in lines]
        text = io.StringIO()
        quoting = chance.choice([csv.QUOTE_MINIMAL] * 3 + [csv.QUOTE_ALL])
        ending = chance.choice(["\n", "\r\n", "\r"])
        csv.writer(text, delimiter=self.delimiter, lineterminator=ending, quoting=quoting).writerows(lines)
        encoding = chance.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
        content = text.getvalue().encode("utf-8" if "−" in text.getvalue() and encoding == "cp1252" else encoding)
        file = folder / "losses.csv"
        file.write_bytes(gzip.compress(content) if chance.random() < 0.1 else content)
        return file, numbers

    def options(self):
        order = "mdy" if self.order.startswith("%m") else "dmy"
        return ReadOptions(delimiter=self.delimiter, decimal=self.decimal, header=self.has_header, date_order=order)


def test_a_saved_table_is_read_right_or_the_option_is_named(tmp_path):
    asked = 0
    for seed in range(FILES):
        saved = SavedFile(seed)
        file, _ = saved.write(tmp_path)
        options = None
        try:
            found = read_sample(file)
        except InputError as error:
            assert any(f"data.{key}=" in str(error) for key in ("decimal", "delimiter", "header")), (seed, error)
            asked, options = asked + 1, saved.options()
            found = read_sample(file, **vars(options))
        if not np.array_equal(found.values, saved.values):
            # Only "1.234" throughout can mislead, and then the run says how it read that.
            assert saved.decimals in (0, 3) and "give data.decimal=comma" in " ".join(found.notes), seed
            found = read_sample(file, **vars(saved.options()))
        np.testing.assert_array_equal(found.values, saved.values, err_msg=f"seed {seed}")
        if saved.has_header:
            assert list(found.names) == saved.names, seed
        if saved.header[0] == "Date":
            table = read_table(file, saved.options())
            assert table.dates(table.columns[0]).tolist() == saved.days, seed
    assert asked < 0.15 * FILES


def test_a_bad_cell_is_named_by_row_and_column(tmp_path):
    for seed in range(FILES // 2):
        saved = SavedFile(seed)
        row, risk = saved.random.randrange(1, len(saved.rows) - 1), saved.random.randrange(len(saved.names))
        bad = ["n/a", "NaN", "inf", "#DIV/0!", "oops", "1.2.3,4,5", "12x", "1e999", *[""] * (len(saved.header) > 1)]
        saved.rows[row][saved.first_risk + risk] = saved.random.choice(bad)
        file, numbers = saved.write(tmp_path)
        name = saved.names[risk] if saved.has_header else str(saved.first_risk + risk + 1)
        with pytest.raises(InputError) as caught:
            read_sample(file, **vars(saved.options()))
            pytest.fail(f"seed {seed}")
        assert f"Row {numbers[row]}, column {name!r}" in str(caught.value), seed


def binary_samples(folder):
    frame = pd.DataFrame({"Date": pd.date_range("2024-01-01", periods=4), "A": [1.5, 2, 3, 9], "B": [4, 1, 7, 2]})
    frame.to_excel(folder / "a.xlsx", index=False)
    frame.to_parquet(folder / "a.parquet")
    frame.to_csv(folder / "a.csv.gz")
    np.save(folder / "a.npy", frame[["A", "B"]].to_numpy())
    np.savez(folder / "a.npz", A=frame["A"], B=frame["B"])
    return [file.read_bytes() for file in sorted(folder.glob("a.*"))]


def test_a_damaged_file_never_gives_a_traceback(tmp_path):
    binaries = binary_samples(tmp_path)
    pieces = [
        b",",
        b";",
        b"\t",
        b" ",
        b"\n",
        b"\r",
        b'"',
        b"#",
        b"# ",
        b"\0",
        b"\xff",
        b"-",
        b"(",
        b"1",
        b"e",
        b"sep=;\n",
    ]
    read = 0
    for seed in range(2 * FILES):
        chance = random.Random(seed)
        file, _ = SavedFile(seed).write(tmp_path)
        matrix = b",A,B,C\nA,1,0.5,0.2\nB,0.5,1,0.1\nC,0.2,0.1,1\n"
        content = bytearray(chance.choice([*[file.read_bytes()[:600]] * 3, matrix, b"", chance.choice(binaries)]))
        for _ in range(chance.choice([1, 3, 12])):
            at = chance.randrange(len(content) + 1)
            content[at : at + chance.choice([0, 0, 1, 5, 200])] = chance.choice([*pieces, b"", chance.randbytes(2)])
        file.write_bytes(content)
        options = ReadOptions(
            delimiter=chance.choice([None] * 5 + ["space", "none", ";"]),
            header=chance.choice([None] * 4 + [True, False]),
            skip_rows=chance.choice([None] * 5 + [0, 1, 50]),
        )
        with suppress(InputError):
            assert np.isfinite(read_sample(file, **vars(options)).values).all(), seed
            read += 1
        with suppress(InputError):
            assert np.allclose(np.diag(read_correlation(file, options)[0]), 1), seed
        with suppress(InputError):
            table = read_table(file, options)
            for column in table.columns:
                assert len(table.text(column)) == len(table), seed
                with suppress(InputError):
                    assert len(table.dates(column)) == len(table), seed
    assert read > FILES / 10
