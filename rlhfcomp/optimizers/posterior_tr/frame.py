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
        self._inverse = self.axes.clone()
        self._older_gradients, self._kept_signs = torch.zeros_like(like), torch.zeros_like(like)
        self._rate, self._surprise = _STEADY_RATE, 0.0
        """A running mean of the log of each step's length over the one before, and the last one's over its forecast."""
        self._persistence = 0.0
        """How well the coordinates whose slope kept its sign predict those that keep it next."""
        self._skew = 1.0
        """1 for a diagonal H. It grows as H turns away from the coordinates."""

    @property
    def units_are_wrong(self) -> bool:
        """Whether H is nearly diagonal, and its diagonal still wrong."""
        return self._evidence() > 0 and self._skew < constants.MOST_SKEW

    def forecast(self) -> float:
        """The next step's length over the last one's."""
        return math.exp(self._rate / 2)

    def note_growth(self, growth: float) -> None:
        """Take in what that ratio turned out to be."""
        self._surprise = math.log(growth / self.forecast())
        self._rate += constants.EVIDENCE_RATE * (math.log(growth) - self._rate)

    def learn(self, before: Tensor, after: Tensor, measured: Tensor) -> None:
        """A secant update, as in BFGS, from the unit gradients at the two ends of a step, which are at right angles.

        Signs do not show how long a gradient is, so the update is the larger, the slower the steps shrink. A step
        that fell short of its forecast met more curvature. `measured` is `after` as the sweep gave it.
        """
        stretch = self._learn_units(before, measured)
        drift = min(max(1 - self._rate / _STEADY_RATE, 0), 1)
        turn = constants.TURN * (1 + drift) / 2 / (1 + constants.UNITS_PRECEDENCE * self._evidence())
        # The next step keeps some of the last ones' direction, as a conjugate gradient does.
        self._multiply(turn * before.add(self._older_gradients, alpha=constants.TURN * drift), after)
        self._multiply(math.expm1(turn * (self._surprise - 1) / 2) * before, before)
        self._older_gradients = before.add(self._older_gradients, alpha=1 - constants.TURN)
        if stretch is not None:
            self.axes *= stretch[:, None]
            self._inverse /= stretch

    def _multiply(self, u: Tensor, v: Tensor) -> None:
        """axes ← axes·(I + uvᵀ)"""
        self.axes.addr_(self.axes @ u, v)
        self._inverse.addr_(u, v @ self._inverse, alpha=-1 / (1 + float(v @ u)))

    def _learn_units(self, before: Tensor, after: Tensor) -> Tensor | None:
        """A stretch for each of the caller's coordinates: one whose slope kept its sign moved too little.

        These are only n numbers, so they can be learned much faster than the rest of H. That pays where the same
        coordinates keep their sign step after step.
        """
        skews = self.axes.norm(dim=1) * self._inverse.norm(dim=0)
        kept = (len(before) * (self.axes @ before) * (after @ self._inverse) / skews).tanh().nan_to_num(0.0)
        agreement = float(torch.cosine_similarity(kept, self._kept_signs, dim=0))
        self._persistence += constants.EVIDENCE_RATE * (agreement - self._persistence)
        self._kept_signs, self._skew = kept.add(self._kept_signs, alpha=constants.TURN), float(skews.mean())
        gain = self._evidence() * self._skew**-constants.UNITS_FADE
        return (gain * kept).exp() if gain > 0 else None

    def _evidence(self) -> float:
        """The persistence beyond what chance gives."""
        return max(self._persistence - constants.EVIDENCE_RATE / 2, 0.0)
