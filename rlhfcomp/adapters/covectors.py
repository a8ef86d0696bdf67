"""How a token's log-probability changes with the final hidden state, in closed form.

For token y, the gradient is slope(y) · W[y], less its mean under the next-token distribution.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from rlhfcomp.policy.head import Head

FISHER_DRAWS = 4


def covectors(head: Head, trace: Mapping[str, Tensor]) -> Tensor:
    """(1 + FISHER_DRAWS, tokens, width): first for the tokens taken, then for draws from the distributions.

    The mean outer product over the draws estimates the Fisher matrix.
    """
    tokens, weights, slopes = trace["tokens"], trace["weights"], head.slope(trace["projected"])
    # Evenly spaced quantiles, from an offset that moves on at every token.
    offsets = (torch.arange(1, len(tokens) + 1, device=tokens.device)[:, None] * 2**0.5).frac()
    quantiles = (torch.arange(FISHER_DRAWS, device=tokens.device) + offsets) / FISHER_DRAWS
    drawn = torch.searchsorted(weights.cumsum(dim=1), quantiles).clamp(1, tokens.shape[1] - 1)
    columns = torch.cat([torch.zeros_like(drawn[:, :1]), drawn], dim=1)

    used, places = tokens.unique(return_inverse=True)
    rows = head.projection.weight[used].detach().float()
    mean = embedding_bag(places, rows, per_sample_weights=weights * slopes, mode="sum")
    return rows[places.gather(1, columns).T] * slopes.gather(1, columns).T[..., None] - mean
