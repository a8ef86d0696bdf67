"""What the rest of the package may ask of a judge: verdicts, and for the evaluation alone, scores."""

import datetime
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, runtime_checkable

from rlhfcomp.config.settings import Settings
from rlhfcomp.data.records import Prompt

if TYPE_CHECKING:
    import torch


@dataclass(frozen=True)
class Match:
    """Two replies to one prompt."""

    prompt: Prompt
    first: str
    second: str


class Verdict(IntEnum):
    """The winner of a match, signed like a comparison."""

    FIRST = -1
    TIE = 0
    SECOND = 1


Scorer = Callable[[Sequence[Prompt], Sequence[str]], Any]
"""From prompts and their replies to a reward for each reply."""

OnVerdict = Callable[[int, Verdict | None], None]
"""Called with a match's index and its verdict, as soon as that is final."""


def ignore_verdict(index: int, verdict: Verdict | None) -> None:
    """The `OnVerdict` of callers that wait for the whole list."""


class Judge(Protocol):
    calls: int
    """Judge calls so far: replies scored, or pairs shown."""
    calls_per_match: int
    """The most that one verdict costs."""

    def decide(self, matches: Sequence[Match], on_verdict: OnVerdict = ignore_verdict) -> list[Verdict | None]:
        """One verdict for each match, or None where the answer was unreadable. Equal replies tie for free.

        A slow judge also passes each verdict to `on_verdict`, on the calling thread, so that an error loses none.
        """

    def health(self) -> dict[str, float]:
        """Counts that show how the judge behaved, for the summary."""

    def warnings(self) -> list[str]:
        """What the user should know about the verdicts so far, in plain sentences."""

    def close(self) -> None:
        """Stop servers and close connections."""


@runtime_checkable
class Ranker(Judge, Protocol):
    """A judge that scores replies one by one, so that all pairs among a prompt's replies cost no more."""

    calls_per_reply: int

    def rank(self, groups: Sequence[tuple[Prompt, Sequence[str]]]) -> list[list[Verdict | None]]:
        """For each group, the verdict on every two of its replies, in the order of `itertools.combinations`."""


@runtime_checkable
class GivesScores(Judge, Protocol):
    """A judge whose scores the evaluation can report. Tuning never asks for them."""

    def scores(self, groups: Sequence[Sequence[tuple[Prompt, str]]]) -> list[float | None]:
        """A score for each reply of each group, in order, at one judge call each."""


@runtime_checkable
class Interactive(Judge, Protocol):
    """A judge that is a person, who is shown how many pairs are left."""

    def expect(self, calls: int) -> None:
        """At most this many more calls will come."""


@dataclass(frozen=True)
class JudgeContext:
    """What a run offers to a judge that is being built."""

    device: str
    seed: int
    dtype: "torch.dtype | None"
    date: datetime.date | None = None
    """For chat templates that write one. None is today."""


class JudgeKind(Settings):
    """The keys of one kind of judge, and how to build it. A subclass narrows `kind` to its name."""

    kind: str
    runs_on_every_process: ClassVar[bool] = False
    """Whether the judge splits its own work between processes. Otherwise only the main process builds it."""

    @property
    def title(self) -> str:
        """What a report calls this judge beside others."""
        return self.kind

    @property
    def ranks(self) -> bool:
        """Of a judge that only the main process builds: whether it is a `Ranker`."""
        return False

    def build(self, context: JudgeContext) -> Judge:
        raise NotImplementedError
