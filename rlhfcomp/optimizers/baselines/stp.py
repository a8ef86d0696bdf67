"""The stochastic three-point method (Bergou et al. 2020)."""

from rlhfcomp.estimators.geometry import unit
from rlhfcomp.optimizers.baselines.walk import Walk, WalkSettings
from rlhfcomp.oracles.counting import CountingOracle


class STP(WalkSettings):
    """The best of x and x ± ηs, for a random unit vector s."""

    def comparisons_per_step(self, n: int) -> int:
        return 2

    def move(self, state: Walk, oracle: CountingOracle, rate: float) -> None:
        x, step = state.x, rate * unit(state.normal(1)[0])
        for trial in (x + step, x - step):
            if oracle(trial, state.x).item() < 0:
                state.x = trial
