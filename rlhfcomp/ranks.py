"""Sharing work between the processes that accelerate starts. With one process, all of it is a plain call.

Every process runs the whole program and holds the same data. Only the slow steps are dealt out.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch.distributed as distributed
from torch import Tensor

from rlhfcomp.errors import UserError

Item = TypeVar("Item")
Output = TypeVar("Output")

_dealing = False


def count() -> int:
    """How many processes share the work at hand. Inside a share, a process is on its own."""
    together = distributed.is_available() and distributed.is_initialized() and not _dealing
    return distributed.get_world_size() if together else 1


def index() -> int:
    return distributed.get_rank() if count() > 1 else 0


def is_main() -> bool:
    return index() == 0


def deal(work: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """Process r works on items r, r + count, and so on. All get every output, or all get the error."""
    global _dealing
    if (processes := count()) == 1:
        return [work(item) for item in items]
    mine, _dealing = items[index() :: processes], True
    try:
        share: Any = [work(item) for item in mine]
    except (UserError, OSError) as error:
        share = error
    finally:
        _dealing = False
    shares: list[Any] = [None] * processes
    distributed.all_gather_object(shares, share)
    for share in shares:
        if isinstance(share, Exception):
            raise share
    return [shares[place % processes][place // processes] for place in range(len(items))]


def on_main(work: Callable[[], Output]) -> Output:
    """Only the main process does the work. All get its result."""
    return deal(lambda _: work(), [None])[0]


def add_up(share: Tensor) -> Tensor:
    """The sum of every process's tensor."""
    if count() > 1:
        distributed.all_reduce(share)
    return share
