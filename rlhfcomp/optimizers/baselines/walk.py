"""What the methods with a step size share."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from rlhfcomp.config.settings import Settings
from rlhfcomp.optimizers.protocol import Step, StopReason
from rlhfcomp.oracles.counting import CountingOracle

_SMALLEST_SHARE = 1e-8


@dataclass
class Walk:
    x: Tensor
    generator: torch.Generator
    steps: int = 0

    def normal(self, count: int) -> Tensor:
        return torch.randn(count, len(self.x), generator=self.generator, dtype=torch.float64).to(self.x.device)


class WalkSettings(Settings):
    rate: PositiveFloat = 0.1
    """The first step size η."""
    decay: float = Field(default=0.5, ge=0)
    """Step t has the size η / t^decay."""
    shrink: float = Field(default=1.0, gt=0, le=1)
    """Each step also shrinks the size by this factor."""

    def init(self, x0: Tensor, generator: torch.Generator) -> Walk:
        return Walk(x0, generator)

    def step(self, state: Walk, oracle: CountingOracle) -> Step | None:
        share = self.shrink**state.steps / (state.steps + 1) ** self.decay
        state.steps += 1
        self.move(state, oracle, self.rate * share)
        return Step(StopReason.RESOLUTION) if share < _SMALLEST_SHARE else None

    @abstractmethod
    def move(self, state: Walk, oracle: CountingOracle, rate: float) -> None: ...


class ProbingSettings(WalkSettings):
    probe: PositiveFloat = 1e-4
    """The probes' scale μ. A noisy oracle needs long ones."""
