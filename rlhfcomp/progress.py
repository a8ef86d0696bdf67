"""What a long job tells the user while it runs. All of it goes to standard error, from the main process."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

Advance = Callable[[float], object]

_SECONDS_BETWEEN_LOG_LINES = 15
_LAYOUT = "{desc}: {percentage:3.0f}%|{bar:20}| {n:.0f}/{total_fmt} {unit} [{elapsed}, {remaining} left]"


def progress_bar(description: str, total: float, unit: str) -> tqdm:
    """A bar with the time left. It refreshes rarely when written to a log file."""
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        mininterval=0.2 if sys.stderr.isatty() else _SECONDS_BETWEEN_LOG_LINES,
        bar_format=_LAYOUT,
        disable=_is_silent(),
    )


@contextmanager
def advancing(description: str, total: float, unit: str) -> Iterator[Advance]:
    """A bar that takes fractions and estimates: it never passes its total, and ends on it."""
    with progress_bar(description, total, unit) as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n))
        bar.n = total


def unwatched(amount: float) -> None:
    """An `Advance` with no bar."""


def say(message: str) -> None:
    if not _is_silent():
        tqdm.write(message, file=sys.stderr)


def _is_silent() -> bool:
    return os.environ.get("RANK", "0") != "0"
