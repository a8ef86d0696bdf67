"""Derivatives in θ from forward passes, for adapters that have no closed form."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rlhfcomp.adapters.adapter import Adapter
from rlhfcomp.adapters.covectors import FISHER_DRAWS, covectors
from rlhfcomp.adapters.passes import hidden_states
from rlhfcomp.policy.batching import map_in_batches
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Reply, full_length, lengths_of, trace_of
from rlhfcomp.progress import advancing


@dataclass(frozen=True)
class Derivatives:
    scores: Tensor
    """(replies, n): the gradient of each reply's log-probability."""
    fisher: Tensor
    """(n, n): the Fisher matrix of a reply."""


def probe_length(dtype: torch.dtype) -> float:
    """In whitened units. A half-precision model cannot feel a short probe."""
    return 0.02 if torch.finfo(dtype).bits >= 32 else 1.5


@torch.no_grad()
def differentiate(
    policy: Policy, adapter: Adapter, replies: Sequence[Reply], theta: Tensor, lengths: Tensor
) -> Derivatives:
    """Finite differences at θ, where the replies were traced. Coordinate i is probed by `lengths[i]`."""
    # Long probes feel the curvature, which a central difference cancels.
    central = torch.finfo(policy.model.dtype).bits < 32
    steps = torch.diag(lengths)
    probes = torch.stack([theta + steps, theta - steps], dim=1).flatten(0, 1) if central else theta + steps
    device = policy.model.device

    def work(batch: list[Reply]) -> list[tuple[Tensor, Tensor | float]]:
        trace = {tap: trace_of(batch, tap).to(device) for tap in ("tokens", "weights", "projected")}
        gradients = covectors(policy.head, trace)
        states = hidden_states(policy, (adapter.edit(point) for point in (theta, *probes)), batch)
        centre, columns = next(states).float(), []
        for length in lengths.tolist():
            change = next(states).float() - (next(states).float() if central else centre)
            columns.append((gradients * change).sum(dim=-1) / (length * (1 + central)))
            advance(len(batch) / len(lengths))
        states.close()
        slopes = torch.stack(columns, dim=-1).cpu().double()
        draws = slopes[1:].flatten(0, 1)
        by_reply = slopes[0].split(lengths_of(batch).tolist())
        return [(part.sum(dim=0), 0.0 if row else draws.T @ draws) for row, part in enumerate(by_reply)]

    with advancing("Probing", len(replies), "replies") as advance:
        found = map_in_batches(work, replies, full_length, policy.settings.batch_tokens, device)
    scores, fishers = zip(*found, strict=True)
    return Derivatives(torch.stack(scores), sum(fishers) / (FISHER_DRAWS * len(replies)))
