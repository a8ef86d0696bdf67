"""Which layers the adapter changes, and the backward pass that gives each reply's gradient at those layers."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import TypeVar

import torch
from torch import Tensor

from rlhfcomp import distributed
from rlhfcomp.data.records import Prompt
from rlhfcomp.errors import UserError, first_line
from rlhfcomp.memory import is_out_of_memory
from rlhfcomp.methods.adapter_settings import LearnedSettings
from rlhfcomp.methods.readout import LastBlockReadout
from rlhfcomp.methods.settings import MethodSettings
from rlhfcomp.methods.verdict_tr.backward_check import require_correct_backward
from rlhfcomp.models.hooks import Tap, rewriting
from rlhfcomp.models.layout import ModelLayout, block_of
from rlhfcomp.models.linear_layers import shape_of
from rlhfcomp.policy.batch_limits import TokenLimit
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Activations, Reply, lengths_of, tokens_of, trace_of
from rlhfcomp.progress import Advance, say, unwatched

Output = TypeVar("Output")

# The constants in this file are choices.
_BLOCKS = 5
_PROMPT_TOKENS, _CALLS_FOR_PROMPT_TOKENS = 16, 256
"""Each token of the prompt costs as much as one of the reply. docs/benchmarks.md says how these were chosen."""
_BACKWARD_MEMORY = 6
"""A backward pass needs about this many times the memory for each token, so its batches are that much smaller."""
_CPU_ACTIVATION_BYTES = 2**16
"""On a CPU, a backward pass may keep this many bytes for each of `batch_tokens`. By default that is 512 MB."""


def prompt_tokens_for(settings: MethodSettings) -> int:
    """How many of the prompt's last tokens the gradient covers.

    With few wins to learn from, as on a small budget or after a hint, the adapter would learn which prompts had them.
    """
    has_many_wins = settings.budget.judge_calls >= _CALLS_FOR_PROMPT_TOKENS and not settings.hints
    return _PROMPT_TOKENS if has_many_wins and not settings.reads_pairs else 0


class Differentiator:
    """It falls back to the last block and forward passes if the model allows no backward pass."""

    def __init__(self, settings: LearnedSettings, policy: Policy, prompt_tokens: int = 0) -> None:
        self.policy, self.layout, self.prompt_tokens = policy, ModelLayout.of(policy.model), prompt_tokens
        projections, middle = self.layout.residual_projections, (len(self.layout.blocks) - 1) // 2
        spread = torch.linspace(middle, len(projections) - 1, _BLOCKS).round().long().tolist()
        blocks = self.layout.block_indices(settings.layers or spread)
        self._first_block = blocks[0]
        self.layers = [layer for block in blocks for layer in (*self.layout.attention[block], projections[block])]
        self.readout = LastBlockReadout.of(policy, self.layout)
        self._state_tap = Tap(block_of(projections[middle]), "output")
        self._forward_only = False
        if obstacle := self._backward_obstacle() if settings.backward else "adapter.backward is false":
            self._use_last_block_alone(obstacle, settings)
        self._limit = TokenLimit(max(1, policy.limits.reading.tokens // self._memory_factor()))

    @property
    def changes_cache(self) -> bool:
        return not self._forward_only

    def differentiate(
        self,
        replies: Sequence[Reply],
        edit: Edit,
        summarize: Callable[[Reply, Activations], Output],
        variants: Sequence[int] | None = None,
        advance: Advance = unwatched,
    ) -> list[Output]:
        """The result of `summarize` for each reply's trace. The traces themselves are too large to keep.

        A trace has a row for each token, under these names: `LAYER input`, `LAYER grad` (∂ log π / ∂ the layer's
        output), and `state` (the middle block's output). The first two start with rows for the end of the prompt.
        """
        policy, advance = self.policy, distributed.advance_for_all(advance)

        def work(batch: list[Reply], chosen: list[int]) -> list[Output]:
            traces = self._trace_batch(batch, edit, chosen)
            advance(len(batch))
            return [summarize(reply, trace) for reply, trace in zip(batch, traces, strict=True)]

        with torch.no_grad():
            return policy.in_batches(work, replies, variants, self._limit, self.prompt_tokens)

    def positions(self, reply: Reply) -> Tensor:
        """For each row of a layer's trace, its position in the reply. Those of the prompt are negative."""
        rows = len(self.policy.with_end_of_prompt(reply, self.prompt_tokens).tokens)
        return torch.arange(len(reply.tokens) - rows, len(reply.tokens))

    def _hidden_grad(self, hidden: Tensor, replies: Sequence[Reply]) -> tuple[Tensor, dict[str, Tensor]]:
        """∂ log π / ∂ hidden, and further entries for the trace.

        If the replies carry a `teacher`'s final states, -KL(teacher ‖ π) replaces log π, and the trace gets that `kl`.
        """
        if "teacher" not in replies[0].trace:
            return self.policy.head.logprob_grad(hidden, tokens_of(replies)), {}
        kl, grad = self.policy.head.kl_with_grad(trace_of(replies, "teacher"), hidden)
        return -grad, {"kl": kl}

    def _trace_batch(self, replies: list[Reply], edit: Edit, variants: list[int]) -> list[Activations]:
        policy = self.policy
        inputs = {f"{layer} input": Tap(layer, "input") for layer in self.layers}
        taps = inputs | {"state": self._state_tap}
        if self._forward_only and self.readout:
            seen, real = policy.feed_replies(replies, edit, variants, {**taps, **self.readout.taps})
            seen = {name: value[real] for name, value in seen.items()}
            cotangent, added = self._hidden_grad(seen["hidden"], replies)
            grad = self.readout.vjp(seen, cotangent)
            return _split({name: seen[name] for name in taps} | {f"{self.readout.layer} grad": grad} | added, replies)

        outputs: dict[str, Tensor] = {}

        def watch(layer: str, _: Tensor, output: Tensor) -> Tensor:
            # The graph starts at the lowest of these outputs, so the blocks below it keep no activations.
            outputs[layer] = output.requires_grad_() if torch.is_grad_enabled() else output
            return output

        longer = [policy.with_end_of_prompt(reply, self.prompt_tokens) for reply in replies]
        in_reply = torch.cat([*map(self.positions, replies)]) >= 0
        with ExitStack() as hooks, torch.enable_grad():
            for layer in self.layers:
                hooks.enter_context(rewriting(policy.model.get_submodule(layer), partial(watch, layer)))
            seen, real = policy.feed_replies(longer, edit, variants, taps)
            hidden = seen["hidden"][real][in_reply]
        cotangent, added = self._hidden_grad(hidden, replies)
        grads = torch.autograd.grad(hidden, [outputs[layer] for layer in self.layers], cotangent.to(hidden))
        at_layers = {name: seen[name][real] for name in inputs} | {
            f"{layer} grad": grad.reshape(*real.shape, -1).to(real.device)[real]
            for layer, grad in zip(self.layers, grads, strict=True)
        }
        others = _split({"state": seen["state"][real][in_reply]} | added, replies)
        return [{**first, **second} for first, second in zip(_split(at_layers, longer), others, strict=True)]

    def _memory_factor(self) -> int:
        """A CPU that runs out of memory raises no error, so a wide model gets smaller batches there in advance."""
        model = self.policy.model
        if self._forward_only:
            return 1
        if model.device.type != "cpu":
            return _BACKWARD_MEMORY
        values = sum(
            shape_of(model.get_submodule(name))[0]
            for block in self.layout.blocks[self._first_block :]
            for name in block
        )
        # Activation functions and norms keep about half as much again as the linear layers put out.
        return max(_BACKWARD_MEMORY, round(1.5 * values * model.dtype.itemsize / _CPU_ACTIVATION_BYTES))

    def _backward_obstacle(self) -> str | None:
        """Why no backward pass gets through this model, or None if one does. A wrong one is an error."""
        probe = Reply(Prompt.from_text("probe"), "", context=(0, 1, 2), tokens=(3, 4, 5))

        def check(inputs: Tensor, output: Tensor) -> Tensor:
            # Without this check, a wrong gradient would arrive along the residual stream alone.
            if inputs.requires_grad and torch.is_grad_enabled() and not output.requires_grad:
                raise RuntimeError("its quantized layers pass no gradient")
            return output

        try:
            with ExitStack() as hooks, torch.no_grad():
                for layer in chain(*self.layout.blocks):
                    hooks.enter_context(rewriting(self.policy.model.get_submodule(layer), check))
                self._trace_batch([probe], BASE, [0])
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            return f"a backward pass through this model fails ({first_line(error).rstrip('.')})"
        require_correct_backward(self.policy, self.layout.residual_projections[max(0, self._first_block - 1)])
        return None

    def _use_last_block_alone(self, reason: str, settings: LearnedSettings) -> None:
        if not self.readout:
            raise UserError(
                f"The adapter must do with forward passes, since {reason}. That needs a model whose last MLP is "
                "followed by norms alone, and this one's is not. Set adapter.kind to steer, which suits any model."
            )
        if settings.layers and block_of(self.layers[0]) != block_of(self.readout.layer):
            raise UserError(f"Only the last block can be tuned, since {reason}. Leave adapter.layers out.")
        if settings.backward:
            say(f"Tuning the last block alone, with forward passes only, since {reason}.")
        # No attention follows that layer, so what it does to the prompt cannot reach the reply.
        self.layers, self._forward_only, self.prompt_tokens = [self.readout.layer], True, 0


def _split(joined: Activations, replies: Sequence[Reply]) -> list[Activations]:
    """Each reply's own rows."""
    parts = {name: value.split(lengths_of(replies).tolist()) for name, value in joined.items()}
    return [{name: parts[name][row] for name in parts} for row in range(len(replies))]
