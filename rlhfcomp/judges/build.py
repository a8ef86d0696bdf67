"""From a judge's settings to the judge, under one process or several."""

import datetime
from collections.abc import Callable, Sequence

import torch

from rlhfcomp import distributed
from rlhfcomp.data.records import Prompt
from rlhfcomp.judges.protocol import (
    GivesScores,
    Interactive,
    Judge,
    JudgeContext,
    JudgeKind,
    Match,
    OnVerdict,
    Ranker,
    Verdict,
    ignore_verdict,
)


def build_judge(
    settings: JudgeKind, device: str, seed: int, dtype: torch.dtype | None = None, date: datetime.date | None = None
) -> Judge:
    context = JudgeContext(device, seed, dtype, date)
    if distributed.world_size() == 1 or settings.runs_on_every_process:
        return settings.build(context)
    return (RankerOnMainProcess if settings.ranks else OnMainProcess)(lambda: settings.build(context))


class OnMainProcess:
    """Asks a judge from the main process alone, so that there is one page for a person, and one rate limit."""

    def __init__(self, build: Callable[[], Judge]) -> None:
        def start() -> int:
            self._judge = build()
            return self._judge.calls_per_match

        self.calls, self.calls_per_match = 0, distributed.on_main(start)

    def decide(self, matches: Sequence[Match], on_verdict: OnVerdict = ignore_verdict) -> list[Verdict | None]:
        verdicts, self.calls = distributed.on_main(lambda: (self._judge.decide(matches, on_verdict), self._judge.calls))
        return verdicts

    def expect(self, calls: int) -> None:
        if distributed.is_main() and isinstance(self._judge, Interactive):
            self._judge.expect(calls)

    def health(self) -> dict[str, float]:
        return distributed.on_main(lambda: self._judge.health())

    def warnings(self) -> list[str]:
        return distributed.on_main(lambda: self._judge.warnings())

    def close(self) -> None:
        if distributed.is_main():
            self._judge.close()


class RankerOnMainProcess(OnMainProcess):
    calls_per_reply = 1

    def rank(self, groups: Sequence[tuple[Prompt, Sequence[str]]]) -> list[list[Verdict | None]]:
        def ask() -> tuple[list[list[Verdict | None]], int]:
            assert isinstance(self._judge, Ranker)
            return self._judge.rank(groups), self._judge.calls

        verdicts, self.calls = distributed.on_main(ask)
        return verdicts

    def scores(self, groups: Sequence[Sequence[tuple[Prompt, str]]]) -> list[float | None]:
        def ask() -> tuple[list[float | None], int]:
            assert isinstance(self._judge, GivesScores)
            return self._judge.scores(groups), self._judge.calls

        scores, self.calls = distributed.on_main(ask)
        return scores
