"""ComparisonTR: the paper's method, with its three candidates and the incumbent."""

import torch
from torch import Tensor

from rlhfcomp.estimators.ratio import dominant_eigenpair
from rlhfcomp.optimizers.local_model import line_minimum
from rlhfcomp.optimizers.paper_steps import PaperSettings, State
from rlhfcomp.optimizers.protocol import Step
from rlhfcomp.optimizers.trust_region import solve_trust_region
from rlhfcomp.oracles.counting import CountingOracle


class ComparisonTR(PaperSettings):
    """Measure the gradient and the Hessian afresh at every step. Each step's details name its `winner`."""

    def init(self, x0: Tensor, generator: torch.Generator) -> State:
        return State(x0, self._first_radius(), self._estimator(len(x0)), generator)

    def step(self, state: State, oracle: CountingOracle) -> Step:
        start, r = state.x, state.radius
        if point := self._begin_step(state, oracle):
            x, g = point.x, point.direction
            state.offer(oracle, "gradient", x - r * g)

            curvature = state.estimator.curvature(point).nan_to_num(0.0, 0.0, 0.0)
            state.offer(oracle, "trust region", x + solve_trust_region(g, curvature, r))

            _, v = dominant_eigenpair(curvature)
            for ray in (v, -v):  # Under negative curvature, the half that starts uphill may end lower.
                if length := line_minimum(oracle, x, ray, r):
                    state.offer(oracle, "line search", x + length * ray)
        return self._end_step(state, start)
