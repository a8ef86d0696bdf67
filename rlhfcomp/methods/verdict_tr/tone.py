"""The directions in which describing words differ, such as "kind" from "rude", found by asking the model itself.

People's preferences often follow a reply's tone. An embedding has hundreds of directions, and tens of verdicts cannot
find the right one among them. These directions are few enough.
"""

import torch
from torch import Tensor

from rlhfcomp.data.records import Prompt
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Reply, lengths_of, trace_of

# The constants in this file are choices.
_OPENINGS = (
    "I read what they wrote to me, and I must say that its tone was very",
    "We asked a question at the desk. The answer that we got was really",
    "It is a short text about one day in the city, written in a style that is quite",
    "When she had finished telling the story, all of us felt",
)
"""A describing word comes next in each. None leans toward praise or blame."""
_WORDS, _DIRECTIONS = 500, 32
_LARGEST_SHARE_OF_VOCABULARY = 1 / 8
_DAMPING = 5.0
"""Added to the variances of common tokens, in units of their mean."""


def tone_directions(policy: Policy) -> Tensor:
    """(width, k): directions of the head's rows, each as long as it is likely to matter.

    They are the principal axes of the describing words, less those along which common tokens differ.
    """
    replies = []
    for text in _OPENINGS:
        first, *rest = policy.check_known(tuple(policy.template.tokenizer(text)["input_ids"][: policy.window]))
        replies.append(Reply(Prompt.from_text(text), "", context=(first,), tokens=(*rest, first)))
    hidden = trace_of(policy.teacher_force(replies), "hidden")
    predicted = torch.cat([*policy.head.probabilities(hidden)]).cpu()
    count = max(2, min(_WORDS, int(_LARGEST_SHARE_OF_VOCABULARY * predicted.shape[1])))
    describing = predicted[lengths_of(replies).cumsum(dim=0) - 1].mean(dim=0).topk(count).indices
    frequencies, common = predicted.mean(dim=0).topk(count)

    words = _centred_rows(policy, describing, torch.ones(count))
    _, sizes, axes = torch.linalg.svd(words, full_matrices=False)
    directions = axes[:_DIRECTIONS].T * (sizes[:_DIRECTIONS] / sizes[0]).square()
    _, sizes, axes = torch.linalg.svd(_centred_rows(policy, common, frequencies), full_matrices=False)
    damping = _DAMPING * sizes.square().sum() / len(directions)
    return directions - axes.T @ ((sizes.square() / (sizes.square() + damping))[:, None] * (axes @ directions))


def _centred_rows(policy: Policy, tokens: Tensor, weights: Tensor) -> Tensor:
    """The tokens' rows of the head. Their Gram matrix is the rows' weighted covariance."""
    rows, weights = policy.head.projection.weight[tokens].float().cpu(), weights / weights.sum()
    return (rows - weights @ rows) * weights.sqrt()[:, None]
