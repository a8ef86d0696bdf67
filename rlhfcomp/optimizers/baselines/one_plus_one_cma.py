"""The (1+1)-CMA-ES of Igel et al. 2006, with their constants: one trial and one comparison a step."""

import math
from dataclasses import dataclass

import torch
from pydantic import PositiveFloat
from torch import Tensor

from rlhfcomp.config.settings import Settings
from rlhfcomp.optimizers.protocol import Step, StopReason
from rlhfcomp.oracles.counting import CountingOracle

_TARGET_RATE, _RATE_MEMORY, _STALL_RATE = 2 / 11, 12, 0.44


@dataclass
class State:
    x: Tensor
    sigma: float
    factor: Tensor
    """A, with the covariance C = AAᵀ."""
    inverse: Tensor
    path: Tensor
    generator: torch.Generator
    success_rate: float = _TARGET_RATE


class OnePlusOneCMA(Settings):
    radius: PositiveFloat = 1.0
    """The first σ."""

    def comparisons_per_step(self, n: int) -> int:
        return 1

    def init(self, x0: Tensor, generator: torch.Generator) -> State:
        identity = torch.eye(len(x0)).to(x0)
        return State(x0, self.radius, identity, identity.clone(), torch.zeros_like(x0), generator)

    def step(self, state: State, oracle: CountingOracle) -> Step | None:
        n = len(state.x)
        move = state.factor @ torch.randn(n, generator=state.generator, dtype=torch.float64).to(state.x.device)
        trial = state.x + state.sigma * move
        won = oracle(trial, state.x).item() < 0
        state.success_rate += (won - state.success_rate) / _RATE_MEMORY
        state.sigma *= math.exp((state.success_rate - _TARGET_RATE) / (1 - _TARGET_RATE) / (1 + n / 2))
        if won:
            state.x = trial
            _learn_covariance(state, move)
        return None if 1e-100 < state.sigma < 1e100 else Step(StopReason.RESOLUTION)


def _learn_covariance(state: State, move: Tensor) -> None:
    """C ← keep·C + rate·ppᵀ, as a rank-one change of A and of its inverse."""
    n = len(move)
    fade, rate = 2 / (n + 2), 2 / (n * n + 6)
    stalled = state.success_rate >= _STALL_RATE
    state.path = (1 - fade) * state.path + (0 if stalled else math.sqrt(fade * (2 - fade))) * move
    keep = 1 - rate + stalled * rate * fade * (2 - fade)
    w = state.inverse @ state.path
    squared = max(float(w @ w), 1e-300)
    growth, root = math.sqrt(1 + rate * squared / keep), math.sqrt(keep)
    state.factor.addr_(state.path, w, beta=root, alpha=root * (growth - 1) / squared)
    state.inverse.addr_(w, w @ state.inverse, beta=1 / root, alpha=(1 / growth - 1) / (root * squared))
