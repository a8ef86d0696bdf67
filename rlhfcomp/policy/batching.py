"""Batches sized by tokens, which shrink when memory runs out."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from rlhfcomp.errors import UserError

Item = TypeVar("Item")
Output = TypeVar("Output")


def map_in_batches(
    work: Callable[[list[Item]], Sequence[Output]],
    items: Sequence[Item],
    length: Callable[[Item], int],
    max_tokens: int,
) -> list[Output]:
    """Run `work` on items of similar length, at most `max_tokens` with padding at once. Keeps the order."""
    # Longest first: the first item sets a batch's width, and a lack of memory shows at once.
    order = sorted(range(len(items)), key=lambda index: -length(items[index]))
    outputs: dict[int, Output] = {}
    while (done := len(outputs)) < len(items):
        width = max(1, length(items[order[done]]))
        batch = order[done : done + max(1, max_tokens // width)]
        try:
            outputs.update(zip(batch, work([items[index] for index in batch]), strict=True))
        except RuntimeError as error:
            if not _is_out_of_memory(error):
                raise
            if len(batch) == 1:
                raise UserError(
                    f"One sequence of {width} tokens does not fit in memory. "
                    "Use shorter prompts and replies, half precision, or a smaller model."
                ) from error
            max_tokens = len(batch) // 2 * width
    return [outputs[index] for index in range(len(items))]


def _is_out_of_memory(error: RuntimeError) -> bool:
    # Only accelerators raise the dedicated type.
    return isinstance(error, torch.OutOfMemoryError) or "can't allocate memory" in str(error)


def pad_left(rows: Sequence[Sequence[int]], device: torch.device) -> tuple[Tensor, Tensor]:
    """Token ids and their attention mask. The mask hides the padding, so no pad token is needed."""
    width = max(map(len, rows))
    ids = [[0] * (width - len(row)) + list(row) for row in rows]
    mask = [[0] * (width - len(row)) + [1] * len(row) for row in rows]
    return torch.tensor(ids, device=device), torch.tensor(mask, device=device)


def positions_of(mask: Tensor) -> Tensor:
    """Positions that skip the padding. Models with learned positions, such as GPT-2, need them."""
    return (mask.cumsum(dim=1) - 1).clamp(min=0)
