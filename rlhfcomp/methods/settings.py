"""The recipe's sections that concern the method, and which of them go together. This file needs no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, ValidationInfo, field_validator

from rlhfcomp.config.plugins import locate_reference
from rlhfcomp.config.settings import Settings
from rlhfcomp.methods.adapter_settings import AnyAdapterSettings, LearnedSettings

FeedbackName = Literal["replay", "duel", "dataset"]

VERDICT_TR = "verdict-tr"
USUAL_MAX_KL = 5.0
_STEER_KEYS = ("dim", "layers", "gates", "whiten")
_LARGE_GROUP, _CALLS_FOR_LARGE_GROUPS = 8, 256
"""Choices. `python -m benchmarks.preferences --only part` compares them with groups of four."""


class OptimizerSettings(Settings):
    # The other keys are the method's own options, which the method checks.
    model_config = ConfigDict(extra="allow")

    method: str = VERDICT_TR
    """verdict-tr, a method of `minimize`, or your own as FILE.py:NAME. Its options go beside this key. The default
    becomes posterior-tr if the recipe names such an option, duel feedback, or an adapter other than learned."""

    @field_validator("method")
    @classmethod
    def _locate_plugin(cls, method: str, info: ValidationInfo) -> str:
        return locate_reference(method, info) if ":" in method else method


class VerdictTRSettings(Settings):
    extra_replies: int = Field(default=128, ge=0)
    """How many further replies are sampled and ranked by a model of the judge, at no judge call. An extension of the
    run samples as many again. The default falls for replies of over 192 tokens. 0 uses real verdicts only."""
    test_steps: bool = True
    """Test each step on the next round's verdicts, against the adapter before that step."""
    curvature: bool | None = None
    """Measure the Hessian along the adapter's own direction, and stop at the peak that it predicts. By default this is
    on unless max_kl is given."""
    repetition_penalty: float = Field(default=0.3, ge=0)
    """The weight of a penalty on replies that repeat themselves, where the judge's preference has weight 1. It starts
    when replies repeat more than they did before tuning, and grows to twice this value."""


class ReplaySettings(Settings):
    rounds: int = Field(default=4, ge=1)
    """How many times new replies are sampled and judged. By default verdict-tr takes 2 to 8, depending on the budget.
    It also adds rounds to keep each one within 512 replies."""
    replies_per_prompt: int = Field(default=4, ge=2, le=64)
    """How many replies to a prompt are compared with each other. By default verdict-tr takes 8 if the judge gives
    scores and the budget has at least 256 calls."""
    max_reply_tokens: int = Field(default=256, ge=1)
    """Under dataset feedback, longer replies are cut to this many tokens."""
    cache_tokens: int = Field(default=500_000, ge=1)
    """How many reply tokens a method other than verdict-tr keeps, at about 2 kB each. The oldest rounds go first."""


class BudgetSettings(Settings):
    judge_calls: int = Field(default=1024, ge=0)
    """The most judge calls that tuning may make. Evaluation is counted separately."""
    comparisons: int | None = Field(default=None, ge=1)
    """The most comparisons that tuning may make. For verdict-tr a comparison is a verdict, and by default there is no
    limit. Any other method gets 1,000, plus 4 for each judge call."""

    @property
    def comparison_limit(self) -> int:
        return self.comparisons or 1000 + 4 * self.judge_calls


@dataclass(frozen=True)
class MethodSettings:
    """The part of a recipe that a method sees."""

    optimizer: OptimizerSettings
    adapter: AnyAdapterSettings
    feedback: FeedbackName
    replay: ReplaySettings
    verdict_tr: VerdictTRSettings
    budget: BudgetSettings
    hints: Sequence[str]
    max_kl: float | None

    @property
    def is_verdict_tr(self) -> bool:
        return self.optimizer.method == VERDICT_TR

    @property
    def reads_pairs(self) -> bool:
        """Whether the verdicts come from a file of chosen and rejected replies, and not from a judge."""
        return self.feedback == "dataset"

    @property
    def kl_limit(self) -> float:
        return self.max_kl or USUAL_MAX_KL

    def with_defaults(self, judge_ranks: bool) -> Self:
        """Fill in the defaults that depend on the method and the judge."""
        if self.reads_pairs or not self.is_verdict_tr:  # Only fresh verdicts can find the adapter's strength.
            return replace(self, max_kl=self.kl_limit)
        # A rank among more replies says more for each call, but a small budget is better spread over many prompts.
        affordable = self.budget.judge_calls >= _CALLS_FOR_LARGE_GROUPS and not self.budget.comparisons
        if judge_ranks and affordable and "replies_per_prompt" not in self.replay.model_fields_set:
            return replace(self, replay=self.replay.model_copy(update={"replies_per_prompt": _LARGE_GROUP}))
        return self

    def check(self) -> None:
        """Raise ValueError for a key that the method would ignore."""
        method = self.optimizer.method
        if self.hints and self.reads_pairs:
            raise ValueError("A hint changes sampled replies, and a file of pairs samples none. Remove 'hint'.")
        if not self.is_verdict_tr:
            # Runs of formats 2 and 3 stored curvature: false, whatever their method.
            if self.verdict_tr not in (VerdictTRSettings(), VerdictTRSettings(curvature=False)):
                raise ValueError(f"The keys under 'verdict_tr' do nothing for {method}. Remove them.")
            if self.hints:
                raise ValueError(f"Only verdict-tr learns from hints, not {method}. Remove one of the two.")
            return
        if self.feedback == "duel":
            raise ValueError("verdict-tr has no use for feedback: duel. Use replay, or another method.")
        if self.adapter.kind != "learned":
            raise ValueError(f"verdict-tr cannot tune '{self.adapter.kind}'. Use the kind learned, or posterior-tr.")
        if unused := sorted(self.optimizer.model_extra or ()):
            raise ValueError(f"verdict-tr has no key 'optimizer.{unused[0]}'. Its keys go under 'verdict_tr'.")
        for key in ("dim", "whiten"):
            if getattr(self.adapter, key) != getattr(LearnedSettings(), key):
                raise ValueError(f"'adapter.{key}' does nothing for verdict-tr. Remove it, or name another method.")


def choose_method(adapter: Mapping[str, Any], optimizer: Mapping[str, Any], feedback: object) -> tuple[str, str, str]:
    """The method and the adapter kind for these keys as written, and a line for the user if a key implied either."""
    kind = adapter.get("kind", "learned" if "backward" in adapter else None)
    # Each of these has no meaning for verdict-tr with its learned adapter.
    causes = [f"optimizer.{key}" for key in optimizer if optimizer[key] != VERDICT_TR]
    if "method" not in optimizer:
        causes += ["feedback: duel"] * (feedback == "duel")
        causes += ["adapter.kind"] * (kind not in (None, "learned"))
        causes += [f"adapter.{key}" for key in _STEER_KEYS if key in adapter and kind is None]
    method = optimizer.get("method", "posterior-tr" if causes else VERDICT_TR)
    implied = {"optimizer.method": method} if causes and "method" not in optimizer else {}
    if kind is None and (kind := "learned" if method == VERDICT_TR else "steer") == "steer":
        implied["adapter.kind"] = kind
    keys = " and ".join(f"{key}: {value}" for key, value in implied.items())
    line = f"'{causes[0]}' implies {keys}. Set {' or '.join(implied)} to choose otherwise." if implied else ""
    return method, kind, line
