"""ZO-RankSGD (Tang et al. 2023)."""

from pydantic import Field

from rlhfcomp.optimizers.baselines.ranking import most_comparisons, ranks_by_comparison
from rlhfcomp.optimizers.baselines.walk import ProbingSettings, Walk
from rlhfcomp.oracles.counting import CountingOracle


class RankSGD(ProbingSettings):
    """Rank m Gaussian probes, and step along the mean of (better - worse) over their pairs."""

    directions: int = Field(default=8, ge=2)
    """m"""

    def comparisons_per_step(self, n: int) -> int:
        return most_comparisons(self.directions)

    def move(self, state: Walk, oracle: CountingOracle, rate: float) -> None:
        z = state.normal(self.directions)
        ranks = z.new_tensor(ranks_by_comparison(oracle, state.x + self.probe * z))
        beats = (ranks[None] - ranks[:, None]).sign()
        pairs = self.directions * (self.directions - 1) / 2
        state.x = state.x + rate * beats.sum(dim=1) @ z / pairs
