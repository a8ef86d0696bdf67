"""What a long job tells the user while it runs. All of it goes to standard error."""

import sys

from tqdm.auto import tqdm

_SECONDS_BETWEEN_LOG_LINES = 15


def progress_bar(description: str, total: float, unit: str) -> tqdm:
    """A bar with the time left. It refreshes rarely when written to a log file."""
    interval = 0.2 if sys.stderr.isatty() else _SECONDS_BETWEEN_LOG_LINES
    layout = "{desc}: {percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt} {unit} [{elapsed}, {remaining} left]"
    return tqdm(desc=description, total=total, unit=unit, mininterval=interval, bar_format=layout)


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)
