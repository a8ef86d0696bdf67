"""Where a round's replies and verdicts come from: the adapter's own samples and a judge, or a file of pairs."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, combinations
from typing import ClassVar

from rlhfcomp import distributed
from rlhfcomp.errors import UserError
from rlhfcomp.judges.protocol import Interactive, Ranker, Verdict
from rlhfcomp.methods.interface import Inputs, Round, calls_planned, require_calls, share_evenly
from rlhfcomp.models.hooks import Taps
from rlhfcomp.policy.context_window import encode_pairs, prompts_that_fit
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.policy.instructions import as_reply_to, with_instruction
from rlhfcomp.policy.replies import Reply, evenly_spaced
from rlhfcomp.progress import Advance, advancing, say, unwatched
from rlhfcomp.runs.budgeted_judge import Group, match_id, matches_in
from rlhfcomp.samplers.requests import PromptStream, Request

Verdicts = list[tuple[int, int, Verdict]]
"""Each is the indices of two replies, and the verdict on them."""

# The constants in this file are choices.
MAX_ROUND_REPLIES = 512
"""The most judged replies in a round. It bounds the round's memory."""
CALIBRATION_REPLIES, _LEAST_CALIBRATION_REPLIES = 64, 16
"""Calibration takes the first round's replies, up to the first number. It samples more only to reach the second."""
GROUPS_TO_JUDGE_A_HINT = 8
"""The first round has this many prompts for each hint, if half of the budget pays for them."""
_MIN_ROUND_CALLS, _MAX_ROUNDS = 32, 8
"""A smaller round could not test the step before it, and its batches would sample slowly."""
_REPLIES_WORTH_A_TRIAL = 64
"""In a larger first round, one prompt is judged ahead of the rest, so that a broken reward function fails early."""
_MIN_ROUND_PAIRS = 32


@dataclass(frozen=True)
class RoundReplies:
    """A round's replies, prompt by prompt. The judged prompts come first, and the extra replies after them."""

    replies: list[Reply]
    replies_per_prompt: int
    variants: list[int]
    """For each reply, the variant of the edit that wrote it."""
    hints: list[int]
    """For each reply, the hint that it was written under. Hints count from 1, and 0 is none."""
    positions: Sequence[int]
    """For each judged prompt, its position in the stream of prompts."""

    @property
    def judged(self) -> list[Reply]:
        return self.replies[: len(self.positions) * self.replies_per_prompt]


class VerdictSource(ABC):
    samples: ClassVar[bool]
    """Whether the adapter writes the replies."""
    waits_for_a_person = False
    """If true, the model samples extra replies and takes gradients while the person reads."""

    @abstractmethod
    def plan(self, earlier: Sequence[Round]) -> list[Round]:
        """The rounds that follow the `earlier` ones, for the budget that is left."""

    @abstractmethod
    def replies_to_calibrate_on(self, first: Round) -> list[Reply]:
        """Replies that no adapter has changed."""

    @abstractmethod
    def replies_to_judge(self, this: Round, prompts_used: int, edit: Edit, again: Sequence[int] = ()) -> RoundReplies:
        """The prompts at the positions `again` replace the first new ones."""

    @abstractmethod
    def verdicts(self, this: Round, prompts_used: int, drawn: RoundReplies) -> Verdicts:
        """Replies form groups, and every two replies in a group have a verdict."""

    def sample_early(self, first: Round) -> RoundReplies | None:
        """The first round's replies, before calibration. None if this source samples none."""
        return None

    def calls_paid_for(self, prompts_used: int, drawn: RoundReplies) -> int:
        """What the round's verdicts cost. Equal replies cost nothing."""
        return 0

    def with_extra_replies(self, drawn: RoundReplies, this: Round, edit: Edit, advance: Advance) -> RoundReplies:
        """Add the extra replies, if `replies_to_judge` left them out so that a person need not wait."""
        return drawn


def verdict_source(inputs: Inputs, name: str = "prompt") -> VerdictSource:
    """`name` keeps two sources in one run apart, in their sampling noise and in the verdict log."""
    return WrittenPairs(inputs) if inputs.settings.reads_pairs else SampledVerdicts(inputs, name)


class WrittenPairs(VerdictSource):
    """A file of chosen and rejected replies. A round's `comparisons` counts the pairs that are used by its end."""

    samples = False

    def __init__(self, inputs: Inputs) -> None:
        self._settings = inputs.settings
        self._pairs = encode_pairs(inputs.policy, inputs.pairs, inputs.settings.replay.max_reply_tokens, "tuning")

    def plan(self, earlier: Sequence[Round]) -> list[Round]:
        before, count = earlier[-1].comparisons if earlier else 0, len(self._pairs[: self._settings.budget.comparisons])
        if count < len(self._pairs):
            say(f"Tuning on {count:,} of {len(self._pairs):,} pairs. To use them all, raise budget.comparisons.")
        new = max(0, count - before)
        totals = accumulate(_round_sizes(new, min(self._settings.replay.rounds, new // _MIN_ROUND_PAIRS), 2))
        return [Round(number, 0, before + total) for number, total in enumerate(totals, start=len(earlier) + 1)]

    def replies_to_calibrate_on(self, first: Round) -> list[Reply]:
        return [reply for pair in self._pairs[:CALIBRATION_REPLIES] for reply in pair]

    def replies_to_judge(self, this: Round, prompts_used: int, edit: Edit, again: Sequence[int] = ()) -> RoundReplies:
        replies = [reply for pair in self._pairs[prompts_used : this.comparisons] for reply in pair]
        zeros = [0] * len(replies)
        return RoundReplies(replies, 2, zeros, zeros, range(prompts_used, prompts_used + len(replies) // 2))

    def verdicts(self, this: Round, prompts_used: int, drawn: RoundReplies) -> Verdicts:
        return [(chosen, chosen + 1, Verdict.FIRST) for chosen in range(0, len(drawn.replies), 2)]


@dataclass(frozen=True)
class _HintedRequest:
    request: Request
    hint: int = 0
    """As in `RoundReplies.hints`."""


class SampledVerdicts(VerdictSource):
    """The adapter writes several replies to each prompt, and the judge compares them with each other."""

    samples = True

    def __init__(self, inputs: Inputs, name: str = "prompt") -> None:
        assert inputs.judge
        self._inputs, self._judge, self._clock, self._name = inputs, inputs.judge, inputs.clock, name
        self._size, inner = inputs.settings.replay.replies_per_prompt, inputs.judge.inner
        # Runs of format 1 drew their prompts under the name "replay", and must find the same ones when they resume.
        self._stream = PromptStream(inputs.prompts, inputs.seed, "replay" if name == "prompt" else name)
        self._ranks = isinstance(inner, Ranker)
        self.calls_per_prompt = (
            self._size * inner.calls_per_reply if isinstance(inner, Ranker) else self._size // 2 * inner.calls_per_match
        )
        self._sampled_early: RoundReplies | None = None
        # Several processes must make their collective calls in one order, so they cannot work in the background.
        self.waits_for_a_person = isinstance(inner, Interactive) and distributed.world_size() == 1

    def plan(self, earlier: Sequence[Round]) -> list[Round]:
        """The rounds of an extension are about as large as the run's first."""
        settings, price, per_prompt = self._inputs.settings, self.calls_per_prompt, len(self._pairs_in(0))
        calls, before = settings.budget.judge_calls - calls_planned(earlier), earlier[-1].comparisons if earlier else 0
        prompts = calls // price
        if max_verdicts := settings.budget.comparisons:
            prompts = min(prompts, (max_verdicts - before) // per_prompt)
        if earlier:
            rounds = round(prompts * price / earlier[0].judge_calls)
        else:
            require_calls(calls, price, "Judging the replies to one prompt", earlier)
            if not prompts:
                raise UserError(f"One prompt takes {per_prompt} comparisons. Raise budget.comparisons to that.")
            rounds = settings.replay.rounds
            if "rounds" not in settings.replay.model_fields_set:
                rounds = min(_MAX_ROUNDS, max(2, prompts * price // _MIN_ROUND_CALLS))
        sizes = _round_sizes(max(prompts, 0), rounds, self._size)
        if not earlier and (trial := min(GROUPS_TO_JUDGE_A_HINT * len(settings.hints), prompts // 2)) > sizes[0]:
            sizes = [trial, *_round_sizes(prompts - trial, len(sizes) - 1, self._size)]
        return [
            Round(number, size * price, before + total * per_prompt)
            for number, (size, total) in enumerate(zip(sizes, accumulate(sizes), strict=True), start=len(earlier) + 1)
        ]

    def replies_to_calibrate_on(self, first: Round) -> list[Reply]:
        drawn = self._sampled_early or self.sample_early(first)
        plain = [reply for reply, hint in zip(drawn.replies, drawn.hints, strict=True) if not hint]
        return self.topped_up(evenly_spaced(plain, CALIBRATION_REPLIES), _LEAST_CALIBRATION_REPLIES)

    def sample_early(self, first: Round, taps: Taps | None = None) -> RoundReplies:
        """`replies_to_judge` then returns the same replies, without sampling again."""
        self._sampled_early = self.replies_to_judge(first, 0, BASE, taps=taps)
        return self._sampled_early

    def replies_to_judge(
        self, this: Round, prompts_used: int, edit: Edit, again: Sequence[int] = (), taps: Taps | None = None
    ) -> RoundReplies:
        if early := self._sampled_early:
            self._sampled_early = None
            return early
        count = this.judge_calls // self.calls_per_prompt
        turns = range(prompts_used, prompts_used + count)
        positions = [*again, *turns[len(again) :]][:count]
        requests = list(self._requests(this, self._stream, zip(turns, positions, strict=True), edit.variants))
        if not self.waits_for_a_person:  # One call to the sampler makes larger batches than two.
            requests += self._extra_requests(this)
        replies = []
        if this.number == 1 and self._ranks and len(requests) > _REPLIES_WORTH_A_TRIAL:
            with self._clock("sampling"):
                replies = self._as_logged(self._sample(requests[: self._size], edit, taps), prompts_used, edit, taps)
            with self._clock("judging"):
                self._judge.rank(self.groups(replies, prompts_used))
        replies += self._sample_with_progress(requests[len(replies) :], edit, taps, f"Round {this.number}: sampling")
        replies[: count * self._size] = self._as_logged(replies[: count * self._size], prompts_used, edit, taps)
        return _extended(RoundReplies([], self._size, [], [], positions), requests, replies)

    def with_extra_replies(self, drawn: RoundReplies, this: Round, edit: Edit, advance: Advance) -> RoundReplies:
        if not self.waits_for_a_person or not (requests := self._extra_requests(this)):
            return drawn
        return _extended(drawn, requests, self._sample(requests, edit, None, advance))

    def verdicts(self, this: Round, prompts_used: int, drawn: RoundReplies) -> Verdicts:
        groups, label = self.groups(drawn.judged, prompts_used), f"Round {this.number}: judging"
        pairs = [pair for start in range(0, len(drawn.judged), self._size) for pair in self._pairs_in(start)]
        with self._clock("judging"), advancing(label, len(groups) if self._ranks else len(pairs), "questions") as tick:
            if self._ranks:
                verdicts = self._judge.rank(groups, tick)
            else:
                matches = {key: match for item in groups.items() for key, match in matches_in(*item).items()}
                names = [match_id(name, i, j) for name in groups for i, j in self._pairs_in(0)]
                verdicts = self._judge.decide({name: matches[name] for name in names}, tick)
        return [(*pair, verdict) for pair, verdict in zip(pairs, verdicts, strict=True) if verdict is not None]

    def calls_paid_for(self, prompts_used: int, drawn: RoundReplies) -> int:
        groups = self.groups(drawn.judged, prompts_used)
        entries = (self._judge.log.entries.get(match_id(name, i, j)) for name in groups for i, j in self._pairs_in(0))
        return sum(entry.calls for entry in entries if entry)

    def topped_up(self, replies: list[Reply], count: int, taps: Taps | None = None) -> list[Reply]:
        """These replies, with new ones by the base model if there are fewer than `count`."""
        requests = PromptStream(self._inputs.prompts, self._inputs.seed, "calibration").first(count - len(replies))
        new = self._sample_with_progress([*map(_HintedRequest, requests)], BASE, taps, "Calibrating")
        return replies + new

    def groups(self, replies: list[Reply], prompts_used: int) -> dict[str, Group]:
        """Each prompt with its replies, under its id in the verdict log."""
        return {
            f"{self._name}-{prompts_used + start // self._size}": (
                replies[start].prompt,
                [reply.text for reply in replies[start : start + self._size]],
            )
            for start in range(0, len(replies), self._size)
        }

    def _as_logged(self, replies: list[Reply], prompts_used: int, edit: Edit, taps: Taps | None) -> list[Reply]:
        """Swap in the logged replies where a resumed round has sampled others, so that no verdict is paid twice.

        Another machine or release can sample other replies. The log has no traces, so those are recorded anew.
        """
        policy, found = self._inputs.policy, list(replies)
        for group, name in enumerate(self.groups(replies, prompts_used)):
            for pair in self._pairs_in(0):
                places = [group * self._size + index for index in pair]
                texts = self._judge.log.replies_in(match_id(name, *pair), replies[places[0]].prompt)
                for place, text in zip(places, texts, strict=False):
                    if (reply := found[place]).text != text:
                        tokens = policy.template.encode_reply(reply.prompt, text)[: policy.settings.reply_tokens]
                        found[place] = replace(reply, text=text, tokens=tokens)
        swapped = [place for place, reply in enumerate(found) if reply is not replies[place]]
        if swapped and taps is not None:
            traced = policy.teacher_force([found[place] for place in swapped], edit, taps)
            for place, reply in zip(swapped, traced, strict=True):
                found[place] = reply
        return found

    def _pairs_in(self, start: int) -> list[tuple[int, int]]:
        """The pairs of a prompt's replies that get a verdict: all pairs under a ranker, and neighbours otherwise."""
        indices = range(start, start + self._size)
        return list(combinations(indices, 2) if self._ranks else zip(indices[::2], indices[1::2], strict=False))

    def _requests(
        self, this: Round, stream: PromptStream, turns: Iterable[tuple[int, int]], variants: int
    ) -> Iterator[_HintedRequest]:
        """Each turn is a number that sets the sampling noise, and the position of its prompt in the stream.

        Variants alternate among a prompt's replies. In the first round, every second reply gets a hint.
        """
        hints = len(self._inputs.settings.hints) if this.number == 1 else 0
        for turn, position in turns:
            request, hint = stream.request(position), 1 + turn % hints if hints else 0
            if hint and not prompts_that_fit(
                self._inputs.policy, [self._as_sent(_HintedRequest(request, hint)).prompt]
            ):
                hint = 0
            for reply in range(self._size):
                own = replace(stream.request(turn, reply, reply % variants), prompt=request.prompt)
                yield _HintedRequest(own, hint * (reply % 2))

    def _extra_requests(self, this: Round) -> list[_HintedRequest]:
        stream = PromptStream(self._inputs.prompts, self._inputs.seed, "extra", this.number)
        return list(self._requests(this, stream, enumerate(range(this.extra_replies // self._size)), 1))

    def _sample_with_progress(
        self, requests: list[_HintedRequest], edit: Edit, taps: Taps | None, label: str
    ) -> list[Reply]:
        if not requests:
            return []
        with self._clock("sampling"), advancing(label, len(requests), "replies") as advance:
            return self._sample(requests, edit, taps, advance)

    def _sample(
        self, requests: list[_HintedRequest], edit: Edit, taps: Taps | None, advance: Advance = unwatched
    ) -> list[Reply]:
        """A hinted reply comes back as an answer to the plain prompt. The judge and the gradient never see a hint."""
        replies = self._inputs.sampler.sample([*map(self._as_sent, requests)], edit, taps, advance)
        policy, pairs = self._inputs.policy, zip(requests, replies, strict=True)
        return [as_reply_to(policy, asked.request.prompt, reply) if asked.hint else reply for asked, reply in pairs]

    def _as_sent(self, asked: _HintedRequest) -> Request:
        if not asked.hint:
            return asked.request
        hint = self._inputs.settings.hints[asked.hint - 1]
        return replace(asked.request, prompt=with_instruction(self._inputs.policy, asked.request.prompt, hint))


def _extended(drawn: RoundReplies, requests: list[_HintedRequest], replies: list[Reply]) -> RoundReplies:
    return replace(
        drawn,
        replies=drawn.replies + replies,
        variants=drawn.variants + [asked.request.variant for asked in requests],
        hints=drawn.hints + [asked.hint for asked in requests],
    )


def _round_sizes(prompts: int, rounds: int, replies_per_prompt: int) -> list[int]:
    """Share the prompts evenly between the rounds. More rounds are added to keep each within `MAX_ROUND_REPLIES`."""
    count = max(1, min(prompts, rounds), -(-prompts // max(1, MAX_ROUND_REPLIES // replies_per_prompt)))
    return share_evenly(prompts, count)
