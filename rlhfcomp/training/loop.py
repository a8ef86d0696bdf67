"""The loop over rounds: it calibrates or resumes, saves each round, and says how far the run has come.

What a round does is up to a `Trainer`. Every random draw is seeded by the recipe's seed and its place in the run, so
a round can be done again exactly.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from tqdm import tqdm

from rlhfcomp import distributed
from rlhfcomp.feedback.base import Round
from rlhfcomp.feedback.budgeted_judge import BudgetedJudge
from rlhfcomp.policy.edits import Edit
from rlhfcomp.progress import say
from rlhfcomp.runs.checkpoints import Checkpoint, Checkpoints
from rlhfcomp.timing import Stopwatch

Record = dict[str, Any]
"""A round's figures, as they stand in its checkpoint and in the summary."""


class Trainer(ABC):
    @abstractmethod
    def plan(self, earlier: Sequence[Round]) -> list[Round]:
        """The earlier rounds, then new ones for the budget that is left."""

    @abstractmethod
    def describe(self, plan: Sequence[Round]) -> str:
        """What is about to happen, for the user."""

    @abstractmethod
    def calibrate(self, plan: Sequence[Round]) -> Checkpoint:
        """Fix the adapter's coordinates on the base model. The result is saved as round 0."""

    @abstractmethod
    def load_calibration(self, checkpoint: Checkpoint) -> None:
        """Start at the base model, in those coordinates."""

    @abstractmethod
    def run_round(self, this: Round, rounds_left: int) -> Checkpoint:
        """Its record has at least `kl` and the `comparisons` so far. `rounds_left` counts this round too."""

    @abstractmethod
    def restore_round(self, checkpoint: Checkpoint) -> None:
        """Take in a finished round."""

    @abstractmethod
    def finish(self) -> tuple[Edit, float]:
        """The adapter, held to `max_kl` by measurement, and its KL on fresh replies to tuning prompts."""

    @abstractmethod
    def edit_so_far(self) -> Edit | None:
        """For an interrupted run: the best adapter yet, found without the other processes."""

    @abstractmethod
    def warnings(self, records: Sequence[Record]) -> list[str]:
        """What the user should know of a finished run."""

    def figures(self) -> Record:
        """What the method adds to the summary."""
        return {}

    @property
    @abstractmethod
    def dim(self) -> int:
        """How many numbers are tuned."""

    @property
    @abstractmethod
    def max_kl(self) -> float:
        """The limit that the adapter is held to, which is the recipe's unless that leaves it open."""


def train(
    trainer: Trainer,
    plan: Sequence[Round],
    judge: BudgetedJudge | None,
    checkpoints: Checkpoints,
    clock: Stopwatch,
    on_round: Callable[[Record], None],
) -> list[Record]:
    """Run the rounds that are not yet saved. Returns the records of all."""
    records = _resume(trainer, plan, checkpoints, clock)
    if records is None:
        records, found = [], trainer.calibrate(plan)
        # Every process goes on with the main one's coordinates, just as a resumed run would read them.
        calibration = distributed.on_main(lambda: Checkpoint(found.record | {"seconds": clock.read()}, found.tensors))
        checkpoints.save(0, calibration)
        trainer.load_calibration(calibration)

    remaining, started = plan[len(records) :], time.monotonic()
    for done, this in enumerate(remaining):
        result = trainer.run_round(this, len(remaining) - done)
        spent = {"judge_calls": judge.calls if judge else 0, "seconds": clock.read()}
        records.append(record := {"round": this.number, **result.record, **spent})
        checkpoints.save(this.number, Checkpoint(record, result.tensors))
        on_round(record)
        _say_progress(record, len(plan), (time.monotonic() - started) / (done + 1) * (len(remaining) - done - 1))
    return records


def _resume(trainer: Trainer, plan: Sequence[Round], checkpoints: Checkpoints, clock: Stopwatch) -> list[Record] | None:
    """The records of the saved rounds, or None if not even the calibration was saved."""
    saved, records = checkpoints.load_all(), []
    if (last := next(saved, None)) is None:
        return None
    trainer.load_calibration(last)
    for _, last in zip(plan, saved, strict=False):
        trainer.restore_round(last)
        records.append(last.record)
    clock.add(last.record["seconds"])
    say(f"Resuming with {len(records)} of {len(plan)} rounds done.")
    return records


def _say_progress(record: Record, rounds: int, seconds_left: float) -> None:
    test = record.get("last_step")
    say(
        f"Round {record['round']} of {rounds}: {record['judge_calls']:,} judge calls and "
        f"{record['comparisons']:,} comparisons so far, KL about {record['kl']:.1f}."
        + (f" The step before won {record['step_win_rate']:.2f} on fresh verdicts: {test}." if test else "")
        + (f" Replies began to {record['unsound']}, so the adapter goes no further." if record.get("unsound") else "")
        + (f" About {tqdm.format_interval(seconds_left)} of tuning left." if seconds_left else "")
    )
