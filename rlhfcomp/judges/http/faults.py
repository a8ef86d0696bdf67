"""What a server's errors mean, and how long to wait after one."""

import math
import random
import re
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from enum import Enum, auto

LONGEST_WAIT = 60.0
FIRST_WAIT = 0.5

_QUOTA = re.compile(r"insufficient[_ ](quota|balance|credits|funds)|credit balance|billing_hard_limit", re.I)
_TOO_LONG = re.compile(
    r"context[_ ](length|size|window)|maximum (model|sequence) length|(prompt|input) is too long", re.I
)
_FILTERED = re.compile(r"content[_ ](filter|policy|management)", re.I)


class Fault(Enum):
    PASSING = auto()
    KEY = auto()
    QUOTA = auto()
    NOT_FOUND = auto()
    TOO_LONG = auto()
    FILTERED = auto()
    REFUSED = auto()


def classify(status: int, body: str) -> Fault:
    if status == 402 or _QUOTA.search(body):
        return Fault.QUOTA
    if status in (401, 403):
        return Fault.KEY
    if status in (404, 405):
        return Fault.NOT_FOUND
    if status == 413 or (status != 429 and _TOO_LONG.search(body)):
        return Fault.TOO_LONG
    if status in (408, 409, 429) or status >= 500:
        return Fault.PASSING
    return Fault.FILTERED if _FILTERED.search(body) else Fault.REFUSED


def seconds_to_wait(failures: int, retry_after: str | None) -> float:
    """What the server asks for, or else twice as long after each failure. Never more than a minute."""
    asked = _parse_retry_after(retry_after or "")
    if asked > 0:
        return min(asked, LONGEST_WAIT)
    # The jitter keeps requests that failed together from coming back together.
    return min(FIRST_WAIT * 2 ** min(failures - 1, 20), LONGEST_WAIT) * random.uniform(0.75, 1)


def _parse_retry_after(value: str) -> float:
    """The header holds seconds, a date, or garbage, which counts as 0."""
    with suppress(ValueError):
        return seconds if math.isfinite(seconds := float(value)) else 0
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(value).timestamp() - time.time()
    return 0
