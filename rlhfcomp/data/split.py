"""Setting prompts aside for evaluation."""

import random
import unicodedata
from collections.abc import Sequence
from typing import TypeVar

from rlhfcomp.data.records import Pair, Prompt, prompt_of
from rlhfcomp.data.settings import USUAL_HELD_OUT
from rlhfcomp.errors import UserError

Record = TypeVar("Record", bound=Prompt | Pair)


def identity(row: Prompt | Pair) -> str:
    """Prompts that differ only in letter case, spacing or system message count as the same one."""
    said = " ".join(message.content for message in prompt_of(row).messages if message.role != "system")
    return " ".join(unicodedata.normalize("NFKC", said).casefold().split())


def split(rows: Sequence[Record], held_out: int | None, seed: int) -> tuple[list[Record], list[Record]]:
    """The rows for tuning and for evaluation, shuffled. All rows of one prompt land on the same side."""
    groups: dict[str, list[Record]] = {}
    for row in rows:
        groups.setdefault(identity(row), []).append(row)
    if len(groups) < 2:
        raise UserError("The data has only one distinct prompt. Give at least two: one to tune on, one to hold out.")
    usual = max(1, min(USUAL_HELD_OUT, len(groups) // 3))
    count = held_out or usual
    if count >= len(groups):
        raise UserError(
            f"data.held_out is {count}, but the data has only {len(groups)} distinct prompts, which leaves none "
            f"to tune on. Lower it, to {usual} for example."
        )
    shuffled = random.Random(seed).sample(list(groups.values()), len(groups))
    return [row for group in shuffled[count:] for row in group], [row for group in shuffled[:count] for row in group]
