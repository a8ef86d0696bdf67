"""The trust-region step, and its test on fresh verdicts.

A step stays in the span of three directions: the adapter θ, the adapter before it, and the gradient w. Their
coordinates x are whitened by the Fisher matrix of the newest replies, so that |x|² / 2 is the KL from the base
model. The step p is the exact solution of

    maximize g · p + pᵀHp / 2        subject to |p| ≤ radius and |x + p| ≤ ceiling
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from rlhfcomp.optimizers.trust_region import solve_trust_region
from rlhfcomp.training.verdict_tr.belief import Gradient, Observations, centre, group_sizes, group_sums

_NEGLIGIBLE = 1e-3
"""A direction is left out if it holds less than this share of the largest variance. It would be rounding."""
_BISECTIONS = 40
_FEWEST_GROUPS = 4
_LEAST_RATIO = 0.25
"""The usual least share of its predicted gain that a step must bring (Nocedal and Wright, algorithm 4.1)."""
_DOUBT = 1.5
"""In standard errors. Then a step that brings that share fails its test at most one time in 15."""


@dataclass(frozen=True)
class LocalModel:
    """The expected advantage near the adapter, as a quadratic in a few whitened coordinates."""

    basis: Tensor
    """(k, dim): x stands for θ = x · basis."""
    points: Tensor
    """(2, k): the adapter, and the one before it."""
    slope: Tensor
    """(k,): g, at the mean of those two."""
    hessian: Tensor
    """(k, k): H."""

    @classmethod
    def fit(cls, fresh: Observations, thetas: Tensor, gradient: Gradient, groups: Tensor, curved: bool) -> Self:
        """`fresh` holds the newest replies, on which neither row of `thetas` was fitted."""
        old = fresh.along(thetas).double()
        slopes = torch.cat([centre(old, groups), gradient.left_out[-len(fresh) :, None].double()], dim=1)
        fisher = slopes.T @ slopes / max(1, len(fresh) - len(groups.unique()))
        whitening, coordinates = _whitened(fisher)
        basis = whitening.float() @ torch.cat([thetas, gradient.mean[None]])
        points, slope = coordinates[:2], coordinates[2]

        hessian = torch.zeros(len(slope), len(slope), dtype=torch.float64)
        if curved and thetas.any():
            # Fresh verdicts are independent of the two adapters alone, so curvature is sought in their span.
            to_span, in_span = _whitened(fisher[:2, :2])
            located = in_span[fresh.variants] + old @ to_span.T
            spread = slope.norm() / points.norm(dim=1).max().clamp(min=1) / 2
            axes = to_span @ points
            hessian = axes.T @ _curvature(located, fresh, spread) @ axes
        return cls(basis, points, slope, hessian)

    def step(self, start: Tensor, radius: float, ceiling: float) -> tuple[Tensor, float]:
        """The best point within `radius` of `start` and `ceiling` of the base model, and the gain predicted there."""
        slope = self.slope + self.hessian @ (start - self.points.mean(dim=0))
        identity = torch.eye(len(slope), dtype=torch.float64)

        def best(penalty: float) -> Tensor:
            """With penalty · |x + p|² / 2, the Lagrange term of the ceiling, taken off."""
            return start + solve_trust_region(penalty * start - slope, penalty * identity - self.hessian, radius)

        if not len(slope) or not ceiling:
            return torch.zeros_like(start), 0.0
        low = high = 0.0
        if best(0.0).norm() > ceiling:
            high = 100 * (slope.norm().item() + 1) / ceiling  # A penalty that outweighs any slope.
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (low, middle) if best(middle).norm() <= ceiling else (middle, high)
        point = best(high)
        point = point * min(1.0, ceiling / max(point.norm().item(), 1e-12))  # The ceiling may have fallen far.
        move = point - start
        return point, (slope @ move + move @ self.hessian @ move / 2).item()


@dataclass(frozen=True)
class StepTest:
    """What fresh verdicts say of the last step."""

    gain: float
    """Wins less losses of the new adapter against the old, as a share of their verdicts."""
    error: float
    """Its standard error, over groups."""
    win_rate: float

    @classmethod
    def head_to_head(cls, fresh: Observations, challengers: Tensor) -> Self | None:
        """The replies that this mask picks against the others, in the groups that hold both."""
        new = centre(challengers.float(), fresh.groups)
        return cls._of(_per_group(new * fresh.advantages, new.square(), fresh.groups), signs=False)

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
        return cls(gains.mean().item(), gains.std().item() / math.sqrt(len(gains)), win_rate)

    def outcome(self, predicted: float) -> str:
        if self.gain + _DOUBT * self.error < _LEAST_RATIO * max(predicted, 0.0):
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


def _curvature(located: Tensor, fresh: Observations, spread: Tensor) -> Tensor:
    """H in advantage ≈ b · x + xᵀHx / 2, with a flat prior on b and one of standard deviation `spread` on H.

    A reply's x is its adapter's point plus its own slopes. Those are about standard normal, and a step shifts their
    mean by itself, so this H is also the Hessian of the expected advantage.
    """
    count = located.shape[1]
    products = (located[:, :, None] * located[:, None]).flatten(1) / 2
    features, advantages = centre(torch.cat([located, spread * products], dim=1), fresh.groups), fresh.advantages
    noise = advantages.square().sum().item() / max(1, len(fresh) - len(fresh.groups.unique()))
    prior = torch.diag(torch.tensor([0.0] * count + [noise] * count**2).double() + 1e-9)
    solution = torch.linalg.solve(features.T @ features + prior, features.T @ advantages.double())
    return spread * solution[count:].view(count, count)
