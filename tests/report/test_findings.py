import pytest

from rlhfcomp.report.findings import length_finding, more_kl_finding, more_verdicts_finding, system_prompt_finding
from rlhfcomp.report.win_rates import tally


def won(wins, pairs=100):
    return tally(["tuned"] * wins + ["base"] * (pairs - wins))


def summary(kls=(1, 4.3, 4.3, 4.3), tests=(), verdicts=200, evidence=20, **held_out):
    """`tests` are the outcomes and win rates in the last rounds."""
    rounds = [{"kl": kl, "comparisons": verdicts * n, "evidence": evidence} for n, kl in enumerate(kls, start=1)]
    for record, (outcome, rate) in zip(reversed(rounds), reversed(tests), strict=False):
        record |= {"last_step": outcome, "step_win_rate": rate}
    held_out = won(75) | {"kl": kls[-1]} | held_out
    return {"held_out": held_out, "rounds": rounds, "max_kl": 5, "comparisons": rounds[-1]["comparisons"]}


GAINING, FLAT = [("confirmed", 0.62)], [("kept", 0.51), ("undone", 0.45)]
NO_JUDGE = tally([]) | {"pair_accuracy": 0.99, "pair_accuracy_interval": [0.94, 1]}


@pytest.mark.parametrize(
    ("run", "answer", "reason"),
    [
        (summary(tests=GAINING), "Probably", "no more KL"),
        (summary(kls=(0.5, 1, 2, 2.5), tests=GAINING), "Probably", "leaves room"),
        (summary(kls=(1, 2, 4.3, 4.3), tests=GAINING), "Cannot tell", "from 2.0 to 4.3"),
        (summary(kls=(1, 4.3, 4.3, 4.3), tests=[("undone", 0.4), *GAINING]), "Cannot tell", "from 1.0 to 4.3"),
        (summary(tests=GAINING, **won(98)), "Probably not", "already 0.98"),
        (summary(tests=GAINING, **won(4, pairs=4)), "Probably", "no more KL"),
        (summary(tests=GAINING, **NO_JUDGE), "Probably not", "pair accuracy"),
        (summary(tests=GAINING, tuning_judge=won(97)), "Probably not", "evaluation judge"),
        (summary(tests=GAINING, **won(25)), "Probably not", "worse"),
        (summary(tests=FLAT), "Probably not", "gained nothing"),
        (summary(tests=FLAT, verdicts=12), "Cannot tell", "too little"),
        (summary(tests=[*GAINING, ("kept", 0.52)]), "Cannot tell", "too little"),
        (summary(evidence=-2, **won(50)), "Cannot tell", "noise"),
        (summary(evidence=0.2), "Probably", "noise"),
        (summary(), "Cannot tell", "No step"),
    ],
)
def test_whether_more_verdicts_would_help(run, answer, reason):
    finding = more_verdicts_finding(run)
    assert (finding.answer, reason in finding.reason) == (answer, True)


def curve(strength, gain):
    points = [{"strength": 1, "win_rate": 0.7}, {"strength": strength, "win_rate": 0.7, "gain_interval": gain}]
    return summary(strengths={"points": points})


@pytest.mark.parametrize(
    ("run", "answer"),
    [
        (summary(kls=(1, 2)), "Probably not"),
        (summary(kls=(1, 2)) | {"found_its_strength": True}, "Cannot tell"),
        (summary(kls=(2,)) | {"found_its_strength": True, "rounds": [{"kl": 2, "peak_kl": 2}]}, "Probably not"),
        (summary(), "Cannot tell"),
        (curve(1.5, [0.02, 0.2]), "Probably"),
        (curve(1.5, [-0.02, 0.2]), "Cannot tell"),
        (curve(1.5, [-0.2, -0.02]), "Probably not"),
        (curve(0.5, [0.02, 0.2]), "Probably not"),
        (curve(0.5, [-0.2, -0.02]), "Cannot tell"),
    ],
)
def test_whether_a_larger_max_kl_would_help(run, answer):
    assert more_kl_finding(run).answer == answer


@pytest.mark.parametrize(
    ("overall", "similar", "answer"),
    [
        (won(85), won(32, 40), "No"),
        (won(85), won(20, 40), "It may"),
        (won(85), won(3, 4), "Cannot tell"),
        (won(85), won(0, 0), "Cannot tell"),
        (won(55), won(20, 40), "There is no clear gain"),
    ],
)
def test_whether_the_gain_is_from_length(overall, similar, answer):
    assert length_finding(overall, similar).answer.removesuffix(" to explain") == answer


@pytest.mark.parametrize(
    ("head_to_head", "words"),
    [
        (won(70), "The adapter is better"),
        (won(56), "as good as the adapter"),
        (won(30), "This system prompt is better"),
        (won(0, 0), "Not compared"),
    ],
)
def test_whether_a_system_prompt_would_do(head_to_head, words):
    tried = {"prompts": 100, "adapter_against_it": head_to_head, "against_base": won(60), "kl": 9}
    finding = system_prompt_finding(tried, adapter_kl=4)
    assert words in finding.answer
    assert "Its KL is 9.00 nats per reply, and the adapter's is 4.00" in finding.reason
