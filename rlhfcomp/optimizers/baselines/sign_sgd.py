"""signSGD (Bernstein et al. 2018), with each coordinate's sign from one comparison."""

import torch

from rlhfcomp.optimizers.baselines.walk import ProbingSettings, Walk
from rlhfcomp.oracles.counting import CountingOracle


class SignSGD(ProbingSettings):
    """x ← x - η·sign(g)"""

    def comparisons_per_step(self, n: int) -> int:
        return n

    def move(self, state: Walk, oracle: CountingOracle, rate: float) -> None:
        probes = self.probe * torch.eye(len(state.x), dtype=state.x.dtype, device=state.x.device)
        state.x = state.x - oracle(state.x + probes, state.x - probes) * rate
