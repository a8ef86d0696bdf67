"""A row as its file has it, before any layout is recognized."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from rlhfcomp.errors import UserError

MAX_FILE_BYTES = 2**30
MAX_ROW_CHARACTERS = 1_000_000
MAX_NESTING = 32


@lru_cache(maxsize=1024)
def column_key(name: object) -> str:
    """Letter case, spaces and punctuation in a column's name do not count."""
    return re.sub(r"[\W_]+", "", str(name)).casefold()


@dataclass(frozen=True)
class RawRow:
    place: str
    """Such as 'prompts.csv, line 7'."""
    values: dict[str, Any]


def too_large(place: str) -> UserError:
    return UserError(f"{place} is over the limit of {MAX_ROW_CHARACTERS:,} characters a row. Shorten or remove it.")


def too_deep(place: str) -> UserError:
    return UserError(f"{place} is nested deeper than the limit of {MAX_NESTING} levels. Flatten or remove it.")


def check_limits(row: RawRow) -> RawRow:
    level: list[Any] = [row.values]
    characters = 0
    for _ in range(MAX_NESTING + 1):
        characters += sum(len(item) if isinstance(item, str) else 1 for item in level)
        if characters > MAX_ROW_CHARACTERS:
            raise too_large(row.place)
        containers = [
            item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)
        ]
        if not (level := [child for container in containers for child in container]):
            return row
    raise too_deep(row.place)
