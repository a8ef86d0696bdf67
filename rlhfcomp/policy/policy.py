"""The language model that is tuned, with its chat template and its head. Samplers write its replies."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import count
from typing import TypeVar

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from rlhfcomp import distributed
from rlhfcomp.chat_format.settings import GenerationSettings
from rlhfcomp.chat_format.templates import Template, Tokens
from rlhfcomp.data.records import Prompt
from rlhfcomp.errors import UserError
from rlhfcomp.models.cpu_kernels import PackedWeights
from rlhfcomp.models.hooks import Taps
from rlhfcomp.models.linear_layers import behaving_plainly
from rlhfcomp.models.loading import tokenizer_of_lora
from rlhfcomp.policy.batch import Batch, layer_kinds
from rlhfcomp.policy.batch_limits import BatchLimits, TokenLimit
from rlhfcomp.policy.batching import map_in_batches, pad_left
from rlhfcomp.policy.edits import BASE, Edit, LowRank
from rlhfcomp.policy.head import Head
from rlhfcomp.policy.lora_files import read_lora
from rlhfcomp.policy.packed import MIDDLE, PackedModel, PromptReader, Span
from rlhfcomp.policy.replies import MiddleStates, Reply, full_length, lengths_of, replies_with, sum_by_reply, trace_of
from rlhfcomp.progress import Advance, say, unwatched

Output = TypeVar("Output")

_TOKENS_FOR_ROUNDING, _REPLIES_FOR_ROUNDING = 256, (2, 8)
"""Rounding is measured on about this many tokens, in at least and at most this many replies. These are choices."""
_policy_numbers = count()


class Policy:
    """π is the full softmax at the recipe's temperature. Of `generation_config`, only the stop tokens are used."""

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        settings: GenerationSettings,
        start: Mapping[str, LowRank] | None = None,
        has_own_tokenizer: bool = False,
    ) -> None:
        self.model, self.settings = model, settings
        self.start = start or {}
        """A LoRA that is already hooked into `model`, and counts as part of the base model."""
        self.has_own_tokenizer = has_own_tokenizer
        """Whether the tokenizer came with that LoRA or was changed in memory, and so must be exported too."""
        self.template = Template.for_model(
            tokenizer, settings, getattr(model, "generation_config", None), model.config.get_text_config()
        )
        head = Head.of(model, settings.temperature)
        self.kernels = PackedWeights(model, head.projection)
        self.head = replace(head, kernels=self.kernels)
        self.window: int | None = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        self.context_of = cache(lambda prompt: self.check_known(self.template.encode_prompt(prompt)))
        self.packed = PackedModel.of(model)
        self.limits = BatchLimits.of(model, settings)
        self._number = next(_policy_numbers)

    def check_known(self, tokens: Tokens) -> Tokens:
        """Returns the tokens. Some tokenizers have more than their model, which is harmless until one is used."""
        tokenizer, known = self.template.tokenizer, self.model.get_input_embeddings().weight.shape[0]
        if (last := max(tokens, default=0)) >= known:
            raise UserError(
                f"The tokenizer has more tokens than the model, {len(tokenizer):,} against {known:,}, and "
                f"{tokenizer.decode([last])!r} has no embedding. Call model.resize_token_embeddings(len(tokenizer)), "
                "or use the model's own tokenizer."
            )
        return tokens

    def limit_replies_to(self, tokens: int) -> None:
        self.settings = self.template.settings = self.settings.model_copy(update={"max_new_tokens": tokens})

    def tokens_left_after(self, prompt: Prompt) -> float:
        """How many reply tokens fit in the model's context window."""
        length = len(self.context_of(prompt))
        return (self.window or float("inf")) - length if length else 0

    def reply_of(self, prompt: Prompt, tokens: Tokens) -> Reply:
        context = self.context_of(prompt)
        return Reply(prompt, self.template.decode_reply(prompt, context, tokens), context, tokens)

    def states_key(self, reply: Reply) -> int:
        """The `key` that the reply's saved states must have to be valid here."""
        return hash((self._number, reply.context, reply.tokens))

    def with_end_of_prompt(self, reply: Reply, tokens: int) -> Reply:
        """The same sequence, in which up to this many of the prompt's last tokens count as a part of the reply.

        A pass over it never starts at the first position, where attention sinks form.
        """
        cut = max(2, len(reply.context) - tokens)
        longer = Reply(reply.prompt, reply.text, reply.context[:cut], (*reply.context[cut:], *reply.tokens))
        if not (saved := reply.middle) or saved.key != self.states_key(reply):
            return longer
        moved = torch.cat([saved.prompt[cut - 1 :], saved.reply])
        return replace(longer, middle=MiddleStates(self.states_key(longer), saved.prompt[: cut - 1], moved))

    def in_batches(
        self,
        work: Callable[[list[Reply], list[int]], Sequence[Output]],
        replies: Sequence[Reply],
        variants: Sequence[int] | None = None,
        limit: TokenLimit | None = None,
        prompt_tokens: int = 0,
    ) -> list[Output]:
        """Call `work` on batches of replies and their variants, formed to suit `feed_replies`. Keeps the order.

        The batches leave room for each reply to be fed `with_end_of_prompt` of `prompt_tokens`.
        """
        rows = list(zip(replies, variants or [0] * len(replies), strict=True))
        # Padded replies to one prompt count as equally long, so that they land in one batch and share its work.
        longest = {reply.context: full_length(reply) for reply in sorted(replies, key=full_length)}

        def size(reply: Reply) -> int:
            return len(reply.tokens) + min(prompt_tokens, len(reply.context))

        return map_in_batches(
            lambda batch: work([reply for reply, _ in batch], [variant for _, variant in batch]),
            rows,
            lambda row: size(row[0]) if self.packed else longest[row[0].context],
            limit or self.limits.reading,
            self.model.device,
            prefix=(lambda row: row[0].context) if self.packed else None,
        )

    @torch.no_grad()
    def teacher_force(
        self,
        replies: Sequence[Reply],
        edit: Edit = BASE,
        taps: Taps | None = None,
        advance: Advance = unwatched,
        variants: Sequence[int] | None = None,
    ) -> list[Reply]:
        """Run the model over given replies, and return them with their traces.

        Reply i runs under variant `variants[i]` of the edit. A trace holds `hidden` and the `taps`.
        """
        advance = distributed.advance_for_all(advance)

        def work(batch: list[Reply], chosen: list[int]) -> list[dict[str, Tensor]]:
            seen, real = self.feed_replies(batch, edit, chosen, taps)
            parts = {tap: value[real].cpu().split(lengths_of(batch).tolist()) for tap, value in seen.items()}
            advance(len(batch))
            return [{tap: parts[tap][row].clone() for tap in parts} for row in range(len(batch))]

        traces = self.in_batches(work, replies, variants)
        return [replace(reply, trace=trace) for reply, trace in zip(replies, traces, strict=True)]

    def feed_replies(
        self, replies: Sequence[Reply], edit: Edit, variants: Sequence[int], taps: Taps | None
    ) -> tuple[dict[str, Tensor], Tensor]:
        """One batch: (rows, positions, width) for each tap and for `hidden`, and a mask of the replies' positions.

        A packed model gives a single row, which holds the replies one after another. If gradients are on, they are
        recorded along the replies, and along the prompts only where they must be.
        """
        if self.packed:
            with self.kernels.applied():
                seen = self._feed_packed(self.packed, replies, edit, variants, taps)
            real = torch.ones(1, len(seen["hidden"]), dtype=torch.bool, device=self.model.device)
            return {name: value[None] for name, value in seen.items() if name != MIDDLE}, real
        # A recurrent layer overwrites its cached state, which a backward pass would need, so there nothing is cached.
        whole = torch.is_grad_enabled() and "linear_attention" in layer_kinds(self.model)
        prefixes = [reply.context[:1] if whole else reply.context for reply in replies]
        # Each position reads the token before the one that it predicts. The two reversals pad on the right.
        fed = [
            (*reply.context, *reply.tokens)[len(known) - 1 : -1] for reply, known in zip(replies, prefixes, strict=True)
        ]
        ids, mask = (part.flip(1) for part in pad_left([row[::-1] for row in fed], self.model.device))
        with torch.no_grad():
            batch = Batch(self.model, edit, prefixes, variants, ids.shape[1])
        left = mask.flip(1).cumsum(dim=1).flip(1)
        return batch.feed(ids, mask, taps), (left > 0) & (left <= lengths_of(replies).to(left)[:, None])

    def _feed_packed(
        self, packed: PackedModel, replies: Sequence[Reply], edit: Edit, variants: Sequence[int], taps: Taps | None
    ) -> dict[str, Tensor]:
        saved = [reply.middle for reply in replies if reply.middle and reply.middle.key == self.states_key(reply)]
        if len(saved) < len(replies) or not packed.spares_lower_blocks(edit, taps):
            saved = []
        contexts = [reply.context for reply in replies]
        middles = {context: states.prompt for context, states in zip(contexts, saved, strict=False)}
        prompts = PromptReader(packed, edit, contexts).read(list(zip(contexts, variants, strict=True)), middles)
        spans = [
            Span(
                (reply.context[-1], *reply.tokens[:-1]),
                variants[row],
                prompts[row],
                saved[row].reply if saved else None,
            )
            for row, reply in enumerate(replies)
        ]
        return packed.read(spans, edit, taps)

    def kl_from_base(self, replies: Sequence[Reply], advance: Advance = unwatched) -> Tensor:
        """(replies,): Σₜ KL(π(· | y<t) ‖ π_base(· | y<t)) over the whole vocabulary. The traces must be π's."""
        base = trace_of(self.teacher_force(replies, advance=advance), "hidden")
        return sum_by_reply(self.head.kl(trace_of(replies, "hidden"), base), lengths_of(replies))

    def rounding_kl(self, replies: Sequence[Reply], edit: Edit) -> Tensor:
        """(replies,): the part of a measured KL that rounding alone produces, for replies that `edit` wrote and traced.

        It is the KL of that model from itself, when some of the replies are read again in another batch.
        """
        if self.model.dtype.itemsize >= 4 and not getattr(self.model, "is_quantized", False):
            return torch.zeros(len(replies), dtype=torch.float64)
        some = replies[: replies_with(_TOKENS_FOR_ROUNDING, replies, *_REPLIES_FOR_ROUNDING)]
        per_token = self.head.kl(trace_of(some, "hidden"), trace_of(self.teacher_force(some, edit), "hidden"))
        return per_token.mean() * lengths_of(replies)


@contextmanager
def open_policy(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, settings: GenerationSettings, start: str | None = None
) -> Iterator[Policy]:
    """Freeze the weights, switch dropout off, and hook in the LoRA in the folder `start`. All is undone on leaving."""
    was_training = {module: module.training for module in model.modules()}
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    try:
        with behaving_plainly(model):
            model.eval().requires_grad_(False)
            lora = read_lora(start, model) if start else {}
            own = tokenizer_of_lora(start, tokenizer) if start and not settings.legacy else tokenizer
            if other_template := own.chat_template != tokenizer.chat_template:
                say(f"Using the chat template that was saved with {start}.")
            with Edit(lora).applied(model, [0]):
                yield Policy(model, own if other_template else tokenizer, settings, lora, other_template)
    finally:
        for module, training in was_training.items():
            module.training = training
        for parameter in trainable:
            parameter.requires_grad_()
