"""signSGD on true gradients. It is a labelled reference, not a comparison method."""

import torch
from torch import Tensor

from rlhfcomp.optimizers.baselines.walk import Walk, WalkSettings
from rlhfcomp.oracles.counting import BudgetExhausted, CountingOracle
from rlhfcomp.oracles.functions import Objective

BACKPROP = "backprop-sign-sgd"


class BackpropSignSGD(WalkSettings):
    """x ← x - η·sign(∇f). To share an axis with the others, each gradient is charged as one comparison."""

    loss: Objective

    def comparisons_per_step(self, n: int) -> int:
        return 1

    def move(self, state: Walk, oracle: CountingOracle, rate: float) -> None:
        if oracle.remaining < 1:
            raise BudgetExhausted
        oracle.comparisons += 1
        x: Tensor = state.x.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(self.loss(x[None]).sum(), x)
        state.x = state.x - rate * gradient.sign()
