"""The trust-region step, its test on fresh verdicts, and the ceiling on how far the adapter may go.

A step stays in the span of three directions: the adapter θ, the adapter before it, and the gradient w. Their
coordinates x are whitened by the Fisher matrix of the newest replies, so that |x|² / 2 is the KL from the start. The
step p is the exact solution of

    maximize g · p        subject to |p| ≤ radius and |x + p| ≤ ceiling

Four things bound the ceiling:

- `max_kl`, or `default_ceiling` if the recipe gives none;
- the evidence that the verdicts depend on the replies at all (`earned_share`);
- the peak that the Hessian along θ predicts (`Line`);
- with no `max_kl`, whether fresh verdicts still improve and the text is sound (`next_reach`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rlhfcomp.methods.verdict_tr.belief import Gradient, Observations, centre, group_sizes, group_sums
from rlhfcomp.policy.replies import Reply

EVIDENCE_RAMP = (-0.2, 0.6)
"""The share of the KL that may be spent rises from none to all between these log Bayes factors. On 64 calls, random
verdicts usually end below the first: see `python -m benchmarks.preferences --only random`."""
# The other constants in this file are choices.
_CREDIT_FOR_A_GIVEN_LIMIT = 2.0
"""Added to the evidence if the user gave `max_kl`. That KL is accepted already, so missing a faint preference costs
more than spending it on noise. On 64 calls, a faint real preference can end as low as noise does."""
_NATS_PER_ROOT_TOKEN = 2.0
"""This allows 11 nats for 32 tokens and 28 for 200, so each token of a longer reply changes less."""
_FIRST_REACH, _ADVANCE, RETREAT = 0.4, 1.5, 0.7
"""The share of the ceiling that is open at first, and the factors by which the allowed KL then grows and falls."""
ALWAYS_ALLOWED = 3.0
"""In nats. Unsound text lowers the KL no further than this, since a judge may want a refrain or a fixed ending."""
_SLOPE_PRIOR, _CURVATURE_PRIOR = 0.3, 0.05
"""The standard deviations of `Line`'s b and h. With that curvature, a slope of 0.15 vanishes at 4.5 nats."""
_MAX_SLOPE = 3.0
"""A reply's own slope is clipped to this many standard deviations, so that one odd reply cannot set the curvature."""
_NEGLIGIBLE = 1e-3
"""A direction with less than this share of the largest variance is rounding noise, and is left out."""
_MIN_STRETCH, _MAX_STRETCH = 1.25, 8.0
"""A smaller stretch is within the noise of a KL that is measured on a dozen replies."""
_MIN_GROUPS = 4
_ERRORS_TO_REFUTE = 1.5
"""In standard errors. A step that changes nothing then fails its test one time in 15."""


def stretch(fisher_length: float, measured_kl: float) -> float:
    """The ratio of the adapter's measured distance from the start to the distance by its Fisher matrix.

    The Fisher matrix shrinks as the adapter grows sure of its tokens, so on its own it would let θ grow without bound.
    """
    factor = math.sqrt(2 * measured_kl) / fisher_length if fisher_length else 1.0
    return min(factor, _MAX_STRETCH) if factor > _MIN_STRETCH else 1.0


@dataclass(frozen=True)
class LinearModel:
    """The expected advantage near the adapter, in a few whitened coordinates."""

    basis: Tensor
    """(k, dim): x stands for θ = x · basis."""
    points: Tensor
    """(2, k): the adapter, and the one before it."""
    slope: Tensor
    """(k,): g."""

    @classmethod
    def fit(cls, fresh: Observations, thetas: Tensor, gradient: Gradient, groups: Tensor) -> Self:
        """`fresh` holds the newest replies, on which neither row of `thetas` was fitted."""
        old = centre(fresh.along(thetas).double(), groups)
        slopes = torch.cat([old, gradient.left_out[-len(fresh) :, None].double()], dim=1)
        whitening, coordinates = _whitened(slopes.T @ slopes / max(1, len(fresh) - len(groups.unique())))
        return cls(whitening.float() @ torch.cat([thetas, gradient.mean[None]]), coordinates[:2], coordinates[2])

    def stretched_to(self, measured_kl: float) -> Self:
        """The same model, in coordinates that agree with the adapter's measured KL. See `stretch`."""
        factor = stretch(self.points[0].norm().item(), measured_kl)
        return type(self)(self.basis / factor, self.points * factor, self.slope / factor)

    def step(self, start: Tensor, radius: float, ceiling: float) -> Tensor:
        """The best point within `radius` of `start` and `ceiling` of the origin.

        If the ceiling has fallen so far that there is no such point, `start` is scaled down onto it.
        """
        uphill, distance = normalize(self.slope, dim=0, eps=1e-30), start.norm().item()
        if (point := start + radius * uphill).norm() <= ceiling:
            return point
        if uphill.any() and ((point := ceiling * uphill) - start).norm() <= radius:
            return point
        if distance >= ceiling + radius or not uphill.any():
            return start * ceiling / distance
        # Both bounds hold with equality, so the point lies on the rim where the two spheres meet.
        outward, height = start / distance, (distance**2 + ceiling**2 - radius**2) / (2 * distance)
        sideways = normalize(uphill - (uphill @ outward) * outward, dim=0)
        return height * outward + math.sqrt(max(0.0, ceiling**2 - height**2)) * sideways


@dataclass(frozen=True)
class StepTest:
    """What fresh verdicts say of the last step."""

    gain: float
    """Wins minus losses of the new adapter against the old, as a share of their verdicts."""
    error: float
    """Its standard error, over groups."""
    win_rate: float
    groups: int

    @classmethod
    def head_to_head(cls, challengers: Tensor, groups: Tensor, advantages: Tensor) -> Self | None:
        """Compare the replies that the mask `challengers` selects with the others, in the groups that hold both."""
        new = centre(challengers.float(), groups)
        return cls._of(_per_group(new * advantages, new.square(), groups), signs=False)

    @classmethod
    def by_margins(cls, fresh: Observations, step: Tensor) -> Self | None:
        """For replies that no adapter wrote: to first order, the gain is how far the step favours the winners.

        The win rate is then the share of groups in which it favours them at all.
        """
        margins = fresh.along(step[None])[:, 0] * fresh.advantages
        return cls._of(_per_group(margins, 1 - 1 / group_sizes(fresh.groups), fresh.groups), signs=True)

    @classmethod
    def _of(cls, gains: Tensor, signs: bool) -> Self | None:
        if len(gains) < _MIN_GROUPS:
            return None
        win_rate = (1 + (gains.sign() if signs else gains).mean().item()) / 2
        return cls(gains.mean().item(), gains.std().item() / math.sqrt(len(gains)), win_rate, len(gains))

    @property
    def outcome(self) -> str:
        """Only losses undo a step. Ties are the rule once most replies are right."""
        if self.gain < -_ERRORS_TO_REFUTE * self.error:
            return "undone"
        return "confirmed" if self.gain > self.error else "kept"


def _per_group(values: Tensor, weights: Tensor, groups: Tensor) -> Tensor:
    """Σ values / Σ weights, for each group that has any weight."""
    values, weights = group_sums(values, groups), group_sums(weights, groups)
    return values[weights > 0] / weights[weights > 0]


def _whitened(fisher: Tensor) -> tuple[Tensor, Tensor]:
    """(k, n) mixtures of n directions that are orthonormal in their Fisher matrix, and the directions' coordinates."""
    sizes = fisher.diagonal().sqrt()
    inverse = torch.where(sizes > 0, 1 / sizes, 0)
    values, vectors = torch.linalg.eigh(fisher * torch.outer(inverse, inverse))
    kept = values > _NEGLIGIBLE * values[-1]
    vectors, roots = vectors[:, kept], values[kept].sqrt()
    return (inverse[:, None] * vectors * (1 / roots)).T, sizes[:, None] * vectors * roots


def default_ceiling(replies: Sequence[Reply]) -> float:
    """The KL, in nats, that tuning may add to replies of this length."""
    return round(_NATS_PER_ROOT_TOKEN * math.sqrt(fmean(len(reply.tokens) for reply in replies)), 1)


def earned_share(evidence: float, limit_is_given: bool = False) -> float:
    """The share of the allowed KL that this evidence supports."""
    none, full = EVIDENCE_RAMP
    evidence += _CREDIT_FOR_A_GIVEN_LIMIT * limit_is_given
    return min(1.0, max(0.0, (evidence - none) / (full - none)))


def next_reach(reach: float | None, kl: float, ceiling: float, improving: bool, unsound: bool) -> float:
    """The KL that the next adapter may have. The current one has `kl`."""
    reach = reach or _FIRST_REACH * ceiling
    if unsound:
        return min(reach, max(RETREAT * kl, ALWAYS_ALLOWED))
    # The adapter may still be on its way to the last reach, so its own KL bounds the growth only loosely.
    return min(max(reach, _ADVANCE * min(reach, 2 * kl)), ceiling) if improving else reach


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
        x = positions[fresh.variants] + (slopes[:, 0] / length).clamp(-_MAX_SLOPE, _MAX_SLOPE)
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
        """Newton's step along the line, -b / h. It is infinite unless h is a standard error below zero."""
        if not self.products[2, 2]:
            return math.inf
        (slope, curvature), covariance = self._posterior([_SLOPE_PRIOR, _CURVATURE_PRIOR])
        return (-slope / curvature).item() if slope > 0 > curvature + covariance[1, 1].sqrt() else math.inf

    def _posterior(self, priors: list[float]) -> tuple[Tensor, Tensor]:
        """The mean and covariance of b, or of b and h, whose priors have these standard deviations."""
        count, noise = len(priors), self.products[2, 2] / self.products[3, 3]
        covariance = (self.products[:count, :count] / noise + torch.tensor(priors).double().pow(-2).diag()).inverse()
        return covariance @ self.products[:count, 2] / noise, covariance
