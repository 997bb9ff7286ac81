"""Shares the work that follows a fit, such as polishing, among the fit's ranks and devices.

Code at any depth calls `split_rows`, `split_tasks` and `work_device`. Outside `working_on` they do all the work here
and on the CPU, so an exact solver can run the same code. Importing this loads neither torch nor Lightning.
"""

import pickle
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from rrisk.core.errors import TrainingError
from rrisk.core.resources import plain_memory_errors

Task = TypeVar("Task")
Found = TypeVar("Found")

PATIENCE_SECONDS = 10.0  # How long a rank waits to see whether the others call `certify` too.


@dataclass
class _Team:
    device: str = "cpu"
    rank: int = 0
    size: int = 1


_team: ContextVar[_Team | None] = ContextVar("team", default=None)
_meetings: Counter[str] = Counter()


def work_device() -> str:
    """The device on which to polish and search: that of the last fit, or "cpu"."""
    return (_team.get() or _Team()).device


def split_tasks(function: Callable[[Task], Found], tasks: Sequence[Task]) -> list[Found]:
    """`[function(task) for task in tasks]` on every rank, each of which computes only its share.

    The results are pickled, so keep them on the host. Whatever else `function` changes, it changes on one rank only:
    give each task a random generator of its own, and the answer is the same on any number of ranks.
    """
    team = _team.get()
    if team is None or team.size == 1 or len(tasks) < 2:
        return [function(task) for task in tasks]
    shares = _shared(team, len(tasks), lambda: [function(task) for task in tasks[team.rank :: team.size]])
    if shares is None:
        return [function(task) for task in tasks]
    return [shares[index % len(shares)][index // len(shares)] for index in range(len(tasks))]


def split_rows(function: Callable[..., Found], *arrays: Any) -> Found:
    """`function(*arrays)` on every rank, each of which computes only its share of the rows.

    The arguments are arrays or tensors with n rows. `function` treats each row by itself, and returns an array or a
    tensor with n rows, or a tuple or named tuple of them. A call costs about a millisecond more than its share.
    """
    team = _team.get()
    if team is None or team.size == 1 or len(arrays[0]) < team.size:
        return function(*arrays)
    devices: list[Any] = []

    def own_share() -> Any:
        # Every other row rather than a half, since sorted scenarios keep their hard ones together.
        found = function(*(_copied(array[team.rank :: team.size]) for array in arrays))
        return _on_host(found, devices)

    shares = _shared(team, _fingerprint(arrays), own_share)
    return function(*arrays) if shares is None else _interleaved(shares, iter(devices))


@contextmanager
def working_on(device: str, ranks: int = 1) -> Iterator[None]:
    """Inside this, work runs on `device` and is shared by the process group, if that has `ranks` ranks.

    All of them must enter. If they then part ways, as with a random loss, each does the rest of the work alone.
    """
    team = _Team(device)
    if _have_group(ranks):
        from torch import distributed

        team = _Team(device, distributed.get_rank(), ranks)
    token = _team.set(team)
    try:
        yield
    except Exception:
        _leave(team)
        raise
    else:
        _leave(team)
    finally:
        _team.reset(token)


def all_come(name: str, ranks: int) -> bool:
    """Whether every rank makes this call, with this name, at about the same time. All that do get the same answer.

    Users often call `certify` on the first rank only, where a collective call would wait forever.
    """
    if not _have_group(ranks):
        return False
    from torch.distributed import distributed_c10d

    _meetings[name] += 1
    key = f"rrisk/{name}/{_meetings[name]}"
    deadline = time.monotonic() + PATIENCE_SECONDS
    try:
        store = distributed_c10d._get_default_store()
        present = store.add(f"{key}/present", 1)
        while present < ranks and time.monotonic() < deadline:
            time.sleep(0.01)
            present = store.add(f"{key}/present", 0)
        return store.compare_set(key, "", "all" if present == ranks else "some") == b"all"  # The first answer stands.
    except RuntimeError:  # The rank that kept the store has ended.
        return False


def _have_group(ranks: int) -> bool:
    if ranks == 1:
        return False
    from torch import distributed

    return distributed.is_initialized() and distributed.get_world_size() == ranks


def _shared(team: _Team, call: object, own_share: Callable[[], Any]) -> list[Any] | None:
    """Every rank's share, or None if the ranks turn out not to be in the same call. One rank's error is all ranks'."""
    token = _team.set(_Team(team.device))  # Work inside a share is not split again.
    share = None
    failure = None
    try:
        with plain_memory_errors():
            share = own_share()
    except Exception as error:
        failure = error
    finally:
        _team.reset(token)
    calls, shares, failures = zip(*_exchanged(team, (call, share, _portable(failure))), strict=True)
    if len(set(calls)) > 1:
        team.size = 1
        return None
    for raised in (failure, *failures):
        if raised is not None:
            raise raised
    return list(shares)


def _leave(team: _Team) -> None:
    """Answer any rank that is still waiting for a share."""
    if team.size > 1:
        _exchanged(team, ("left", None, None))


def _exchanged(team: _Team, message: object) -> list[Any]:
    from torch import distributed

    messages: list[Any] = [None] * team.size
    try:
        distributed.all_gather_object(messages, message)
    except RuntimeError as error:
        team.size = 1
        raise TrainingError(f"Another rank has stopped, or cannot be reached: {error}") from error
    return messages


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return TrainingError(f"Another rank failed: {error!r}")


def _fingerprint(arrays: Sequence[Any]) -> tuple[Any, ...]:
    samples = (array[:: len(array) // 64 + 1] for array in arrays)
    samples = (each if isinstance(each, np.ndarray) else each.detach().cpu().numpy() for each in samples)
    return len(arrays[0]), *(zlib.crc32(each.tobytes()) for each in samples)


def _copied(rows: Any) -> Any:
    return rows.copy() if isinstance(rows, np.ndarray) else rows.contiguous()


def _like(example: tuple[Any, ...], parts: list[Any]) -> tuple[Any, ...]:
    return getattr(example, "_make", tuple)(parts)


def _on_host(found: Any, devices: list[Any]) -> Any:
    """The same with arrays for tensors. `devices` gets each part's device, or None for an array."""
    if isinstance(found, tuple):
        return _like(found, [_on_host(part, devices) for part in found])
    is_array = isinstance(found, np.ndarray)
    devices.append(None if is_array else found.device)
    return found if is_array else found.detach().cpu().numpy()


def _interleaved(shares: Sequence[Any], devices: Iterator[Any]) -> Any:
    import torch

    first = shares[0]
    if isinstance(first, tuple):
        return _like(first, [_interleaved(parts, devices) for parts in zip(*shares, strict=True)])
    joined = np.empty((sum(map(len, shares)), *first.shape[1:]), first.dtype)
    for rank, share in enumerate(shares):
        joined[rank :: len(shares)] = share
    device = next(devices)
    return joined if device is None else torch.from_numpy(joined).to(device)
