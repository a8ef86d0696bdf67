"""What a method is: settings, plus `init` and `step` over explicit state."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol, TypeVar, runtime_checkable

import torch
from torch import Tensor

from rlhfcomp.oracles.counting import CountingOracle


class StopReason(StrEnum):
    BUDGET = "budget"
    """The next comparisons would exceed the budget. A larger one may find a better point."""
    RESOLUTION = "resolution"
    """Steps have shrunk to a given tolerance, or to what float64 or the oracle can tell apart."""
    STATIONARY = "stationary"
    """No step of the radius that `epsilon` fixes is an improvement. A smaller `epsilon` goes further."""


@dataclass(frozen=True)
class Step:
    """What a method has to say about one step."""

    stop: StopReason | None = None
    details: dict[str, Any] = field(default_factory=dict)


class State(Protocol):
    x: Tensor
    """The point to return if the run ends now. It is replaced, never written to."""


@runtime_checkable
class Metered(Protocol):
    """A state whose method may spend more than plain comparisons."""

    @property
    def qubits(self) -> int:
        """The width of the widest circuit so far."""

    def costs(self, comparisons: int) -> dict[str, int]:
        """Further counts by name, for a run that has made this many comparisons."""


S = TypeVar("S", bound=State)


class Optimizer(Protocol[S]):
    """A method. Its options are the fields of a `Settings` class, so a recipe can set them."""

    def comparisons_per_step(self, n: int) -> int:
        """The budget that pays for one step in n dimensions."""

    def init(self, x0: Tensor, generator: torch.Generator) -> S:
        """The state at x0. All randomness comes from `generator`, which lives on the CPU."""

    def step(self, state: S, oracle: CountingOracle) -> Step | None:
        """Advance `state` in place. The oracle may raise `BudgetExhausted` at any comparison."""
