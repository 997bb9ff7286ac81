"""Change one thing in a run folder at a time, and see that `verify` then fails."""

import hashlib
import json
from contextlib import contextmanager

import numpy as np
import pandas as pd

from rrisk.verify import verify


def outcomes(audit, outcome):
    return [check.text for check in audit.checks if check.outcome == outcome]


def failures(folder, **options):
    return "\n".join(outcomes(verify(folder, **options), "FAILED"))


def assert_verified(folder, **options):
    audit = verify(folder, **options)
    assert audit.verified, str(audit)


def assert_caught(folder, what, **options):
    """By a check that does not hold: not by the hash, and not by an error on the way."""
    audit = verify(folder, **options)
    failures = [text for text in outcomes(audit, "FAILED") if "SHA-256" not in text and "do not fit" not in text]
    assert audit.exit_code == 1 and failures, f"{what}\n{audit}"


@contextmanager
def restored(file):
    before = file.read_bytes()
    yield file
    file.write_bytes(before)


@contextmanager
def changed_json(file):
    """Yields the document, and a function that stores it."""
    with restored(file):
        document = json.loads(file.read_text())
        yield document, lambda: file.write_text(json.dumps(document))


def assert_figures_are_checked(folder, point=0, names=("lower", "upper", "value"), share=1e-5, **options):
    """Bounds are loosened, which is the harder case: they are still true, but not the model's or the dual's."""
    for name in names:
        with changed_json(folder / "result.json") as (result, store):
            result["points"][point][name] += share * abs(result["points"][point][name]) * (-1 if "lower" in name else 1)
            store()
            assert_caught(folder, name, **options)


def assert_cells_are_checked(folder, table, columns, point=0, **options):
    """The largest cell of each column, among the point's rows."""
    for column in columns:
        with restored(folder / f"{table}.csv") as file:
            rows = pd.read_csv(file)
            own = rows[column][rows["point"] == point] if "point" in rows else rows[column]
            own = own * (rows["weight"] > 1e-6) if "weight" in rows else own  # A sliver changes no figure.
            rows[column] = rows[column] * np.where(rows.index == own.abs().idxmax(), 1.01, 1)
            rows.to_csv(file, index=False)
            assert_caught(folder, f"{table}.{column}", **options)


def assert_dual_is_checked(folder, *keys, point=0, change=None, **options):
    """`keys` lead to a number, a list or an array in the point's evidence."""
    change = change or (lambda value: value * np.linspace(0.7, 1.2, value.size).reshape(value.shape))
    with changed_json(folder / "result.json") as (result, store):
        record = result["evidence"]["points"][point]
        for key in keys[:-1]:
            record = record[key]
        if not isinstance(record[keys[-1]], dict):
            record[keys[-1]] = change(np.array(record[keys[-1]])).tolist()
            store()
            return assert_caught(folder, keys, **options)
        with restored(folder / "evidence.npz") as file:
            with np.load(file) as stored:
                arrays = dict(stored)
            arrays[record[keys[-1]]["array"]] = change(arrays[record[keys[-1]]["array"]])
            np.savez(file, **arrays)
            return assert_caught(folder, keys, **options)


def assert_input_is_checked(folder, file, column, factor=1.01, **options):
    """By its hash; and by the mathematics, if the hash is changed to match."""
    with restored(file):
        file.write_bytes(file.read_bytes() + b"\n")
        assert ["SHA-256" in text for text in outcomes(verify(folder, **options), "FAILED")] == [True]
        rows = pd.read_csv(file)
        rows[column] = rows[column] * np.where(rows.index == rows[column].idxmax(), factor, 1)
        rows.to_csv(file, index=False)
        with changed_json(folder / "run.json") as (record, store):
            record["inputs"][file.name] = hashlib.sha256(file.read_bytes()).hexdigest()
            store()
            assert_caught(folder, file.name, **options)
