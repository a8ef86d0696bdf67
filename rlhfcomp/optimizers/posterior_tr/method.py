"""The settings of `posterior-tr`, and its step."""

import math
from dataclasses import dataclass

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from rlhfcomp.config.settings import Settings
from rlhfcomp.optimizers.protocol import Step, StopReason
from rlhfcomp.oracles.counting import BudgetExhausted, CountingOracle


@dataclass
class State:
    x: Tensor
    radius: float
    generator: torch.Generator


class PosteriorTR(Settings):
    """Learn the gradient from comparisons that a Gaussian belief finds a coin toss, then step."""

    batch_size: PositiveInt = 1
    """Comparisons sent to the oracle at once."""
    radius: PositiveFloat = 1.0
    """The scale of the first step."""
    noisy: bool | None = None
    """Whether the oracle's answers are noisy."""

    def comparisons_per_step(self, n: int) -> int:
        return 2 * n + 8

    def init(self, x0: Tensor, generator: torch.Generator) -> State:
        return State(x0, self.radius, generator)

    def step(self, state: State, oracle: CountingOracle) -> Step:
        x, n = state.x, len(state.x)
        left = int(min(2 * n, oracle.remaining - 8))
        if left < 1:
            raise BudgetExhausted
        mean, covariance = torch.zeros_like(x), torch.eye(n).to(x)
        probe, noise = (self.radius, 4.0) if self.noisy else (state.radius / 2, 1e-3)
        while left:
            count = min(left, self.batch_size)
            left -= count
            cuts = torch.randn(count, n, generator=state.generator).to(x) @ covariance
            if n > 1 and mean.any():
                cuts -= torch.outer(cuts @ mean, mean) / (mean @ mean)
            cuts /= cuts.norm(dim=1, keepdim=True)
            for cut, sign in zip(cuts, oracle(x + probe * cuts, x - probe * cuts).tolist(), strict=True):
                if sign:
                    gain = covariance @ cut
                    spread = math.sqrt(gain @ cut + noise)
                    z = max(sign * float(mean @ cut) / spread, -3)
                    pull = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(-z / math.sqrt(2))
                    mean += sign * pull / spread * gain
                    covariance.addr_(gain, gain, alpha=-pull * (pull + z) / spread**2)
        if not mean.any():
            return Step()
        ray = -mean / mean.norm()
        if self.noisy:
            state.x = x + ray * state.radius / 2
            state.radius = 1 / (1 / state.radius + 0.3 / self.radius)
            return Step()
        length = state.radius
        for factor in (4, 2, 2, 1.5, 1.3, 1.15):
            rising = oracle(x + 1.1 * length * ray, x + 0.9 * length * ray).item() >= 0
            length = length / factor if rising else length * factor
        if oracle(x + length * ray, x).item() < 0:
            state.x = x + length * ray
        state.radius = length
        return Step(StopReason.RESOLUTION if length < 1e-14 * self.radius else None)
