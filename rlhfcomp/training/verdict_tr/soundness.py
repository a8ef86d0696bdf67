"""Keeping the text sound at no judge call: signs that it has degenerated, and a charge for replies that loop."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean
from typing import Self

from torch import Tensor

from rlhfcomp.evaluation.metrics import looping
from rlhfcomp.policy.replies import Reply
from rlhfcomp.training.verdict_tr.belief import Observations, centre

_REPETITION_RISE, _SAMENESS_RISE, _EMPTY_RISE = 0.02, 0.5, 0.1
"""Choices: the rises that count as clearly worse. A format such as JSON makes a third of a short reply the same."""
_FREE_RISE, _MOST_PENALTIES = 0.01, 2.0
"""Choices. Repetition may rise by 1 point for free. Each further point adds the penalty once, up to twice in all."""
_LEAST_REPETITION_SPREAD = 0.03
"""A choice. Under this spread the penalty fades, or a single slip would bear all of it."""


@dataclass(frozen=True)
class Soundness:
    """Signs that text has degenerated, which take no judge call to read. Each is a share, and lower is better."""

    repetition: float
    """Of a reply's token pairs, those that loop."""
    sameness: float
    """Of a reply's token pairs, those that a reply to another prompt has too."""
    empty: float
    """Of the replies, those with no text."""

    @classmethod
    def of(cls, replies: Sequence[Reply]) -> Self:
        one_each = {reply.context: set(pairwise(reply.tokens)) for reply in replies}.values()
        counts = Counter(pair for pairs in one_each for pair in pairs)
        shared = sum(count * (count - 1) for count in counts.values())
        return cls(
            repetition=fmean(looping(reply.tokens) for reply in replies),
            sameness=shared / max(1, counts.total() * (len(one_each) - 1)),
            empty=fmean(not reply.text.strip() for reply in replies),
        )

    def fault_beside(self, start: Self) -> str | None:
        """What has become clearly worse than in the replies that tuning started from."""
        if self.repetition > start.repetition + _REPETITION_RISE:
            return "repeat themselves"
        if self.sameness > start.sameness + _SAMENESS_RISE * (1 - start.sameness):
            return "say the same to every prompt"
        return "come out empty" if self.empty > start.empty + _EMPTY_RISE else None

    def penalties_beside(self, start: Self) -> float:
        """How many times the repetition penalty applies."""
        return min(max((self.repetition - start.repetition) / _FREE_RISE - 1, 0.0), _MOST_PENALTIES)


def less_repetition(rewards: Tensor, kept: Observations, penalty: float) -> Tensor:
    """Saying a liked word over and over is the cheapest way to please many judges, so it is charged for.

    Longer replies repeat more by nature. That part is free, or the penalty would be one on length.
    """
    groups = kept.peers
    excess, lengths = centre(kept.repetitions, groups), centre(kept.lengths.float(), groups)
    excess = excess - lengths * (excess @ lengths) / (lengths @ lengths).clamp(min=1e-6)
    spread = excess.norm().clamp(min=_LEAST_REPETITION_SPREAD * math.sqrt(len(kept)))
    return rewards - penalty * centre(rewards, groups).norm() * excess / spread
