"""Where tuning starts: at the base model or at a distilled hint, with the adapter's coordinates and its KL limit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from tqdm import tqdm

from rlhfcomp.methods.interface import Inputs, Round
from rlhfcomp.methods.kl_search import CHECK_REPLIES
from rlhfcomp.methods.verdict_tr.adapter import LoraSpace, calibrate_space
from rlhfcomp.methods.verdict_tr.distilling import DISTILLED_REPLIES, HINT_SHARE, distil
from rlhfcomp.methods.verdict_tr.gradients import Differentiator
from rlhfcomp.methods.verdict_tr.hints import Teacher, try_hints
from rlhfcomp.methods.verdict_tr.soundness import Soundness
from rlhfcomp.methods.verdict_tr.trust_region import default_ceiling
from rlhfcomp.methods.verdict_tr.verdicts import RoundReplies, VerdictSource
from rlhfcomp.policy.edits import BASE
from rlhfcomp.progress import say

_HINT_HEADROOM = 1.5
"""A choice. With no `max_kl`, a hint raises the ceiling by this multiple of its KL. That KL is only an estimate, and
obeying the hint every time takes more."""


@dataclass(frozen=True)
class Start:
    max_kl: float
    """The limit on the KL from the base model: the recipe's, or the ceiling that the run chose."""
    allowance: float
    """The limit on the KL from the start. It is less than `max_kl` where tuning starts at a hint."""
    text: Soundness | None = None
    """The soundness of the start's own replies. None for a file of pairs, and for a run that began before format 4."""
    hint_win_rates: Mapping[str, float] = field(default_factory=dict)
    hints_kept: Sequence[str] = ()

    def record(self) -> dict[str, Any]:
        return {"start": asdict(self)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any], max_kl: float) -> Self:
        """`max_kl` is used if the record is from before format 4."""
        stored = record.get("start", {"max_kl": max_kl, "allowance": max_kl, "text": None})
        return cls(**stored | {"text": stored["text"] and Soundness(**stored["text"])})


def find_start(
    inputs: Inputs, differentiator: Differentiator, source: VerdictSource, plan: Sequence[Round]
) -> tuple[LoraSpace, Start]:
    settings, first = inputs.settings, plan[0]
    rates: dict[str, float] = {}
    kept: list[str] = []
    rank, hint = settings.adapter.known_rank, None
    if drawn := source.sample_early(first):
        _say_how_long(inputs, plan, drawn)
    if drawn and settings.hints:
        verdicts = source.verdicts(first, 0, drawn)  # The first round will find these in the log.
        rates, kept = try_hints(settings.hints, drawn, verdicts)
        if kept:
            teacher = Teacher.from_trial(inputs.policy, settings.hints, kept, drawn, verdicts)
            with inputs.clock("distilling"):
                hint = distil(inputs, differentiator, teacher, -(-rank // 2))
    replies, hint_kl = (hint.replies, hint.kl) if hint else (source.replies_to_calibrate_on(first), 0.0)
    with inputs.clock("calibrating"):
        space = calibrate_space(differentiator, replies, rank, inputs.seed, hint.edit if hint else BASE)

    if (max_kl := settings.max_kl) is None:
        allowance = default_ceiling(replies)
        max_kl = round(allowance + _HINT_HEADROOM * hint_kl, 1)
        say(
            f"No max_kl was given, so tuning goes on while verdicts improve and the text stays sound, "
            f"up to {max_kl:g} nats per reply{', which allows for the hint' * bool(hint)}."
        )
    else:
        allowance = max(max_kl - hint_kl, (1 - HINT_SHARE) * max_kl)
    text = hint.text if hint else Soundness.of(replies) if source.samples else None
    return space, Start(max_kl, allowance, text, rates, kept)


def _say_how_long(inputs: Inputs, plan: Sequence[Round], first: RoundReplies) -> None:
    """Extrapolate from the first round's sampling time. Reading a reply back costs about as much as writing it."""
    replies_per_call, hint_count = len(first.judged) / plan[0].judge_calls, len(inputs.settings.hints)
    tuning = sum(replies_per_call * planned.judge_calls + planned.extra_replies for planned in plan)
    checking = CHECK_REPLIES + 2 * DISTILLED_REPLIES * bool(hint_count)
    evaluating = inputs.held_out_count * (2 + hint_count)
    per_reply = inputs.clock.read().get("sampling", 0.0) / len(first.replies)
    seconds = per_reply * (2 * (tuning + checking) + 1.5 * evaluating)
    say(f"The whole run will take about {tqdm.format_interval(seconds)}, plus the judge's time.")
