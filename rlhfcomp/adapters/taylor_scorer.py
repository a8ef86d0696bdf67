"""Log-probabilities for any adapter, from their expansion around the θ that traced the replies.

    log π_θ(y) ≈ log π_θ₀(y) + score(y) · Δ - share(y) · ΔᵀFΔ / 2,      Δ = θ - θ₀

The scores are found once. A reply's share of the curvature F is its share of the tokens.
"""

from collections.abc import Mapping, Sequence
from typing import Self

from torch import Tensor

from rlhfcomp.adapters.probing import Derivatives
from rlhfcomp.policy.replies import Reply, lengths_of


class TaylorScorer:
    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.tensors = tensors

    @classmethod
    def of(cls, found: Derivatives, replies: Sequence[Reply], theta: Tensor, kl: float) -> Self:
        """`kl` is measured at θ, and shows how far the true KL has left its expansion."""
        kl_factor = kl / (theta @ found.fisher @ theta / 2) if theta.any() else theta.new_ones(())
        return cls(
            {"lengths": lengths_of(replies), "scores": found.scores, "fisher": found.fisher, "kl_factor": kl_factor}
        )

    def log_ratios(self, steps: Tensor) -> Tensor:
        known = self.tensors
        curvature = ((steps @ known["fisher"]) * steps).sum(dim=1, keepdim=True) / 2
        return steps @ known["scores"].T - curvature * known["lengths"] / known["lengths"].double().mean()

    def kl(self, theta: Tensor) -> float:
        return (self.tensors["kl_factor"] * (theta @ self.tensors["fisher"] @ theta) / 2).item()
