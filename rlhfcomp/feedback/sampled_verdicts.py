"""Verdicts on replies that the adapter writes: several to each prompt, which are judged against each other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, combinations

from rlhfcomp import distributed
from rlhfcomp.errors import UserError
from rlhfcomp.feedback.base import FeedbackInputs, Round, RoundReplies, VerdictSource, require_calls, round_sizes
from rlhfcomp.feedback.budgeted_judge import Group, matches_in
from rlhfcomp.feedback.settings import ReplaySettings
from rlhfcomp.judges.protocol import Interactive, Judge, Ranker, Verdict
from rlhfcomp.policy.context_window import prompts_that_fit
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.policy.hooks import Taps
from rlhfcomp.policy.instructions import as_reply_to, with_instruction
from rlhfcomp.policy.replies import Reply
from rlhfcomp.progress import Advance, advancing, unwatched
from rlhfcomp.samplers.requests import PromptStream, Request

_FEWEST_ROUND_CALLS = 32
_REPLIES_TO_CALIBRATE = 64


@dataclass(frozen=True)
class _Order:
    """A request for a reply, and the number of the hint to write it under. Hints count from 1, and 0 is none."""

    request: Request
    hint: int = 0


class SampledVerdicts(VerdictSource):
    samples = True

    def __init__(self, inputs: FeedbackInputs, name: str = "prompt") -> None:
        assert inputs.judge
        self._judge, self._sampler, self._clock, self._name = inputs.judge, inputs.sampler, inputs.clock, name
        self._settings, self._size = inputs.settings, inputs.settings.replies_per_prompt
        self._prompts, self._hints, self._seed = inputs.prompts, inputs.hints, inputs.seed
        # Runs of format 1 drew their prompts under the name "replay", and must find the same ones when they resume.
        self._stream = PromptStream(inputs.prompts, inputs.seed, "replay" if name == "prompt" else name)
        self._price = calls_per_prompt(inputs.judge.inner, inputs.settings)
        self._ranks = isinstance(inputs.judge.inner, Ranker)
        self._sampled_early: RoundReplies | None = None
        # Several processes must meet in one order, so there nothing runs beside the judge.
        self.waits_for_a_person = isinstance(inputs.judge.inner, Interactive) and distributed.world_size() == 1

    def plan(self, calls: int, max_verdicts: int | None, earlier: Sequence[Round]) -> list[Round]:
        """The rounds of an extension are about as large as the run's first."""
        calls -= sum(past.all_calls for past in earlier)
        before, per_prompt = earlier[-1].comparisons if earlier else 0, len(self._pairs_in(0))
        prompts = calls // self._price
        if max_verdicts:
            prompts = min(prompts, (max_verdicts - before) // per_prompt)
        if earlier:
            rounds = round(prompts * self._price / earlier[0].judge_calls)
        else:
            require_calls(calls, self._price, "Judging the replies to one prompt", earlier)
            if not prompts:
                raise UserError(
                    f"One prompt takes {per_prompt} comparisons. Raise budget.comparisons to at least that."
                )
            rounds = self._settings.rounds
            if "rounds" not in self._settings.model_fields_set:
                rounds = min(rounds, prompts * self._price // _FEWEST_ROUND_CALLS)
        sizes = round_sizes(max(prompts, 0), rounds, self._size)
        return [
            Round(number, size * self._price, before + total * per_prompt, kl_share=1.0)
            for number, (size, total) in enumerate(zip(sizes, accumulate(sizes), strict=True), start=len(earlier) + 1)
        ]

    def replies_to_calibrate_on(self, first: Round) -> list[Reply]:
        plain = self.sample_early(first).written_under(0)
        every = max(1, len(plain) // _REPLIES_TO_CALIBRATE)  # So that many prompts are among them.
        return self.topped_up(plain[::every][:_REPLIES_TO_CALIBRATE], _REPLIES_TO_CALIBRATE)

    def replies_that_show_the_hints(self) -> list[Reply]:
        assert self._sampled_early
        policy, shown = self._sampler.policy, []
        for number, hint in enumerate(self._hints, start=1):
            replies = self._sampled_early.written_under(number)[: -(-_REPLIES_TO_CALIBRATE // len(self._hints))]
            told = [replace(r, context=policy.context_of(with_instruction(policy, r.prompt, hint))) for r in replies]
            for reply, traced in zip(replies, policy.teacher_force(told), strict=True):
                shown.append(replace(reply, trace={"hinted": traced.trace["hidden"]}))
        return shown

    def sample_early(self, first: Round, taps: Taps | None = None) -> RoundReplies:
        """The first round's replies, for calibration. `replies_to_judge` then hands them over."""
        self._sampled_early = self.replies_to_judge(first, 0, BASE, range(1, len(self._hints) + 1), taps)
        return self._sampled_early

    def replies_to_judge(
        self, this: Round, prompts_used: int, edit: Edit, hints: Sequence[int] = (), taps: Taps | None = None
    ) -> RoundReplies:
        if early := self._sampled_early:
            self._sampled_early = None
            return early
        count = this.judge_calls // self._price
        orders = list(self._orders(self._stream, range(prompts_used, prompts_used + count), edit.variants, hints))
        if not self.waits_for_a_person:  # One call makes for larger batches than two.
            orders += self._extra_orders(this, hints)
        replies = []
        if this.number == 1 and self._ranks:
            # One prompt goes ahead, so that a broken reward function shows within seconds.
            with self._clock("sampling"):
                replies = self._write(orders[: self._size], edit, taps)
            with self._clock("judging"):
                self._judge.rank(self.groups(replies, prompts_used))
        replies += self._sample(orders[len(replies) :], edit, taps, f"Round {this.number}: sampling")
        return self._joined(RoundReplies([], self._size, [], count, []), orders, replies)

    def with_extra_replies(
        self, drawn: RoundReplies, this: Round, edit: Edit, hints: Sequence[int], advance: Advance
    ) -> RoundReplies:
        if not self.waits_for_a_person or not (orders := self._extra_orders(this, hints)):
            return drawn
        return self._joined(drawn, orders, self._write(orders, edit, None, advance))

    def verdicts(self, this: Round, prompts_used: int, drawn: RoundReplies) -> list[tuple[int, int, Verdict]]:
        judged = drawn.prompts_judged * self._size
        groups, label = self.groups(drawn.replies[:judged], prompts_used), f"Round {this.number}: judging"
        pairs = [pair for start in range(0, judged, self._size) for pair in self._pairs_in(start)]
        with self._clock("judging"), advancing(label, len(groups) if self._ranks else len(pairs), "questions") as tick:
            if self._ranks:
                verdicts = self._judge.rank(groups, tick)
            else:
                matches = {key: match for item in groups.items() for key, match in matches_in(*item).items()}
                names = [f"{name}/{i}-{j}" for name in groups for i, j in self._pairs_in(0)]
                verdicts = self._judge.decide({name: matches[name] for name in names}, tick)
        return [(*pair, verdict) for pair, verdict in zip(pairs, verdicts, strict=True) if verdict is not None]

    def topped_up(self, replies: list[Reply], count: int, taps: Taps | None = None) -> list[Reply]:
        """From `count` to twice as many replies of the base model: these, and more if they are few."""
        requests = PromptStream(self._prompts, self._seed, "calibration").first(count - len(replies))
        return replies[: 2 * count] + self._sample([*map(_Order, requests)], BASE, taps, "Calibrating")

    def groups(self, replies: list[Reply], prompts_used: int) -> dict[str, Group]:
        """Each prompt with its replies, under its id in the verdict log."""
        return {
            f"{self._name}-{prompts_used + start // self._size}": (
                replies[start].prompt,
                [reply.text for reply in replies[start : start + self._size]],
            )
            for start in range(0, len(replies), self._size)
        }

    def _pairs_in(self, start: int) -> list[tuple[int, int]]:
        """Which of a prompt's replies get a verdict: all with all under a ranker, and neighbours otherwise."""
        indices = range(start, start + self._size)
        return list(combinations(indices, 2) if self._ranks else zip(indices[::2], indices[1::2], strict=False))

    def _orders(self, stream: PromptStream, positions: range, variants: int, hints: Sequence[int]) -> Iterator[_Order]:
        """Variants take turns at a prompt's replies. The prompts take turns at the hints, for every second reply."""
        policy = self._sampler.policy
        for position in positions:
            hint = hints[position % len(hints)] if hints else 0
            if hint and not prompts_that_fit(policy, [self._as_sent(_Order(stream.request(position), hint)).prompt]):
                hint = 0
            for reply in range(self._size):
                yield _Order(stream.request(position, reply, reply % variants), hint * (reply % 2))

    def _extra_orders(self, this: Round, hints: Sequence[int]) -> list[_Order]:
        stream = PromptStream(self._prompts, self._seed, "extra", this.number)
        return list(self._orders(stream, range(this.extra_replies // self._size), 1, hints))

    def _sample(self, orders: list[_Order], edit: Edit, taps: Taps | None, label: str) -> list[Reply]:
        if not orders:
            return []
        with self._clock("sampling"), advancing(label, len(orders), "replies") as advance:
            return self._write(orders, edit, taps, advance)

    def _write(self, orders: list[_Order], edit: Edit, taps: Taps | None, advance: Advance = unwatched) -> list[Reply]:
        """From here on a hinted reply answers the plain prompt, for the judge and for the gradient alike."""
        replies = self._sampler.sample([*map(self._as_sent, orders)], edit, taps, advance)
        policy, pairs = self._sampler.policy, zip(orders, replies, strict=True)
        return [as_reply_to(policy, order.request.prompt, reply) if order.hint else reply for order, reply in pairs]

    def _as_sent(self, order: _Order) -> Request:
        if not order.hint:
            return order.request
        prompt = with_instruction(self._sampler.policy, order.request.prompt, self._hints[order.hint - 1])
        return replace(order.request, prompt=prompt)

    @staticmethod
    def _joined(drawn: RoundReplies, orders: list[_Order], replies: list[Reply]) -> RoundReplies:
        return replace(
            drawn,
            replies=drawn.replies + replies,
            variants=drawn.variants + [order.request.variant for order in orders],
            hints=drawn.hints + [order.hint for order in orders],
        )


def calls_per_prompt(judge: Judge, settings: ReplaySettings) -> int:
    """A ranker scores every reply. Any other judge sees one pair for every two replies."""
    replies = settings.replies_per_prompt
    return replies * judge.calls_per_reply if isinstance(judge, Ranker) else replies // 2 * judge.calls_per_match
