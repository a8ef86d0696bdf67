"""How far from the base model the adapter may go. Four things bound its KL:

- `max_kl`, or `default_ceiling` where the recipe gives none;
- the evidence that the verdicts follow the replies at all;
- the peak of the preference along the adapter's own direction;
- where the recipe gives no `max_kl`, whether fresh verdicts still improve and the text is sound (`soundness.py`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Self

import torch
from torch import Tensor

from rlhfcomp.policy.replies import Reply
from rlhfcomp.training.verdict_tr.belief import Observations, centre
from rlhfcomp.training.verdict_tr.step import stretch

_NATS_PER_ROOT_TOKEN = 2.0
"""A choice. It allows 11 nats for 32 tokens and 28 for 200, so a token of a longer reply changes less."""
_FIRST_REACH, _ADVANCE, RETREAT = 0.4, 1.5, 0.7
"""Choices: the share of the ceiling that is open at first, and the factors by which the KL then grows and falls."""
ALWAYS_ALLOWED = 3.0
"""Nats. Unsound text lowers the KL no further than this, since a judge may want a refrain or a fixed ending."""
EVIDENCE_RAMP = (-0.2, 0.6)
"""The share of the KL that may be spent rises from none to all between these log Bayes factors. On 64 calls, random
verdicts usually end under the first: see `python -m benchmarks.preferences --only random`."""
_SLOPE_PRIOR, _CURVATURE_PRIOR = 0.3, 0.05
"""Choices: standard deviations of b and h. With the second, a slope of 0.15 vanishes at 4.5 nats."""
_LONGEST_SLOPE = 3.0
"""A reply's own slope is clipped to this many standard deviations, so that one odd reply cannot set the curvature."""


def default_ceiling(replies: Sequence[Reply]) -> float:
    """The most nats that tuning may add to replies as long as these."""
    return round(_NATS_PER_ROOT_TOKEN * math.sqrt(fmean(len(reply.tokens) for reply in replies)), 1)


def earned_share(evidence: float) -> float:
    none, full = EVIDENCE_RAMP
    return min(1.0, max(0.0, (evidence - none) / (full - none)))


def next_reach(reach: float | None, kl: float, ceiling: float, improving: bool, unsound: bool) -> float:
    """The KL that the next adapter may have, after a round on one that has `kl`."""
    reach = reach or _FIRST_REACH * ceiling
    if unsound:
        return min(reach, max(RETREAT * kl, ALWAYS_ALLOWED))
    return min(max(reach, _ADVANCE * kl), ceiling) if improving else reach


@dataclass(frozen=True)
class Line:
    """The advantage along the adapter's own direction: b · x + h · x² / 2, where x² / 2 is the KL.

    A reply's x is its adapter's, plus the slope of its log-probability along the line. Those slopes are about
    standard normal, and a step shifts their mean by its length. So b and h are also the gradient and the Hessian of
    the expected advantage. Each adapter was fitted before its replies were judged, so no verdict confirms itself.
    """

    products: Tensor
    """(4, 4): the summed products of x, x² / 2 and the advantage, each centred within its group. The last entry
    counts their degrees of freedom."""

    @classmethod
    def empty(cls) -> Self:
        return cls(torch.zeros(4, 4, dtype=torch.float64))

    @classmethod
    def of(cls, fresh: Observations, thetas: Tensor, measured_kl: float) -> Self:
        """`fresh` was written by the rows of `thetas`, of which the first is the adapter."""
        fresh = fresh.counting_equal_replies_once()
        slopes = fresh.along(thetas).double()
        centred = centre(slopes, fresh.prompts)
        fisher = centred.T @ centred / max(1, len(fresh) - len(fresh.prompts.unique()))
        if not (length := fisher[0, 0].sqrt()):
            return cls.empty()
        positions = fisher[0] / length * stretch(length.item(), measured_kl)
        x = positions[fresh.variants] + (slopes[:, 0] / length).clamp(-_LONGEST_SLOPE, _LONGEST_SLOPE)
        columns = centre(torch.stack([x, x**2 / 2, fresh.advantages.double()], dim=1), fresh.groups)
        degrees_of_freedom = torch.tensor(len(fresh) - len(fresh.groups.unique()), dtype=torch.float64)
        return cls(torch.block_diag(columns.T @ columns, degrees_of_freedom))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.products + other.products)

    def rises(self) -> bool:
        """Whether the slope, with no curvature fitted, is a standard error above zero."""
        if not self.products[2, 2]:
            return False
        [slope], covariance = self._posterior([_SLOPE_PRIOR])
        return bool(slope > covariance.sqrt())

    def peak(self) -> float:
        """Newton's step along the line, -b / h. It is infinite unless h is a standard error under zero."""
        if not self.products[2, 2]:
            return math.inf
        (slope, curvature), covariance = self._posterior([_SLOPE_PRIOR, _CURVATURE_PRIOR])
        return (-slope / curvature).item() if slope > 0 > curvature + covariance[1, 1].sqrt() else math.inf

    def _posterior(self, priors: list[float]) -> tuple[Tensor, Tensor]:
        """The mean and covariance of b, or of b and h, whose priors have these standard deviations."""
        count, noise = len(priors), self.products[2, 2] / self.products[3, 3]
        covariance = (self.products[:count, :count] / noise + torch.tensor(priors).double().pow(-2).diag()).inverse()
        return covariance @ self.products[:count, 2] / noise, covariance
