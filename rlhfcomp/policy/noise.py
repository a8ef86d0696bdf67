"""Sampling noise that belongs to a reply, whatever batch or process the reply is in."""

import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad


def derive_seed(*parts: object) -> int:
    """An independent seed for each distinct list of parts, the same on every machine."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:7])


def seeded(*parts: object) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(*parts))


def draw_tokens(probabilities: Tensor, generators: Sequence[torch.Generator]) -> Tensor:
    """Sample each row with that row's generator.

    The Gumbel-max trick makes two similar distributions pick the same token from the same noise. Used twice,
    for a block of the vocabulary and then a token in it, it needs 2√V random numbers in place of V.
    """
    rows, vocabulary = probabilities.shape
    side = math.isqrt(vocabulary - 1) + 1
    uniform = torch.stack([torch.rand(2, side, generator=generator) for generator in generators], dim=1)
    exponential = -uniform.clamp(min=1e-30).log().to(probabilities.device)
    blocks = pad(probabilities, (0, side * side - vocabulary)).view(rows, side, side)
    block = (blocks.sum(dim=2) / exponential[0]).argmax(dim=1)
    within = (blocks[torch.arange(rows), block] / exponential[1]).argmax(dim=1)
    return block * side + within
