"""The table of feedback modes, and the `replay` section of a recipe. This file needs no torch."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from rlhfcomp.config.settings import Settings

if TYPE_CHECKING:
    from rlhfcomp.feedback.base import Feedback, VerdictSource


@dataclass(frozen=True)
class Mode:
    """What must be known of a mode before torch is imported."""

    implementation: str
    source: str
    """Where verdict-tr, and an adapter that learns its directions, get judged replies from."""
    judges_replies: bool = True
    """False where a verdict stands for two adapters. Such a mode serves the comparison optimizers alone."""
    reads_pairs: bool = False
    """Whether its verdicts come from a file of chosen and rejected replies, and not from a judge."""

    def load(self) -> "type[Feedback]":
        return resolve_name(self.implementation)

    def load_source(self) -> "type[VerdictSource]":
        return resolve_name(self.source)


_SAMPLED = "rlhfcomp.feedback.sampled_verdicts:SampledVerdicts"
MODES = {
    "replay": Mode("rlhfcomp.feedback.replay:Replay", _SAMPLED),
    "duel": Mode("rlhfcomp.feedback.duel:Duel", _SAMPLED, judges_replies=False),
    "dataset": Mode("rlhfcomp.feedback.dataset:Dataset", "rlhfcomp.feedback.dataset:WrittenPairs", reads_pairs=True),
}

if TYPE_CHECKING:
    ModeName = str
else:
    ModeName = Literal[tuple(MODES)]


class ReplaySettings(Settings):
    rounds: int = Field(default=4, ge=1)
    """How many times new replies are sampled and judged. verdict-tr adds rounds to keep each within 512 replies. If
    this is left out, it takes up to 8, by the size of the budget."""
    replies_per_prompt: int = Field(default=4, ge=2, le=64)
    """How many replies to a prompt are compared with each other. If this is left out, verdict-tr takes 8 where the
    judge gives scores and the budget has 256 calls or more."""
    max_reply_tokens: int = Field(default=256, ge=1)
    """Under dataset feedback, longer replies are cut to this many tokens."""
    cache_tokens: int = Field(default=500_000, ge=1)
    """The most reply tokens that a comparison optimizer keeps, at about 2 kB each. The oldest rounds go first."""
