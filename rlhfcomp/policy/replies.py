"""Replies in tokens, each with its trace: the activations that the model computed at each of its tokens."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from rlhfcomp.chat_format.templates import Tokens
from rlhfcomp.data.records import Prompt

Activations = Mapping[str, Tensor]
"""For each name, a tensor with one row for each token."""


@dataclass(frozen=True)
class MiddleStates:
    """What entered the middle block while a reply was written. A later pass over the reply can start from there."""

    key: int
    """Identifies the policy and the tokens, since a reply may be copied with other tokens or read by another model."""
    prompt: Tensor
    """A row for each token of the context but the last. Replies to one prompt share this tensor."""
    reply: Tensor


@dataclass(frozen=True)
class Reply:
    prompt: Prompt
    text: str
    context: Tokens
    """The prompt, in its chat template."""
    tokens: Tokens
    """Ends with one stop token, unless the length limit cut the reply."""
    trace: Activations = field(default_factory=dict, compare=False, repr=False)
    """On the CPU: the final `hidden` states and the taps that were asked for.

    Row t is from the position that predicts token t.
    """
    middle: MiddleStates | None = field(default=None, compare=False, repr=False)


def full_length(reply: Reply) -> int:
    return len(reply.context) + len(reply.tokens)


def trace_of(replies: Sequence[Reply], tap: str) -> Tensor:
    """One row for each token of each reply."""
    return torch.cat([reply.trace[tap] for reply in replies])


def tokens_of(replies: Sequence[Reply]) -> Tensor:
    return torch.tensor([token for reply in replies for token in reply.tokens])


def lengths_of(replies: Sequence[Reply]) -> Tensor:
    return torch.tensor([len(reply.tokens) for reply in replies])


def replies_with(tokens: int, like: Sequence[Reply], least: int, most: int) -> int:
    """How many replies make up `tokens`, at the mean length of those in `like`. It lies from `least` to `most`."""
    return min(max(round(tokens * len(like) / int(lengths_of(like).sum())), least), most)


def evenly_spaced(replies: Sequence[Reply], count: int) -> list[Reply]:
    """At most `count` of the replies. Neighbours answer one prompt, so these cover more prompts than the first do."""
    count = min(count, len(replies))
    return [replies[place * len(replies) // count] for place in range(count)]


def sum_by_reply(per_token: Tensor, lengths: Tensor) -> Tensor:
    """Sum over the first axis. Unlike `index_add`, this adds in a fixed order on every device."""
    return torch.segment_reduce(per_token, "sum", lengths=lengths.to(per_token.device))
