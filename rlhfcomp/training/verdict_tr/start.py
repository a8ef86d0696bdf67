"""Where tuning starts: at the base model or at a distilled hint, with the adapter's coordinates and its KL limit."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from tqdm import tqdm

from rlhfcomp import distributed
from rlhfcomp.adapters.learned import LearnedBuilder, LoraSpace
from rlhfcomp.feedback.base import Round, RoundReplies, VerdictSource
from rlhfcomp.feedback.sampled_verdicts import REPLIES_TO_CALIBRATE, SampledVerdicts
from rlhfcomp.judges.protocol import Verdict
from rlhfcomp.policy.edits import BASE, Edit
from rlhfcomp.policy.replies import Reply
from rlhfcomp.progress import say
from rlhfcomp.training.job import Job
from rlhfcomp.training.kl_limit import TARGET_SHARE, check_size, fit_strength
from rlhfcomp.training.verdict_tr import hints
from rlhfcomp.training.verdict_tr.soundness import Soundness
from rlhfcomp.training.verdict_tr.strength import default_ceiling

_REPLIES_FOR_THE_HINTS_KL = 32
_HINT_SHARE = 0.7
"""The most of a given `max_kl` that a hint may take, so that verdicts can still improve on it. A choice."""
_HINT_HEADROOM = 1.5
"""With no `max_kl`, a hint raises the ceiling by this multiple of its KL. Obeying it always takes more KL than the
system prompt does, which is obeyed at times. A choice."""


@dataclass(frozen=True)
class Start:
    max_kl: float
    """The limit on the KL from the base model: the recipe's, or the ceiling that the run chose."""
    allowance: float
    """The limit on the KL from the start. It is less than `max_kl` where tuning starts at a hint."""
    text: Soundness | None = None
    """That of the start's own replies. None for a file of pairs, and for a run that began before format 4."""
    hint_win_rates: Mapping[str, float] = field(default_factory=dict)
    hints_kept: Sequence[str] = ()

    def record(self) -> dict[str, Any]:
        return {"start": asdict(self)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any], max_kl: float) -> Self:
        """`max_kl` serves a calibration from before format 4."""
        stored = record.get("start", {"max_kl": max_kl, "allowance": max_kl, "text": None})
        return cls(**stored | {"text": stored["text"] and Soundness(**stored["text"])})


def find_start(
    job: Job, builder: LearnedBuilder, source: VerdictSource, plan: Sequence[Round]
) -> tuple[LoraSpace, Start]:
    first = plan[0]
    rates: dict[str, float] = {}
    kept: list[str] = []
    if isinstance(source, SampledVerdicts):
        drawn = source.sample_early(first)
        _say_how_long(job, plan, drawn)
        if job.recipe.hints:  # The first round will find these verdicts in the log.
            rates, kept = _try_hints(job.recipe.hints, drawn, source.verdicts(first, 0, drawn))
    with job.clock("distilling") if kept else nullcontext():
        shown = hints.hinted_replies(job, "\n".join(kept)) if kept else []
        hint, hint_kl = _distilled(job, builder, shown) if shown else (BASE, 0.0)
    replies = [replace(reply, trace={}) for reply in shown] or source.replies_to_calibrate_on(first)
    with job.clock("calibrating"):
        space = builder.calibrate_space(replies[:REPLIES_TO_CALIBRATE] if shown else replies, hint)

    if job.recipe.max_kl is None:
        allowance = default_ceiling(replies)
        max_kl = round(allowance + _HINT_HEADROOM * hint_kl, 1)
        say(
            f"No max_kl was given, so tuning goes on while verdicts improve and the text stays sound, "
            f"up to {max_kl:g} nats per reply{', which allows for the hint' * bool(shown)}."
        )
    else:
        max_kl = job.recipe.max_kl
        allowance = max(max_kl - hint_kl, (1 - _HINT_SHARE) * max_kl)
    return space, Start(max_kl, allowance, Soundness.of(replies) if source.samples else None, rates, kept)


def _say_how_long(job: Job, plan: Sequence[Round], first: RoundReplies) -> None:
    """From the time that the first round's replies took. Reading a reply back costs about as much as writing it."""
    judged = first.prompts_judged * first.replies_per_prompt / plan[0].judge_calls
    tuning = sum(judged * planned.judge_calls + planned.extra_replies for planned in plan)
    checking = check_size(round(tuning)) + 2 * hints.DISTILLED_REPLIES * bool(job.recipe.hints)
    evaluating = len(job.held_out_prompts) * (2 + len(job.recipe.hints))
    seconds = job.clock.read().get("sampling", 0.0) / len(first.replies) * (2 * (tuning + checking) + 1.5 * evaluating)
    say(f"The whole run will take about {tqdm.format_interval(seconds)}, plus the judge's time.")


def _try_hints(
    given: Sequence[str], drawn: RoundReplies, verdicts: Sequence[tuple[int, int, Verdict]]
) -> tuple[dict[str, float], list[str]]:
    """Each hint's win rate in the first round, and those that are kept."""
    trials = hints.trials(drawn, verdicts, given)
    kept = hints.worth_keeping(trials)
    for hint, test in trials.items():
        result = f"won {test.win_rate:.2f} on {test.groups} prompts" if test else "got too few verdicts to judge"
        say(f"The hint '{hint}' {result}, and is {'kept' if hint in kept else 'dropped'}.")
    return {hint: test.win_rate for hint, test in trials.items() if test}, kept


def _distilled(job: Job, builder: LearnedBuilder, shown: Sequence[Reply]) -> tuple[Edit, float]:
    """The hint as an edit, and its KL from the base model. It is weakened if `max_kl` leaves no room for it."""
    some = [replace(reply, trace={"hidden": reply.trace["teacher"]}) for reply in shown[:_REPLIES_FOR_THE_HINTS_KL]]
    kl = job.policy.kl_from_base(some).mean().item()
    # Each step needs the one before, and is too small to share, so one process takes them all.
    hint = distributed.on_main(lambda: hints.distil(builder, shown, job.recipe.seed).to("cpu"))
    hint = hint.to(job.policy.model.device)
    max_kl = job.recipe.max_kl
    if max_kl is None or kl <= _HINT_SHARE * TARGET_SHARE * max_kl:
        return hint, kl
    say(
        f"The hint moves the model by {kl:.1f} nats, so max_kl ({max_kl:g}) holds only a part of it. "
        "Leave max_kl out to keep all."
    )
    fit = fit_strength(job, hint.scaled, _HINT_SHARE * TARGET_SHARE * max_kl, max_kl, check_size(0), strongest=1.0)
    return hint.scaled(fit.strength), fit.kl
