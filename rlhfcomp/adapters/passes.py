"""Many forward passes over the same replies, each under another edit."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from rlhfcomp.adapters.anatomy import block_of
from rlhfcomp.policy.batch import forward_inputs
from rlhfcomp.policy.batching import pad_left
from rlhfcomp.policy.edits import Edit
from rlhfcomp.policy.hooks import replacing, skipping
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Reply, lengths_of


def hidden_states(policy: Policy, edits: Iterator[Edit], replies: Sequence[Reply]) -> Generator[Tensor, None, None]:
    """The final hidden states of the replies' tokens under each edit, all of which change the same layers."""
    model = policy.model
    ids, mask = pad_left([(*reply.context, *reply.tokens[:-1]) for reply in replies], model.device)
    in_reply = torch.arange(ids.shape[1], 0, -1) <= lengths_of(replies)[:, None]
    with ExitStack() as stack:
        for index, edit in enumerate(edits):
            if index == 0:
                stack.enter_context(_lower_blocks_once(model, edit))
            with edit.applied(model, [0]), skipping(model.get_output_embeddings()) as hidden:
                model(**forward_inputs(model, ids, mask), use_cache=False)
            yield hidden[0][in_reply.to(model.device)]


@contextmanager
def _lower_blocks_once(model: PreTrainedModel, edit: Edit) -> Iterator[None]:
    """The blocks below the first edited one run in the first pass. In later ones, they hand on its result."""
    places = [block_of(layer).rpartition(".") for layer in edit.layers]
    stacks = {stack for stack, _, _ in places}
    # Where later blocks borrow the keys and values of earlier ones, those must really run.
    shares_keys = getattr(model.config.get_text_config(), "num_kv_shared_layers", 0)
    if len(stacks) != 1 or "" in stacks or shares_keys:
        yield
        return
    lower = list(model.get_submodule(stacks.pop()))[: min(int(index) for _, _, index in places)]
    result: list[Any] = []

    def once(block: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if result:
            return result[0]
        output = forward(*args, **kwargs)
        if block is lower[-1]:
            result.append(output)
        return output

    with ExitStack() as stack:
        for block in lower:
            stack.enter_context(replacing(block, partial(once, block, block.forward)))
        yield
