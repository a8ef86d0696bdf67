"""The model ĝ·p + pᵀ(H/|g|)p/2 that the paper's trust-region methods step on, measured by comparisons."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from rlhfcomp.estimators.bisection import GradientEstimator
from rlhfcomp.estimators.hessian import estimate_hessian, gradient_precision
from rlhfcomp.estimators.probe import Probe
from rlhfcomp.estimators.ratio import estimate_ratio
from rlhfcomp.estimators.site import RESOLUTION_MARGIN, Site
from rlhfcomp.estimators.tangent import Stencil, stencil_angle, stencil_spacing
from rlhfcomp.optimizers.line_search import line_minimum

_SEARCHES = 150
"""A generous figure for the comparisons of a step's searches for distances."""


@dataclass(frozen=True)
class Surveyor:
    gradient: GradientEstimator
    hessian: Literal["tangent", "paper"]
    precision: float

    def comparisons(self, n: int) -> int:
        fine = self._gradient_precision(n)
        if self.hessian == "paper":
            return (12 * n - 4) * self.gradient.comparisons(n, fine) + n * _SEARCHES + _SEARCHES
        nearby = self.gradient.comparisons(n, fine, stencil_angle(self.precision))
        return self.gradient.comparisons(n, fine) + 2 * n * nearby + _SEARCHES

    def locate(self, probe: Probe, x: Tensor, radius: float) -> Site | None:
        """The gradient's direction, or None where comparisons show no slope well within the radius."""
        resolution = probe.resolution(x, max(float(x.norm()), 1e-3 * radius), radius / 64)
        if math.isinf(resolution):
            return None
        fine = self._gradient_precision(len(x))
        needed = RESOLUTION_MARGIN * resolution / self.gradient.finest_angle(len(x), fine)
        # Where it can, the probe ignores the resolution, so that f and exp(f) are asked the same questions.
        length = min(max(needed, 1e-5 * radius), radius / 16)
        (direction,) = self.gradient.directions(probe, x[None], fine, x.new_tensor([length]))
        return Site(probe, self.gradient, x, direction, length, scale=radius, limit=radius) if direction.any() else None

    def curvature(self, site: Site) -> Tensor:
        """H/|g|."""
        if self.hessian == "paper":
            normalized, _ = estimate_hessian(site, self.precision)
            return normalized * estimate_ratio(site, normalized, self.precision)
        angle = stencil_angle(self.precision)
        stencil = Stencil.measure(site, stencil_spacing(site, angle), angle, self._gradient_precision(len(site.x)))
        return stencil.hessian() + curvature_downhill(site) * torch.outer(site.direction, site.direction)

    def _gradient_precision(self, n: int) -> float:
        if self.hessian == "paper":
            return gradient_precision(n, self.precision)
        return self.precision * stencil_angle(self.precision) / 4


def curvature_downhill(site: Site) -> float:
    """Stands in for the invisible ĝᵀHĝ/|g|: a quadratic with this entry turns where f does along -ĝ."""
    limit = 16 * site.limit
    distance = line_minimum(site.probe.oracle, site.x, -site.direction, limit, tolerance=1e-5)
    return 1 / distance if 0 < distance < limit else 0.0
