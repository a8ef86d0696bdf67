"""The belief over the Hessian, kept as the axes in which its mean is the identity."""

import math

import torch
from torch import Tensor

from rlhfcomp.optimizers.posterior_tr import constants
from rlhfcomp.optimizers.posterior_tr.cuts import EXPLAINED

_STEADY_RATE = math.log(1 - EXPLAINED) / 2
"""With the right H, a step leaves only the part of the gradient that its sweep missed, so log lengths fall by this."""


class Frame:
    """The point x + axes @ s has the model value g·s + |s|²/2, up to a scale that the line search finds."""

    def __init__(self, like: Tensor) -> None:
        self.axes = torch.ones_like(like).diag()
        self._older_gradients = torch.zeros_like(like)
        self._rate, self._surprise = _STEADY_RATE, 0.0
        """A running mean of the log of each step's length over the one before, and the last one's over its forecast."""

    def forecast(self) -> float:
        """The next step's length over the last one's."""
        return math.exp(self._rate / 2)

    def note_growth(self, growth: float) -> None:
        """Take in what that ratio turned out to be."""
        self._surprise = math.log(growth / self.forecast())
        self._rate += constants.EVIDENCE_RATE * (math.log(growth) - self._rate)

    def learn(self, before: Tensor, after: Tensor) -> None:
        """A secant update, as in BFGS, from the unit gradients at the two ends of a step, which are at right angles.

        Signs do not show how long a gradient is, so the update is the larger, the slower the steps shrink. A step
        that fell short of its forecast met more curvature.
        """
        drift = min(max(1 - self._rate / _STEADY_RATE, 0), 1)
        turn = constants.TURN * (1 + drift) / 2
        # The next step keeps some of the last ones' direction, as a conjugate gradient does.
        self._multiply(turn * before.add(self._older_gradients, alpha=constants.TURN * drift), after)
        self._multiply(math.expm1(turn * (self._surprise - 1) / 2) * before, before)
        self._older_gradients = before.add(self._older_gradients, alpha=1 - constants.TURN)

    def _multiply(self, u: Tensor, v: Tensor) -> None:
        """axes ← axes·(I + uvᵀ)"""
        self.axes.addr_(self.axes @ u, v)
