"""The model's work on a thread of its own, while the main one waits for a person."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event
from typing import TypeVar

from rlhfcomp.progress import Advance

Output = TypeVar("Output")


@contextmanager
def in_background(work: Callable[[Advance], Output]) -> Iterator[Callable[[], Output]]:
    """Yields a function that waits for the result.

    Leaving the block, as on Ctrl-C, stops the work where it next reports progress, and waits until it has taken its
    hooks off the model.
    """
    left = Event()

    def stop_if_left(_: float) -> None:
        if left.is_set():
            raise CancelledError

    with ThreadPoolExecutor(max_workers=1) as pool:
        try:
            yield pool.submit(work, stop_if_left).result
        finally:
            left.set()
