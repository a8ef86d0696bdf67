"""RMSNorm and LayerNorm as one formula."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Norm:
    """y = gain · c / size(c) + bias, where c is x, less its mean if the norm centres."""

    gain: Tensor
    bias: Tensor
    centres: bool
    epsilon: float

    @classmethod
    @torch.no_grad()
    def of(cls, module: nn.Module, width: int, like: Tensor) -> Self:
        """Read off the module's answers, because architectures store a gain as w, as 1 + w, or not at all."""
        signs = 1 - 2 * (torch.arange(width, device=like.device) % 2)
        probes = torch.stack([0 * signs, 128 * signs.abs(), 128 * signs]).to(like.dtype)
        at_zero, at_constant, at_signs = module(probes[None])[0].float()
        gain = (at_signs - at_zero) * signs
        centres = bool((at_constant - at_zero).norm() < gain.norm() / 2)
        return cls(gain, at_zero, centres, getattr(module, "variance_epsilon", getattr(module, "eps", 0)) or 0)

    def __call__(self, x: Tensor) -> Tensor:
        return self.linear_part(x) / self.size(x) + self.bias

    def centre(self, x: Tensor) -> Tensor:
        return x - x.mean(dim=-1, keepdim=True) if self.centres else x

    def size(self, x: Tensor) -> Tensor:
        return (self.centre(x).square().mean(dim=-1, keepdim=True) + self.epsilon).sqrt()

    def linear_part(self, x: Tensor) -> Tensor:
        return self.gain * self.centre(x)

    def pull_back(self, x: Tensor, covector: Tensor) -> Tensor:
        """The gradient in x of covector · y."""
        size = self.size(x)
        unit, weighted = self.centre(x) / size, self.centre(self.gain * covector)
        return (weighted - unit * (unit * weighted).mean(dim=-1, keepdim=True)) / size
