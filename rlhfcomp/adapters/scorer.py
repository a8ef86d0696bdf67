"""Scorers say how any θ would change the log-probability of fixed replies, without running the model."""

from collections.abc import Mapping
from typing import Protocol

from torch import Tensor


class Scorer(Protocol):
    tensors: Mapping[str, Tensor]
    """All that the scorer knows, which is what a checkpoint keeps."""

    def log_ratios(self, steps: Tensor) -> Tensor:
        """(steps, replies): log π_θ₀+step(reply) - log π_θ₀(reply), where θ₀ traced the replies."""

    def kl(self, theta: Tensor) -> float:
        """The mean KL of a reply from the base model, along these replies."""
