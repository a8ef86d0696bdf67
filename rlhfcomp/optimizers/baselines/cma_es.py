"""CMA-ES from Hansen's `cma` package, with each generation ranked by comparisons."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pydantic import PositiveFloat
from torch import Tensor

from rlhfcomp.config.settings import Settings
from rlhfcomp.errors import import_extra
from rlhfcomp.optimizers.baselines.ranking import most_comparisons, ranks_by_comparison
from rlhfcomp.optimizers.protocol import Step, StopReason
from rlhfcomp.oracles.counting import CountingOracle


@dataclass
class State:
    x: Tensor
    strategy: Any


class CMAES(Settings):
    radius: PositiveFloat = 1.0
    """The first σ."""

    def comparisons_per_step(self, n: int) -> int:
        import_extra("cma", "ablation")
        return most_comparisons(4 + int(3 * math.log(max(n, 2))))

    def init(self, x0: Tensor, generator: torch.Generator) -> State:
        random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        # With its own normal numbers and no seed, the package leaves NumPy's global state alone.
        options = {"randn": lambda *shape: random.standard_normal(shape), "seed": math.nan, "verbose": -9}
        start = x0.tolist() + [0.0] * (len(x0) == 1)  # The package needs two dimensions.
        return State(x0, import_extra("cma", "ablation").CMAEvolutionStrategy(start, self.radius, options))

    def step(self, state: State, oracle: CountingOracle) -> Step | None:
        strategy, n = state.strategy, len(state.x)
        population = strategy.ask()
        ranks = ranks_by_comparison(oracle, torch.from_numpy(np.array(population)[:, :n]).to(state.x))
        if any(ranks):  # A generation of ties says nothing.
            strategy.tell(population, [float(rank) for rank in ranks])
            state.x = state.x.new_tensor(strategy.mean[:n])
        spread = float(strategy.stds.max())
        return None if 1e-15 * max(float(state.x.norm()), 1e-85) < spread < 1e100 else Step(StopReason.RESOLUTION)
