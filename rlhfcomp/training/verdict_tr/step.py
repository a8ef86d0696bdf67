"""The trust-region step, and its test on fresh verdicts.

A step stays in the span of three directions: the adapter θ, the adapter before it, and the gradient w. Their
coordinates x are whitened by the Fisher matrix of the newest replies, so that |x|² / 2 is the KL from the base
model. The step p is the exact solution of

    maximize g · p        subject to |p| ≤ radius and |x + p| ≤ ceiling

The Hessian is measured along θ alone, and enters through the ceiling: see `strength.py`.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from rlhfcomp.training.verdict_tr.belief import Gradient, Observations, centre, group_sizes, group_sums

_NEGLIGIBLE = 1e-3
"""A direction is left out if it holds less than this share of the largest variance. It would be rounding."""
_LEAST_STRETCH, _MOST_STRETCH = 1.25, 8.0
"""Choices. A smaller stretch is within the noise of a KL that is measured on a dozen replies."""
_FEWEST_GROUPS = 4
_ERRORS_TO_REFUTE = 1.5
"""In standard errors. A step that changes nothing then fails its test one time in 15."""


def stretch(fisher_length: float, measured_kl: float) -> float:
    """How many times as far from the start the adapter really is as its Fisher matrix says.

    That matrix shrinks as the adapter grows sure of its tokens, so by itself it would let θ grow without bound.
    """
    factor = math.sqrt(2 * measured_kl) / fisher_length if fisher_length else 1.0
    return min(factor, _MOST_STRETCH) if factor > _LEAST_STRETCH else 1.0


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
        """In coordinates that agree with the adapter's measured KL. See `stretch`."""
        factor = stretch(self.points[0].norm().item(), measured_kl)
        return type(self)(self.basis / factor, self.points * factor, self.slope / factor)

    def step(self, start: Tensor, radius: float, ceiling: float) -> Tensor:
        """The best point within `radius` of `start` and `ceiling` of the base model.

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
    """Wins less losses of the new adapter against the old, as a share of their verdicts."""
    error: float
    """Its standard error, over groups."""
    win_rate: float
    groups: int

    @classmethod
    def head_to_head(cls, challengers: Tensor, groups: Tensor, advantages: Tensor) -> Self | None:
        """The replies that this mask picks against the others, in the groups that hold both."""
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
        if len(gains) < _FEWEST_GROUPS:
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
    """For n directions with this Fisher matrix: (k, n) mixtures that are orthonormal in it, and (n, k) their
    coordinates in those mixtures."""
    sizes = fisher.diagonal().sqrt()
    inverse = torch.where(sizes > 0, 1 / sizes, 0)
    values, vectors = torch.linalg.eigh(fisher * torch.outer(inverse, inverse))
    kept = values > _NEGLIGIBLE * values[-1]
    vectors, roots = vectors[:, kept], values[kept].sqrt()
    return (inverse[:, None] * vectors * (1 / roots)).T, sizes[:, None] * vectors * roots
