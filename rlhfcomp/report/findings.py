"""Plain answers from a run's figures. Each gives its reason, and says so where the figures cannot tell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from rlhfcomp.report.win_rates import games_the_tuning_judge

PROBABLY, PROBABLY_NOT, CANNOT_TELL = "Probably", "Probably not", "Cannot tell"

_NEARLY_ALWAYS, _SURELY_MOSTLY = 0.95, 0.85
"""From this win rate, with this lower end of its interval, the held-out test could not show a further gain."""
_CLEAR_EVIDENCE = 1.0
"""The log Bayes factor from which Kass and Raftery (1995) call evidence positive."""
_SPENT_SHARE = 0.65
"""A run that used less than this share of max_kl was not held back by the limit. A choice."""
_SAME_KL = 1.1
_ENOUGH_VERDICTS = 256
"""This many independent pairs give a win rate a standard error of 0.03. With far fewer, tests miss real gains."""

Figures = Mapping[str, Any]


@dataclass(frozen=True)
class Finding:
    answer: str
    reason: str


def with_interval(rate: float, interval: Sequence[float]) -> str:
    return f"{rate:.2f} (95% interval {interval[0]:.2f} to {interval[1]:.2f})"


def rate_of(tally: Figures) -> str:
    return with_interval(tally["win_rate"], tally["win_rate_interval"])


def strength_points(held_out: Figures) -> list[Figures]:
    return [point for point in held_out.get("strengths", {}).get("points", []) if point["win_rate"] is not None]


def verdicts_in(tally: Figures) -> int:
    return tally["wins"] + tally["ties"] + tally["losses"]


def system_prompt_finding(tried: Figures, adapter_kl: float) -> Finding:
    """Is the base model under this system prompt as good as the adapter?"""
    if not tried["prompts"]:
        return Finding("Not tried", "With it, no held-out prompt leaves room for a reply in the model's window.")
    kl = f"Its KL is {tried['kl']:.2f} nats per reply, and the adapter's is {adapter_kl:.2f}."
    head_to_head, against_base = tried["adapter_against_it"], tried["against_base"]
    if head_to_head["win_rate"] is None:
        return Finding("Not compared", f"No judge gave a verdict between the two. {kl}")
    low, high = head_to_head["win_rate_interval"]
    if low > 0.5:
        answer = "The adapter is better than this system prompt"
    elif high < 0.5:
        answer = "This system prompt is better than the adapter"
    else:
        answer = f"This system prompt is as good as the adapter, as far as {verdicts_in(head_to_head)} prompts can tell"
    reason = f"Head to head, the adapter wins {rate_of(head_to_head)}."
    if against_base["win_rate"] is not None:
        reason += f" Against the base model, the system prompt wins {rate_of(against_base)}."
    return Finding(answer, f"{reason} {kl}")


def length_finding(held_out: Figures, similar: Figures) -> Finding | None:
    """Does the gain come from length alone? `similar` is the tally of the pairs of similar length."""
    if held_out["win_rate"] is None:
        return None
    if not (pairs := verdicts_in(similar)):
        return Finding(CANNOT_TELL, "There are no pairs of differing replies of similar length to compare.")
    low, high = similar["win_rate_interval"]
    reason = f"Among {pairs} pair{'s' * (pairs > 1)} of similar length, the win rate is {rate_of(similar)}."
    if low > 0.5:
        return Finding("No", reason)
    if held_out["win_rate_interval"][0] <= 0.5:
        return Finding("There is no clear gain to explain", reason)
    if high < held_out["win_rate"]:
        return Finding("It may", f"{reason} That is clearly under the {held_out['win_rate']:.2f} of all pairs.")
    return Finding(CANNOT_TELL, f"{reason} That fits both the full gain and none.")


def more_verdicts_finding(summary: Figures) -> Finding:
    """Would more verdicts help? The first rule that applies answers."""
    held_out, rounds = summary["held_out"], summary["rounds"]
    key, name = ("pair_accuracy", "pair accuracy") if held_out["win_rate"] is None else ("win_rate", "win rate")
    rate, (low, high) = held_out.get(key), held_out.get(f"{key}_interval") or (0, 1)
    if rate and rate >= _NEARLY_ALWAYS and low >= _SURELY_MOSTLY:
        return Finding(PROBABLY_NOT, f"The {name} is already {rate:.2f}, so this test could show little more.")
    if games_the_tuning_judge(held_out):
        return Finding(PROBABLY_NOT, "The tuning judge may be gamed: the evaluation judge sees clearly less gain.")
    if high < 0.5:
        return Finding(PROBABLY_NOT, "The verdicts so far made the adapter worse than the base model. Check the judge.")

    evidence = next((record["evidence"] for record in reversed(rounds) if "evidence" in record), None)
    if evidence is not None and evidence < _CLEAR_EVIDENCE:
        faint = f"{summary['comparisons']:,} verdicts barely differ from noise (evidence {evidence:.1f})"
        if low > 0.5:
            return Finding(PROBABLY, f"The held-out gain is clear, though the {faint}.")
        return Finding(
            CANNOT_TELL,
            f"The {faint}. More may find a faint preference, but none will help if the judge answers at random.",
        )
    return _from_step_tests(summary)


def _from_step_tests(summary: Figures) -> Finding:
    """A step that wins at the same KL shows that verdicts improved the direction, and not only the strength."""
    rounds = summary["rounds"]
    tested = [index for index, record in enumerate(rounds) if "last_step" in record]
    if not tested:
        return Finding(CANNOT_TELL, "No step of this run was tested on fresh verdicts. Raise the budget to find out.")
    last = rounds[tested[-1]]
    won = f"The last step that was tested won {last['step_win_rate']:.2f} against the adapter before it"
    if last["last_step"] == "confirmed":
        before, after = _kl_around_step(rounds, tested[-1] - 1)
        if after <= _SAME_KL * before:
            return Finding(PROBABLY, f"{won}, with no more KL. So verdicts were still improving its direction.")
        if _kl_spent(summary) < _SPENT_SHARE * summary["max_kl"]:
            return Finding(PROBABLY, f"{won}, and max_kl leaves room for more such steps.")
        return Finding(
            CANNOT_TELL,
            f"{won}, but it also raised the KL from {before:.1f} to {after:.1f}, and max_kl leaves no room to repeat "
            "that. No later step was tested.",
        )
    recent = [rounds[index] for index in tested[-2:]]
    verdicts = sum(rounds[index]["comparisons"] - rounds[index - 1]["comparisons"] for index in tested[-2:])
    mean = fmean(record["step_win_rate"] for record in recent)
    if len(recent) == 2 and recent[0]["last_step"] != "confirmed" and mean <= 0.5 and verdicts >= _ENOUGH_VERDICTS:
        return Finding(
            PROBABLY_NOT,
            f"The last two steps that were tested gained nothing: they won {mean:.2f} on average, in rounds of "
            f"{verdicts:,} verdicts in all. A few more rounds like them would add little.",
        )
    return Finding(CANNOT_TELL, f"{won}, which shows no clear gain and is too little to rule one out.")


def _kl_spent(summary: Figures) -> float:
    """A round's own KL leaves out that of a distilled hint."""
    return summary["tuning_kl"] if summary.get("hints_kept") else summary["rounds"][-1]["kl"]


def _kl_around_step(rounds: Sequence[Figures], step: int) -> tuple[float, float]:
    """The KL before and after the step of the round at that index. Steps that were undone are skipped."""
    start = step - 1
    while start >= 0 and rounds[start + 1].get("last_step") == "undone":
        start -= 1
    return rounds[start]["kl"] if start >= 0 else 0.0, rounds[step]["kl"]


def more_kl_finding(summary: Figures) -> Finding:
    """Would a larger max_kl help?"""
    spent, limit = _kl_spent(summary), summary["max_kl"]
    if summary.get("found_its_strength") and any(record.get("unsound") for record in summary["rounds"]):
        return Finding(PROBABLY_NOT, "At a larger KL the replies began to degenerate, so the run went no further.")
    if max(spent, summary["held_out"]["kl"]) < _SPENT_SHARE * limit:
        stopped = f"Tuning stopped at about {spent:.1f} nats of the {limit:g} that it allows"
        if summary.get("found_its_strength") and "peak_kl" not in summary["rounds"][-1]:
            # Such a run starts well under its ceiling, and a short one may have no time to reach it.
            return Finding(CANNOT_TELL, f"{stopped}, for want of verdicts. Raise the budget, or give max_kl.")
        return Finding(PROBABLY_NOT, f"{stopped}.")
    points = strength_points(summary["held_out"])
    compared = [point for point in points if point.get("gain_interval")]
    stronger = [point for point in compared if point["strength"] > 1]

    def against_1(point: Figures) -> str:
        at_1 = next(other["win_rate"] for other in points if other["strength"] == 1)
        return f"The win rate is {point['win_rate']:.2f} at strength {point['strength']:g}, and {at_1:.2f} at 1"

    if better := [point for point in stronger if point["gain_interval"][0] > 0]:
        return Finding(PROBABLY, f"{against_1(better[0])}. Read such replies first: a judge can be gamed.")
    against = [point for point in compared if point["strength"] < 1 and point["gain_interval"][0] > 0]
    if against := against + [point for point in stronger[:1] if point["gain_interval"][1] < 0]:
        return Finding(PROBABLY_NOT, f"{against_1(against[0])}.")
    if stronger:
        return Finding(CANNOT_TELL, f"{against_1(stronger[0])}, which is within chance.")
    advice = "Try a stronger adapter on the chat page, or set evaluation.strengths to [1.5] in the next run."
    return Finding(CANNOT_TELL, f"The run reached the limit. {advice}")
