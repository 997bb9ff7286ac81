"""The dual solutions of a run, as `rrisk verify` reads them: plain values in `result.json`, and one file of arrays."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rrisk.core.atomic import atomic_file


def write_evidence(folder: Path, points: Sequence[Mapping[str, Any] | None], avoid: Collection[str]) -> dict[str, Any]:
    """Write the arrays, and return the rest with `{"array": name}` in their places.

    An array that several points share is stored once. A function stands for its value, which only a stored run needs.
    """
    arrays: dict[str, np.ndarray] = {}
    called: dict[Any, Any] = {}

    def plain(value: Any) -> Any:
        if callable(value):
            if value not in called:
                called[value] = plain(value())
            return called[value]
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if not isinstance(value, np.ndarray):
            return value
        name = next((name for name, array in arrays.items() if array is value), f"array_{len(arrays)}")
        arrays[name] = value
        return {"array": name}

    records = plain(points)
    if not arrays:
        return {"file": None, "points": records}
    file = "evidence.rrisk.npz" if "evidence.npz" in avoid else "evidence.npz"
    with atomic_file(folder / file) as stream:
        np.savez(stream, allow_pickle=False, **arrays)
    return {"file": file, "points": records}
