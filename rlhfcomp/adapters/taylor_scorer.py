"""Log-probabilities for any adapter, from their expansion around the θ that traced the replies.

    log π_θ(y) ≈ log π_θ₀(y) + score(y) · Δ - share(y) · ΔᵀFΔ / 2,      Δ = θ - θ₀

The scores take n forward passes, once. A reply's share of the curvature F is its share of the tokens.
"""

from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from rlhfcomp.adapters.adapter import Adapter
from rlhfcomp.adapters.probing import differentiate, probe_length
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Reply, lengths_of


class TaylorScorer:
    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.tensors = tensors

    @classmethod
    def of(cls, policy: Policy, adapter: Adapter, replies: Sequence[Reply], theta: Tensor) -> Self:
        probes = probe_length(policy.model.dtype) * adapter.fisher.diag().rsqrt()
        found = differentiate(policy, adapter, replies, theta, probes)
        # How far the true KL has left its expansion, where that can be measured.
        kl_factor = torch.ones((), dtype=torch.float64)
        if theta.any():
            kl_factor = policy.kl_from_base(replies).mean() / (theta @ found.fisher @ theta / 2)
        return cls(
            {"lengths": lengths_of(replies), "scores": found.scores, "fisher": found.fisher, "kl_factor": kl_factor}
        )

    def log_ratios(self, steps: Tensor) -> Tensor:
        known = self.tensors
        curvature = ((steps @ known["fisher"]) * steps).sum(dim=1, keepdim=True) / 2
        return steps @ known["scores"].T - curvature * known["lengths"] / known["lengths"].double().mean()

    def kl(self, theta: Tensor) -> float:
        return (self.tensors["kl_factor"] * (theta @ self.tensors["fisher"] @ theta) / 2).item()
