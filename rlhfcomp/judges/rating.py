"""A judge made from a language model that sees one reply at a time. Its score is the probability of Yes."""

from collections.abc import Sequence
from contextlib import closing

from rlhfcomp.data.records import Prompt
from rlhfcomp.errors import UserError
from rlhfcomp.judges.both_orders import FEWEST_ANSWERS_TO_GIVE_UP, LanguageModel, Unreadable, unreadable_warnings
from rlhfcomp.judges.protocol import Match
from rlhfcomp.judges.scoring import ScoringJudge


class RatingJudge(ScoringJudge):
    def __init__(self, model: LanguageModel, name: str) -> None:
        super().__init__(self._ask, name)
        self._model, self._example, self._unreadable_in_a_row = model, "", 0

    def health(self) -> dict[str, float]:
        return {"unreadable_answers": self._unscored} | self._model.health()

    def warnings(self) -> list[str]:
        return self._model.warnings() + unreadable_warnings(self._unscored, self.calls, self._example)

    def close(self) -> None:
        self._model.close()

    def _ask(self, prompts: Sequence[Prompt], replies: Sequence[str]) -> list[float | None]:
        scores: list[float | None] = [None] * len(replies)
        shown = [Match(prompt, reply, "") for prompt, reply in zip(prompts, replies, strict=True)]
        with closing(self._model.answers(shown)) as answers:
            for place, answer in answers:
                if isinstance(answer, Unreadable):
                    self._note(answer)
                else:
                    scores[place], self._unreadable_in_a_row = answer, 0
        return scores

    def _note(self, answer: Unreadable) -> None:
        self._example, self._unreadable_in_a_row = answer.explanation, self._unreadable_in_a_row + 1
        if self._unreadable_in_a_row >= FEWEST_ANSWERS_TO_GIVE_UP:
            raise UserError(f"The judge's last {self._unreadable_in_a_row} answers were unreadable. {self._example}")
