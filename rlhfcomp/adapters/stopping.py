"""Two directions of the `learned` adapter that decide where a long reply ends.

Both bias the stop tokens' logits: the first by a constant, and the second by how far the reply has come. Together they
can hold back an early end and bring on a late one. Among the hundreds of tokens of a long reply, the one that ends it
would otherwise be lost in the gradient's noise.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from rlhfcomp.adapters.gates import ridge_regression
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Reply, lengths_of, tokens_of

_LONG_REPLY = 64
"""In tokens, on average. On development judges with replies of 40, a bias on the stop tokens added nothing."""
_POSITION_OFFSET = 16
"""A choice. It keeps a reply's first few tokens from dominating the logarithm of the position."""


def are_long(replies: Sequence[Reply]) -> bool:
    return lengths_of(replies).float().mean().item() >= _LONG_REPLY


def with_position_gate(gates: Tensor, inputs: Tensor, positions: Tensor) -> Tensor:
    """The second gate becomes a regression of the token's place in its reply, as strong as the first gate."""
    places = (positions + _POSITION_OFFSET).log().to(inputs)[:, None]
    gate = ridge_regression(inputs, places - places.mean())
    gate *= (inputs @ gates[0]).norm() / (inputs @ gate.T).norm()
    return torch.cat([gates[:1], gate, gates[1:-1]])


def stop_weights(policy: Policy, replies: Sequence[Reply]) -> Tensor:
    """(width,): its product with an embedding is high for a stop token, and about level for the replies' others."""
    stops = torch.tensor(policy.template.stop_ids)
    tokens = torch.cat([tokens_of(replies), stops]).unique()
    embeddings = policy.head.projection.weight[tokens].float().cpu()
    return ridge_regression(embeddings - embeddings.mean(dim=0), torch.isin(tokens, stops).float()[:, None])[0]
