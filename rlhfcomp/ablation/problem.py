"""What a method is run on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from rlhfcomp.oracles.protocol import Compare


@dataclass(frozen=True)
class Problem:
    """Made afresh for each run. Only `compare` reaches a comparison method; the rest is for the record."""

    x0: Tensor
    compare: Compare
    value: Callable[[Tensor], Tensor]
    """Of each row: the share of the first gap that is left, or the replay loss."""
    differentiable: bool
    best_seen: Callable[[], float] | None = None
    """Where answers are exact, a function counts the best point asked about, as COCO does."""
    judge_calls: Callable[[], int] | None = None
    """None where each comparison is one call."""
    held_out: Callable[[Tensor], dict[str, Any]] | None = None
    default_options: Callable[[str], dict[str, Any]] = field(default=lambda method: {})
