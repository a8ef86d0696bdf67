"""A judge made from a language model. Every pair is shown in both orders, so that position cancels."""

from collections import Counter, deque
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Protocol

from rlhfcomp.data.records import Prompt
from rlhfcomp.errors import UserError
from rlhfcomp.judges.biases import LengthBias, is_lopsided
from rlhfcomp.judges.protocol import Match, OnVerdict, Verdict, ignore_verdict

LEAST_PROBABILITY_SHIFT = 0.2
"""One letter in both orders is a tie, unless swapping the replies moves its probability by more than this."""

_RECENT_ANSWERS = 40
FEWEST_ANSWERS_TO_GIVE_UP = 12


@dataclass(frozen=True)
class Unreadable:
    explanation: str
    """Sentences that show the answer, and name the cause and the fix."""
    is_refusal: bool = False
    """Whether a content filter stopped the question."""


Answer = float | Unreadable
"""The probability of A against B, or of Yes against No. An answer in words is 1 or 0, and 1/2 for a tie."""


class LanguageModel(Protocol):
    def answers(self, orderings: Sequence[Match]) -> Generator[tuple[int, Answer], None, None]:
        """Put the model's question about each match. Yields an index and its answer, in any order."""

    def health(self) -> dict[str, float]: ...

    def warnings(self) -> list[str]: ...

    def close(self) -> None: ...


class BothOrdersJudge:
    calls_per_match = 2

    def __init__(self, model: LanguageModel) -> None:
        self._model = model
        self.calls = 0
        self._lengths = LengthBias()
        self._letters: Counter[str] = Counter()  # What the two orders said of each pair, such as "AB".
        self._recently_unreadable: deque[bool] = deque(maxlen=_RECENT_ANSWERS)
        self._refused_prompts: set[Prompt] = set()
        self._unreadable = 0
        self._example = ""

    def decide(self, matches: Sequence[Match], on_verdict: OnVerdict = ignore_verdict) -> list[Verdict | None]:
        verdicts: list[Verdict | None] = [Verdict.TIE] * len(matches)
        asked = [(index, match) for index, match in enumerate(matches) if match.first != match.second]
        orderings = [shown for _, m in asked for shown in (m, Match(m.prompt, m.second, m.first))]
        known: dict[int, Answer] = {}
        with closing(self._model.answers(orderings)) as answers:
            for place, answer in answers:
                known[place] = answer
                self._count(answer, orderings[place].prompt)
                pair = place // 2
                if 2 * pair in known and 2 * pair + 1 in known:
                    index, match = asked[pair]
                    verdicts[index] = self._combine(known[2 * pair], known[2 * pair + 1])
                    self._lengths.add(match, verdicts[index])
                    on_verdict(index, verdicts[index])
                    self._stop_if_unreadable()
        return verdicts

    def health(self) -> dict[str, float]:
        health: dict[str, float] = {"unreadable_answers": self._unreadable}
        if pairs := self._letters.total():
            health["flip_rate"] = (self._letters["AA"] + self._letters["BB"]) / pairs
        return health | self._lengths.health() | self._model.health()

    def warnings(self) -> list[str]:
        warnings = self._order_warnings() + self._lengths.warnings() + self._model.warnings()
        return warnings + unreadable_warnings(self._unreadable, self.calls, self._example)

    def close(self) -> None:
        self._model.close()

    def _count(self, answer: Answer, prompt: Prompt) -> None:
        self.calls += 1
        if isinstance(answer, Unreadable):
            self._unreadable += 1
            self._example = answer.explanation
            if answer.is_refusal:
                # A filter stops every pair of a prompt in a row. That is one sign of trouble, not many.
                if prompt in self._refused_prompts:
                    return
                self._refused_prompts.add(prompt)
        self._recently_unreadable.append(isinstance(answer, Unreadable))

    def _combine(self, straight: Answer, swapped: Answer) -> Verdict | None:
        if isinstance(straight, Unreadable) or isinstance(swapped, Unreadable):
            return None
        self._letters[_letter(straight) + _letter(swapped)] += 1
        if _letter(straight) == _letter(swapped) and abs(straight - swapped) <= LEAST_PROBABILITY_SHIFT:
            return Verdict.TIE
        return Verdict.FIRST if straight > swapped else Verdict.SECOND

    def _stop_if_unreadable(self) -> None:
        unreadable, answers = sum(self._recently_unreadable), len(self._recently_unreadable)
        if answers >= FEWEST_ANSWERS_TO_GIVE_UP and unreadable >= 0.9 * answers:
            raise UserError(f"{unreadable} of the judge's last {answers} answers were unreadable. {self._example}")

    def _order_warnings(self) -> list[str]:
        always_a, always_b, pairs = self._letters["AA"], self._letters["BB"], self._letters.total()
        flips = always_a + always_b
        favours_one_letter = is_lopsided(always_a, always_b) and flips >= pairs / 4
        flips_more_than_a_coin = flips > pairs / 2 and is_lopsided(flips, pairs - flips)
        advice = (
            "Use a stronger model, a plainer criterion, or judge.question in its place, and measure the judge with "
            "'rlhfcomp check-judge'."
        )
        if max(always_a, always_b) == pairs > 1 or favours_one_letter or flips_more_than_a_coin:
            return [
                f"The judge shows position bias: in {flips} of {pairs} pairs it gave one letter in both orders "
                f"({always_a} times A, {always_b} times B), so those teach little or nothing. {advice}"
            ]
        if flips >= max(8, 0.4 * pairs):
            return [
                f"The judge changed its mind with the order in {flips} of {pairs} pairs, much like a coin. {advice}"
            ]
        return []


def unreadable_warnings(count: int, calls: int, example: str) -> list[str]:
    if not count:
        return []
    return [f"{count} of the judge's {calls} answers were unreadable, so their pairs got no verdict. {example}"]


def _letter(probability_of_a: float) -> str:
    return "A" if probability_of_a > 0.5 else "B" if probability_of_a < 0.5 else "="
