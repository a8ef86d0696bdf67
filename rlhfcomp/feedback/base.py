"""What training asks of a feedback mode: judged replies for verdict-tr, and an oracle for any other method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

from torch import Tensor

from rlhfcomp.adapters.adapter import Adapter
from rlhfcomp.adapters.builder import AdapterBuilder
from rlhfcomp.data.records import Pair, Prompt
from rlhfcomp.errors import UserError
from rlhfcomp.feedback.budgeted_judge import BudgetedJudge
from rlhfcomp.feedback.loss import PreferenceBuffer
from rlhfcomp.feedback.settings import ReplaySettings
from rlhfcomp.judges.protocol import Judge, Verdict
from rlhfcomp.oracles.protocol import Compare
from rlhfcomp.policy.edits import Edit
from rlhfcomp.policy.replies import Reply
from rlhfcomp.progress import Advance
from rlhfcomp.samplers.base import Sampler
from rlhfcomp.timing import Stopwatch

ROUND_REPLIES = 512
"""The most judged replies in a round of verdict-tr, which bounds its memory."""


@dataclass(frozen=True)
class Round:
    """One round's share of the budget. The fields are stored in run.json."""

    number: int
    """From 1."""
    judge_calls: int
    """The most that this round may spend."""
    comparisons: int
    """The most that the run may have spent when this round ends."""
    kl_share: float
    """The share of `max_kl` that the adapter may use after this round."""
    extra_replies: int = 0
    """How many replies are sampled beside the judged ones, for the model of the judge to rank."""
    direction_calls: int = 0
    """Judge calls that are spent before this round, on learning the directions for a comparison optimizer."""

    @property
    def all_calls(self) -> int:
        return self.judge_calls + self.direction_calls


@dataclass(frozen=True)
class FeedbackInputs:
    """What every mode is built from. Held-out rows are not among it."""

    builder: AdapterBuilder
    sampler: Sampler
    judge: BudgetedJudge | None
    """None for a mode that reads pairs."""
    prompts: Sequence[Prompt]
    pairs: Sequence[Pair]
    settings: ReplaySettings
    max_kl: float
    seed: int
    clock: Stopwatch
    hints: Sequence[str] = ()


@dataclass(frozen=True)
class RoundReplies:
    """A round's replies, prompt by prompt."""

    replies: list[Reply]
    replies_per_prompt: int
    variants: list[int]
    """Which of an edit's variants wrote each."""
    prompts_judged: int
    """The replies to any further prompts are the round's extra ones."""
    hints: list[int]
    """Under which hint each was written. They count from 1, and 0 is none."""
    positions: Sequence[int] = ()
    """Where each judged prompt stands in the stream of prompts."""

    def written_under(self, hint: int) -> list[Reply]:
        return [reply for reply, under in zip(self.replies, self.hints, strict=True) if under == hint]


class VerdictSource(ABC):
    """Gives replies and the verdicts between them, round by round."""

    samples: ClassVar[bool]
    """Whether the adapter writes them."""
    waits_for_a_person = False
    """If so, the model does what needs no verdict while the person reads."""

    @abstractmethod
    def __init__(self, inputs: FeedbackInputs, name: str = "prompt") -> None:
        """`name` keeps two sources in one run apart, in their sampling noise and in the verdict log."""

    @abstractmethod
    def plan(self, calls: int, max_verdicts: int | None, earlier: Sequence[Round]) -> list[Round]:
        """The rounds that follow the `earlier` ones, for what those leave of the budget."""

    @abstractmethod
    def replies_to_calibrate_on(self, first: Round) -> list[Reply]:
        """Replies that no adapter has changed."""

    @abstractmethod
    def replies_to_judge(
        self, this: Round, prompts_used: int, edit: Edit, hints: Sequence[int] = (), again: Sequence[int] = ()
    ) -> RoundReplies:
        """With the round's extra replies after them, unless a person would have to wait for those.

        The prompts at the positions `again` take the place of the first new ones.
        """

    def calls_paid_for(self, prompts_used: int, drawn: RoundReplies) -> int:
        """After `verdicts`: what they cost. Equal replies cost nothing."""
        return 0

    def with_extra_replies(
        self, drawn: RoundReplies, this: Round, edit: Edit, hints: Sequence[int], advance: Advance
    ) -> RoundReplies:
        """Add those that `replies_to_judge` left for later."""
        return drawn

    @abstractmethod
    def verdicts(self, this: Round, prompts_used: int, drawn: RoundReplies) -> list[tuple[int, int, Verdict]]:
        """Two indices into the replies, and their verdict. Every two replies that are linked at all have one."""


def round_sizes(prompts: int, rounds: int, replies_per_prompt: int) -> list[int]:
    """`prompts`, shared evenly between `rounds` rounds, or as many more as keep each within `ROUND_REPLIES`."""
    count = max(1, min(prompts, rounds), -(-prompts // max(1, ROUND_REPLIES // replies_per_prompt)))
    return share_evenly(prompts, count)


def share_evenly(total: int, count: int) -> list[int]:
    return [after - before for before, after in pairwise(total * index // count for index in range(count + 1))]


class Feedback(ABC):
    """Joins a policy and a judge into an oracle, which says which of two θ is better."""

    oracle_options: ClassVar[Mapping[str, Any]]
    """What is known of that oracle, as options of posterior-tr, which then spends no comparisons on finding out."""
    step_tolerance: ClassVar[float | None] = None
    """A step in whitened coordinates that is short enough for posterior-tr to end the round at."""

    def __init__(self, inputs: FeedbackInputs) -> None:
        self._builder, self._sampler, self._clock = inputs.builder, inputs.sampler, inputs.clock

    @staticmethod
    @abstractmethod
    def split_calls(
        judge: Judge | None, settings: ReplaySettings, calls: int, step_cost: int, steps: int, earlier: Sequence[Round]
    ) -> list[int]:
        """Share `calls` judge calls between new rounds, which follow the `earlier` ones.

        The budget of comparisons pays for `steps` steps of the optimizer, at `step_cost` comparisons each.
        """

    @abstractmethod
    def calibration_replies(self, first: Round) -> list[Reply]:
        """Replies with the base model's traces, for `AdapterBuilder.calibrate`."""

    @abstractmethod
    def open_round(self, adapter: Adapter, this: Round, theta: Tensor) -> Compare | None:
        """The round's oracle, given the adapter so far. None if no verdict tells two adapters apart yet."""

    @abstractmethod
    def estimate_kl(self, adapter: Adapter, theta: Tensor) -> float:
        """The KL of a reply from the base model, with no new sample."""

    @abstractmethod
    def close_round(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The round's figures for the summary, and the tensors that `restore_round` needs."""

    @abstractmethod
    def restore_round(self, tensors: Mapping[str, Tensor]) -> None:
        """Take in a finished round from its checkpoint."""

    def expected_comparisons(self, this: Round, budget: int) -> int:
        """How many of `budget` comparisons the oracle is likely to answer, for the progress bar."""
        return budget


class LossFeedback(Feedback):
    """A mode whose comparisons cost no judge calls: they are signs of a `PreferenceLoss` on stored verdicts."""

    oracle_options: ClassVar[Mapping[str, Any]] = {"noisy": False, "restarts": 0}
    buffer: PreferenceBuffer

    def _oracle(self, adapter: Adapter) -> Compare | None:
        loss = self.buffer.loss(adapter)
        return loss.compare if loss.replies else None


def require_calls(calls: int, needed: int, purpose: str, earlier: Sequence[Round]) -> None:
    if calls < needed:
        raise UserError(
            f"{purpose} costs up to {needed:,} judge calls, but {calls:,} are left in the budget. "
            f"Raise budget.judge_calls to at least {sum(past.all_calls for past in earlier) + needed:,}."
        )
