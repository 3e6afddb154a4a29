"""Sharing work among the processes of a job.

Each process runs its share of the rows on its own devices, and then all hold all the results, so
that they take the same next step. Everything between them goes through `_exchange`, which names
its step. So a process that has failed or strayed is found out there, and is not waited for.
"""

import hashlib
import io
import json
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import PyTree

from jaxkf._runtime.traces import installation
from jaxkf.errors import InputError

# Messages travel in blocks of a few sizes, since each size is compiled.
_BLOCKS = 1 << 12, 1 << 18, 1 << 23
_FAILED = "failed"
_alone = False
_ended: InputError | None = None


def processes() -> int:
    """How many processes share the work at hand. Only their main threads share any."""
    shared = not _alone and threading.current_thread() is threading.main_thread()
    return jax.process_count() if shared and jax.distributed.is_initialized() else 1


def work_alone(wanted: bool = True) -> None:
    """From now on, let this process do all of its work by itself, or share it again."""
    global _alone
    _alone = wanted


@contextmanager
def alone() -> Iterator[None]:
    """Within the block, this process does all of its work by itself."""
    if processes() == 1:
        yield
        return
    work_alone()
    try:
        yield
    finally:
        work_alone(False)


def agree(parts: Mapping[str, Any]) -> None:
    """Refuse to go on unless every process holds the same `parts`, by their names in a message."""
    if processes() == 1:
        return
    parts = {"version of jaxkf or its libraries": installation(), **parts}
    own = json.dumps({name: digest(part) for name, part in parts.items()})
    first, *others = map(json.loads, _exchange("comparing inputs", own.encode()))
    for index, other in enumerate(others, 1):
        if names := [name for name in first if name in other and first[name] != other[name]]:
            _end(
                f"Processes 0 and {index} differ in their {', '.join(names)}. Give every process "
                "the same files, options and installation."
            )
        if first.keys() != other.keys():
            _end(f"Processes 0 and {index} are at different steps. Run the same in every process.")


def digest(tree: PyTree) -> str:
    """A short text that is the same for equal arrays and plain values, in any process."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: node is None):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f":
            leaf = np.where(np.isnan(leaf), np.nan, leaf)  # NaN has many spellings.
        if isinstance(leaf, np.ndarray):
            leaf = leaf.shape, hashlib.sha256(leaf.tobytes()).hexdigest()
        hashed.update(f"{leaf!r},".encode())
    return hashed.hexdigest()[:16]


def divided(work: Callable[[np.ndarray], PyTree], count: int) -> PyTree:
    """`work(np.arange(count))`, whose arrays have those rows, with each process doing a share."""
    if processes() == 1 or count == 1:
        with alone():
            return work(np.arange(count))
    structure: Any = None

    def arrays(rows: np.ndarray) -> list[np.ndarray]:
        nonlocal structure
        # A process with no share still needs the results' structure.
        leaves, structure = jax.tree.flatten(work(rows if rows.size else np.arange(1)))
        return [np.asarray(leaf)[: rows.size] for leaf in leaves]

    shares = in_shares(arrays, count)
    return structure.unflatten([np.concatenate(parts) for parts in zip(*shares, strict=True)])


def in_shares(
    work: Callable[[np.ndarray], Sequence[np.ndarray]], count: int
) -> list[list[np.ndarray]]:
    """What `work` gives for each process's consecutive share of `count` rows, which may be empty.

    If it refuses any share, every process raises the first refusal, as one process would have.
    """
    rows = np.array_split(np.arange(count), processes())[jax.process_index()]
    packed = io.BytesIO()
    try:
        with alone():
            arrays, refusal = work(rows), ""
    except InputError as error:
        arrays, refusal = [], str(error)
    for array in (np.array(refusal), *arrays):
        np.lib.format.write_array(packed, array, allow_pickle=False)
    shares = [_unpacked(share) for share in _exchange(f"sharing {count} rows", packed.getvalue())]
    for refused, *_ in shares:
        if refused.item():
            raise InputError(refused.item())
    return [arrays for _, *arrays in shares]


def meet(step: str) -> None:
    """Wait until every process has come to `step`."""
    if processes() > 1:
        _exchange(step, b"")


def report_failure(message: str) -> None:
    """Tell the other processes, which raise it at their next exchange, as this one does now."""
    _exchange(_FAILED, message.encode())


class LostProcessError(InputError):
    """A process cannot be reached, so the job cannot even end in good order."""


def _exchange(step: str, content: bytes) -> list[bytes]:
    """Every process's content, once all are seen to be at the same step."""
    if _ended:  # A caller may have passed over the error, as a backtest does a refused origin.
        raise _ended
    messages = [message.partition(b"\n") for message in _gather(step.encode() + b"\n" + content)]
    steps, contents = [name.decode() for name, _, _ in messages], [rest for _, _, rest in messages]
    if _FAILED in steps:
        index = steps.index(_FAILED)
        everywhere = len(set(messages)) == 1
        _end(("" if everywhere else f"Process {index} failed. ") + contents[index].decode())
    for index, other in enumerate(steps):
        if other != steps[0]:
            _end(
                f"Process 0 is {steps[0]} while process {index} is {other}. Run the same in every "
                "process, on machines of one kind."
            )
    return contents


def _end(message: str, kind: type[InputError] = InputError) -> NoReturn:
    global _ended
    _ended = kind(message)
    raise _ended


def _gather(message: bytes) -> list[bytes]:
    message = len(message).to_bytes(8) + message
    blocks = [_gather_block(message, 0, _BLOCKS[0])]
    ends = [8 + int.from_bytes(row[:8].tobytes()) for row in blocks[0]]
    sent = _BLOCKS[0]
    while (left := max(ends) - sent) > 0:
        size = _BLOCKS[1] if left <= 4 * _BLOCKS[1] else _BLOCKS[2]
        blocks.append(_gather_block(message, sent, size))
        sent += size
    return [row[8:end].tobytes() for row, end in zip(np.hstack(blocks), ends, strict=True)]


def _gather_block(message: bytes, start: int, size: int) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    block = np.frombuffer(message[start : start + size].ljust(size, b"\0"), np.uint8)
    try:
        return process_allgather(block)
    except (jax.errors.JaxRuntimeError, ValueError):
        _end(
            "Another process of the job has died or cannot be reached. Read its log, and start "
            "the job again.",
            LostProcessError,
        )


def _unpacked(content: bytes) -> list[np.ndarray]:
    stream, arrays = io.BytesIO(content), []
    while stream.tell() < len(content):
        arrays.append(np.lib.format.read_array(stream, allow_pickle=False))
    return arrays
