"""A judge made from scores. Tuning sees only their order within a prompt."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, chain, combinations, pairwise
from numbers import Real
from statistics import fmean

from rlhfcomp import distributed
from rlhfcomp.config.plugins import as_list
from rlhfcomp.data.records import Prompt
from rlhfcomp.errors import UserError
from rlhfcomp.judges.protocol import Match, OnVerdict, Scorer, Verdict, ignore_verdict


class ScoringJudge:
    calls_per_match = 2
    calls_per_reply = 1

    def __init__(self, scorer: Scorer, name: str, metrics: Mapping[str, list[float]] | None = None) -> None:
        """`metrics` is filled by the scorer as it runs. The mean of each goes into the judge's health."""
        self._scorer, self._name, self._metrics = scorer, name, {} if metrics is None else metrics
        self.calls = self._unscored = 0

    def rank(self, groups: Sequence[tuple[Prompt, Sequence[str]]]) -> list[list[Verdict | None]]:
        # A repeated reply is scored once, and a group of equal replies not at all.
        asked = [
            [(index, reply) for reply in dict.fromkeys(replies)]
            for index, (_, replies) in enumerate(groups)
            if len(set(replies)) > 1
        ]
        scores = dict(
            zip(chain(*asked), self.scores([[(groups[i][0], r) for i, r in one] for one in asked]), strict=True)
        )
        return [
            [
                Verdict.TIE if a == b else verdict_by_scores(scores[index, a], scores[index, b])
                for a, b in combinations(replies, 2)
            ]
            for index, (_, replies) in enumerate(groups)
        ]

    def scores(self, groups: Sequence[Sequence[tuple[Prompt, str]]]) -> list[float | None]:
        """One for each reply of each group, in order. Only evaluation may show them. A group stays on one process."""
        processes, starts = distributed.world_size(), [0, *accumulate(map(len, groups))]
        places = [range(start, stop) for start, stop in pairwise(starts)]
        shares, flat = [list(chain(*places[process::processes])) for process in range(processes)], list(chain(*groups))
        values = distributed.map_over_processes(
            lambda share: self._score([flat[place][0] for place in share], [flat[place][1] for place in share]), shares
        )
        found = dict(zip(chain(*shares), chain(*values), strict=True))
        self.calls += len(found)
        self._unscored += sum(score is None for score in found.values())
        return [found[place] for place in range(len(flat))]

    def decide(self, matches: Sequence[Match], on_verdict: OnVerdict = ignore_verdict) -> list[Verdict | None]:
        return [verdict for [verdict] in self.rank([(match.prompt, (match.first, match.second)) for match in matches])]

    def health(self) -> dict[str, float]:
        means = {name: fmean(values) for name, values in self._metrics.items()}
        return means | ({"unscored_replies": self._unscored} if self._unscored else {})

    def warnings(self) -> list[str]:
        if not self._unscored:
            return []
        return [
            f"The judge {self._name} returned None for {self._unscored} of {self.calls} replies, "
            "so their pairs got no verdict."
        ]

    def close(self) -> None:
        pass

    def _score(self, prompts: list[Prompt], replies: list[str]) -> list[float | None]:
        if not replies:
            return []
        answer = self._scorer(prompts, replies)
        scores = as_list(answer)
        fix = "It must return a list with one number for each reply, or None for a reply that it cannot judge."
        if scores is None:
            raise UserError(f"The judge {self._name} returned {answer!r:.80}. {fix}")
        if len(scores) != len(replies):
            raise UserError(
                f"The judge {self._name} returned a list of length {len(scores)} for {len(replies)} replies. {fix}"
            )
        for score, reply in zip(scores, replies, strict=True):
            if score is not None and (not isinstance(score, Real) or math.isnan(score)):
                shown = "NaN" if isinstance(score, Real) else f"{score!r:.80}"
                raise UserError(f"The judge {self._name} returned {shown} for the reply {reply[:80]!r}. {fix}")
        return scores


def verdict_by_scores(first: float | None, second: float | None) -> Verdict | None:
    return None if first is None or second is None else Verdict((second > first) - (second < first))
