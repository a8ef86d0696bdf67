"""Every question to a judge passes here: it is counted, held to the budget, logged, and never asked twice."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

from rlhfcomp.data.records import Prompt
from rlhfcomp.judges.protocol import Interactive, Judge, Match, Ranker, Verdict
from rlhfcomp.progress import Advance, unwatched
from rlhfcomp.runs.verdict_log import VerdictLog

CALLS_IN_FLIGHT = 64
"""The most judge calls that a crash can cost."""

Group = tuple[Prompt, Sequence[str]]
"""A prompt, and the replies to it that are compared with each other."""


class BudgetedJudge:
    """Wraps the `inner` judge. Each question has a name, which is its id in the log and how a resumed run finds it.

    A question that the budget cannot pay for gets None as its verdict.
    """

    def __init__(self, judge: Judge, log: VerdictLog | None = None, budget: float = math.inf) -> None:
        self.inner, self.log, self._budget = judge, log or VerdictLog(), budget

    @property
    def calls(self) -> int:
        return self.log.calls

    def expect(self, calls: int) -> None:
        """Tell an interactive judge how many calls are still to come."""
        if isinstance(self.inner, Interactive):
            self.inner.expect(calls)

    def price(self, first: str, second: str) -> int:
        """The judge calls for one verdict. Equal replies tie for free."""
        return 0 if first == second else self.inner.calls_per_match

    def decide(self, matches: Mapping[str, Match], advance: Advance = unwatched) -> list[Verdict | None]:
        unknown = {name: match for name, match in matches.items() if not self.log.holds(name, match)}
        advance(len(matches) - len(unknown))
        for names in self._batches({name: self.price(match.first, match.second) for name, match in unknown.items()}):
            self._ask({name: unknown[name] for name in names})
            advance(len(names))
        return [self._verdict(name, match) for name, match in matches.items()]

    def rank(self, groups: Mapping[str, Group], advance: Advance = unwatched) -> list[Verdict | None]:
        """For a `Ranker`: the verdict on every two replies of each group, in the order of `combinations`."""
        assert isinstance(self.inner, Ranker)
        matches = {name: matches_in(name, group) for name, group in groups.items()}
        unknown = [name for name in groups if not all(self.log.holds(*item) for item in matches[name].items())]
        advance(len(groups) - len(unknown))
        distinct = {name: len(set(groups[name][1])) for name in unknown}
        prices = {name: count * self.inner.calls_per_reply if count > 1 else 0 for name, count in distinct.items()}
        for names in self._batches(prices):
            rows = []
            for name, verdicts in zip(names, self.inner.rank([groups[name] for name in names]), strict=True):
                new = [(*item, verdict) for item, verdict in zip(matches[name].items(), verdicts, strict=True)]
                # The row that is written last carries the group's calls, so a crash cannot make them count twice.
                *rest, last = sorted((row for row in new if not self.log.holds(*row[:2])), key=lambda row: bool(row[2]))
                rows += [*((*row, 0) for row in rest), (*last, prices[name])]
            self.log.add(rows)
            advance(len(names))
        return [self._verdict(*item) for name in groups for item in matches[name].items()]

    def health(self) -> dict[str, float]:
        verdicts = [entry.verdict for entry in self.log.entries.values()]
        counts = {"verdicts": len(verdicts), "ties": verdicts.count(Verdict.TIE), "unreadable": verdicts.count(None)}
        return self.inner.health() | counts

    def _ask(self, matches: dict[str, Match]) -> None:
        pending = dict(enumerate(matches.items()))

        def record(verdicts: Mapping[int, Verdict | None]) -> None:
            new = [(*pending.pop(index), verdict) for index, verdict in verdicts.items() if index in pending]
            self.log.add(
                [(name, match, verdict, self.price(match.first, match.second)) for name, match, verdict in new]
            )

        # A slow judge reports each verdict as it comes, so that an error loses none. The rest are logged at the end.
        verdicts = self.inner.decide(list(matches.values()), lambda index, verdict: record({index: verdict}))
        record(dict(enumerate(verdicts)))

    def _batches(self, prices: Mapping[str, int]) -> Iterator[list[str]]:
        """The questions that the budget pays for, in batches of at most `CALLS_IN_FLIGHT` calls."""
        batch: list[str] = []
        cost = 0
        for name, price in prices.items():
            if batch and cost + price > CALLS_IN_FLIGHT:
                yield batch
                batch, cost = [], 0
            if self.calls + cost + price <= self._budget:
                batch.append(name)
                cost += price
        if batch:
            yield batch

    def _verdict(self, name: str, match: Match) -> Verdict | None:
        return self.log.entries[name].verdict if self.log.holds(name, match) else None


def matches_in(name: str, group: Group) -> dict[str, Match]:
    prompt, replies = group
    return {f"{name}/{i}-{j}": Match(prompt, replies[i], replies[j]) for i, j in combinations(range(len(replies)), 2)}
