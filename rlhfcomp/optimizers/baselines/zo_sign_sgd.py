"""ZO-signSGD (Liu et al. 2019). y(z) is the sign of f(x + μz) - f(x - μz), for a Gaussian z."""

from pydantic import PositiveInt

from rlhfcomp.optimizers.baselines.walk import ProbingSettings, Walk
from rlhfcomp.oracles.counting import CountingOracle


class ZOSignSGD(ProbingSettings):
    """x ← x - η·y(z)·z for one direction, and x ← x - η·sign(Σ y(zᵢ)·zᵢ) for several."""

    directions: PositiveInt = 1
    """How many directions vote on each step."""

    def comparisons_per_step(self, n: int) -> int:
        return self.directions

    def move(self, state: Walk, oracle: CountingOracle, rate: float) -> None:
        z = state.normal(self.directions)
        votes = oracle(state.x + self.probe * z, state.x - self.probe * z) @ z
        state.x = state.x - rate * (votes if self.directions == 1 else votes.sign())
