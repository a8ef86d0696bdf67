"""Hints: the first round's verdicts say which to keep, and those make a teacher for the adapter.

A model obeys a hint only some of the time, so the teacher is helped in two ways. Where replies are right or wrong,
a chat model sees the right ones as earlier turns. And the hint's effect is amplified, as in classifier-free guidance:

    teacher's logits = hinted + guidance · (hinted - plain)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch

from rlhfcomp.data.records import Message, Prompt
from rlhfcomp.judges.protocol import Verdict
from rlhfcomp.methods.verdict_tr.belief import advantages_of
from rlhfcomp.methods.verdict_tr.trust_region import StepTest
from rlhfcomp.methods.verdict_tr.verdicts import GROUPS_TO_JUDGE_A_HINT, RoundReplies, Verdicts
from rlhfcomp.policy.context_window import prompts_that_fit
from rlhfcomp.policy.instructions import with_instruction
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Reply, full_length
from rlhfcomp.progress import say

# The constants in this file are choices, made on hints for SmolLM2, GPT-2 and Qwen.
_GUIDANCE = 0.3
"""At 1, replies began to loop."""
_MOST_EXAMPLES, _MOST_EXAMPLE_TOKENS = 4, 512
_TIES = 0.3
"""A right-or-wrong judge ties a third of a group of four's pairs, or more. Under any other judge a winner may only be
the least bad reply, and such examples weakened the hint."""


@dataclass(frozen=True)
class Teacher:
    policy: Policy
    instruction: str
    guidance: float = 0.0
    examples: tuple[Message, ...] = ()

    @classmethod
    def from_trial(
        cls, policy: Policy, hints: Sequence[str], kept: Sequence[str], drawn: RoundReplies, verdicts: Verdicts
    ) -> Self:
        """The kept hints form one instruction. It gets no help if their replies lost more often than they won."""
        _, advantages = advantages_of(verdicts, len(drawn.replies))
        hinted = [place for place, number in enumerate(drawn.hints) if number and hints[number - 1] in kept]
        if advantages[hinted].sum() < 0:
            return cls(policy, "\n".join(kept))
        winners = [drawn.replies[i] for i in sorted(hinted, key=lambda i: -advantages[i]) if advantages[i] > 0]
        is_right_or_wrong = sum(verdict == Verdict.TIE for *_, verdict in verdicts) >= _TIES * len(verdicts)
        examples = _as_turns(policy, winners) if is_right_or_wrong and policy.template.is_chat else ()
        return cls(policy, "\n".join(kept), _GUIDANCE, examples)

    def prompt_for(self, prompt: Prompt) -> Prompt:
        """The examples are left out where the model's window has no room for them."""
        system, *turns = (told := with_instruction(self.policy, prompt, self.instruction)).messages
        with_examples = replace(told, messages=(system, *self.examples, *turns))
        return with_examples if prompts_that_fit(self.policy, [with_examples]) else told

    def reading(self, replies: Sequence[Reply]) -> list[Reply]:
        """The same replies, with the traces that they have under the instruction."""
        told = [replace(reply, context=self.policy.context_of(self.prompt_for(reply.prompt))) for reply in replies]
        traced = self.policy.teacher_force(told)
        return [replace(reply, trace=read.trace) for reply, read in zip(replies, traced, strict=True)]

    def guiding(self, replies: Sequence[Reply]) -> list[Reply]:
        """Replies that were traced under the instruction get the final states of the `teacher` and the `plain` model.

        Logits are linear in those states, so guidance can be applied to the states.
        """
        guided = []
        for reply, read in zip(replies, self.policy.teacher_force(replies), strict=True):
            hinted, plain = reply.trace["hidden"].float(), read.trace["hidden"].float()
            guided.append(replace(reply, trace={"teacher": hinted + self.guidance * (hinted - plain), "plain": plain}))
        return guided


def try_hints(hints: Sequence[str], drawn: RoundReplies, verdicts: Verdicts) -> tuple[dict[str, float], list[str]]:
    """Each hint's win rate against the plain replies, and the hints to keep.

    A hint is dropped only if it lost, or if it gained nothing while another hint did.
    """
    groups, advantages = advantages_of(verdicts, len(drawn.replies))
    under = torch.tensor(drawn.hints)
    tests = {hint: StepTest.head_to_head(under == n, groups, advantages) for n, hint in enumerate(hints, start=1)}
    judged = {hint: test for hint, test in tests.items() if test and test.groups >= GROUPS_TO_JUDGE_A_HINT}
    one_helps = any(test.outcome == "confirmed" for test in judged.values())
    dropped = {hint for hint, test in judged.items() if test.gain < -test.error or (one_helps and test.gain <= 0)}
    for hint, test in tests.items():
        result = f"won {test.win_rate:.2f} on {test.groups} prompts" if test else "got too few verdicts to judge"
        say(f"The hint '{hint}' {result}, and is {'dropped' if hint in dropped else 'kept'}.")
    win_rates = {hint: test.win_rate for hint, test in tests.items() if test}
    return win_rates, [hint for hint in hints if hint not in dropped]


def _as_turns(policy: Policy, winners: Sequence[Reply]) -> tuple[Message, ...]:
    """The first few winners with their prompts, one for each prompt. A reply that was cut off is no example."""
    examples: dict[Prompt, Reply] = {}
    tokens = 0
    for reply in winners:
        is_usable = policy.template.has_ended(reply.tokens) and not reply.prompt.tools and reply.prompt not in examples
        if is_usable and len(examples) < _MOST_EXAMPLES and tokens + full_length(reply) <= _MOST_EXAMPLE_TOKENS:
            examples[reply.prompt], tokens = reply, tokens + full_length(reply)
    turns = (turn for prompt, reply in examples.items() for turn in prompt.with_reply(reply.text).messages)
    return tuple(turn for turn in turns if turn.role != "system")
