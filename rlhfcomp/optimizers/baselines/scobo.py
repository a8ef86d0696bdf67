"""SCOBO (Cai et al. 2022). ComPO (Chen et al. 2025) takes the same step."""

import math

from pydantic import Field, PositiveInt

from rlhfcomp.estimators.geometry import unit
from rlhfcomp.optimizers.baselines.walk import ProbingSettings, Walk
from rlhfcomp.oracles.counting import CountingOracle


class SCOBO(ProbingSettings):
    """Step along Σ y(zᵢ)·zᵢ, with its small entries zeroed, at unit length."""

    directions: PositiveInt = 32
    """How many directions vote on each step."""
    keep: float = Field(default=0.5, gt=0, le=1)
    """The share of entries that are not zeroed."""

    def comparisons_per_step(self, n: int) -> int:
        return self.directions

    def move(self, state: Walk, oracle: CountingOracle, rate: float) -> None:
        z = state.normal(self.directions)
        votes = oracle(state.x + self.probe * z, state.x - self.probe * z) @ z
        smallest_kept = votes.abs().topk(math.ceil(self.keep * len(votes))).values[-1]
        state.x = state.x - rate * unit(votes * (votes.abs() >= smallest_kept))
