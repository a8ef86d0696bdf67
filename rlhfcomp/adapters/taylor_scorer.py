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
from rlhfcomp.policy.replies import Reply, lengths_of, sum_by_reply, trace_of


class TaylorScorer:
    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.tensors = tensors

    @classmethod
    def of(cls, policy: Policy, adapter: Adapter, replies: Sequence[Reply], theta: Tensor) -> Self:
        probes = probe_length(policy.model.dtype) * adapter.fisher.diag().rsqrt()
        found = differentiate(policy, adapter, replies, theta, probes)
        lengths = lengths_of(replies)
        log_ratios, kl_factor = (
            torch.zeros(len(replies), dtype=torch.float64),
            torch.ones((), dtype=torch.float64),
        )
        if theta.any():
            ours, base = trace_of(replies, "hidden"), trace_of(policy.read(replies), "hidden")
            taken = trace_of(replies, "tokens")[:, 0]
            log_ratios = sum_by_reply(
                policy.head.log_probs(ours, taken) - policy.head.log_probs(base, taken), lengths
            )
            kl_factor = policy.head.kl(ours, base).sum() / len(replies) / (theta @ found.fisher @ theta / 2)
        tensors = {"theta": theta, "lengths": lengths, "log_ratios": log_ratios, "kl_factor": kl_factor}
        return cls(tensors | {"scores": found.scores, "fisher": found.fisher})

    def log_ratios(self, thetas: Tensor) -> Tensor:
        known = self.tensors
        steps, shares = thetas - known["theta"], known["lengths"] / known["lengths"].double().mean()
        curvature = ((steps @ known["fisher"]) * steps).sum(dim=1, keepdim=True) / 2
        return known["log_ratios"] + steps @ known["scores"].T - curvature * shares

    def kl(self, theta: Tensor) -> float:
        return (self.tensors["kl_factor"] * (theta @ self.tensors["fisher"] @ theta) / 2).item()
