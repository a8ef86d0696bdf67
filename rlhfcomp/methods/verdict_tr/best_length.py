"""The length of reply that the judge likes best, so that an adapter which steers where replies end stops there.

Older rounds keep saying "shorter" after replies have become too short. The verdicts show that peak far more sharply
along the length than along the adapter's own direction. All lengths here are logarithms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch

from rlhfcomp.methods.verdict_tr.belief import Observations, centre
from rlhfcomp.policy.replies import Reply, lengths_of

# The constants in this file are choices.
_SMOOTHNESS, _SIGNAL, _NOISE = 0.6, 0.3, 0.1
"""The RBF kernel's length scale, and the variances of f and of the noise. Advantages have a variance of about 0.3."""
_ERRORS_TO_A_PEAK, _ERRORS_TO_A_MOVE = 1.5, 2.0
"""In standard errors."""


@dataclass(frozen=True)
class BestLength:
    best: float
    at_start: float

    @classmethod
    def of(cls, seen: Observations, at_start: float) -> Self | None:
        """The peak of a Gaussian process f on the judged replies' lengths.

        None unless f is clearly lower both at the start's length and at the furthest length beyond the peak.
        """
        groups, advantages = seen.groups[seen.judged], seen.advantages[seen.judged].double()
        lengths = torch.cat([seen.lengths[seen.judged].double().log(), torch.tensor([at_start])])
        prior = _SIGNAL * torch.exp(-((lengths[:, None] - lengths) / _SMOOTHNESS).square() / 2)
        with_advantages = centre(prior[:-1], groups).T
        gain = torch.linalg.solve(
            centre(with_advantages[:-1], groups) + _NOISE * torch.eye(len(groups)), with_advantages, left=False
        )
        mean, covariance = gain @ advantages, prior - gain @ with_advantages.T

        peak = int(mean.argmax())
        ends = [-1, int(lengths.argmin() if lengths[peak] < at_start else lengths.argmax())]
        errors = (covariance[peak, peak] + covariance.diagonal()[ends] - 2 * covariance[peak, ends]).clamp(min=0).sqrt()
        is_clear = (mean[peak] - mean[ends] > _ERRORS_TO_A_PEAK * errors).all()
        return cls(lengths[peak].item(), at_start) if is_clear else None

    @property
    def pivot(self) -> float:
        """In tokens: the position before which an end is held back, and after which it is favoured.

        It lies as far beyond the best length as the start lies before it, so replies both move there and gather there.
        """
        return math.exp(2 * self.best - self.at_start)

    def scale_for(self, replies: Sequence[Reply]) -> float:
        """The scale at which the adapter that wrote these replies would be a standard error past the best length.

        It is infinite unless the adapter has clearly moved their length that way.
        """
        lengths, wanted = lengths_of(replies).double().log(), self.best - self.at_start
        moved = math.copysign(1, wanted) * (lengths.mean().item() - self.at_start)
        error = lengths.std().item() / math.sqrt(len(lengths))
        return (abs(wanted) + error) / moved if moved > _ERRORS_TO_A_MOVE * error else math.inf
