"""What a run decides for itself: its strength, the length of its replies, and where its judge calls go."""

import json
from collections import Counter
from dataclasses import replace
from statistics import fmean, median

import pytest
import torch
from safetensors.torch import load_file

import rlhfcomp
from rlhfcomp.data.records import Prompt
from rlhfcomp.evaluation.metrics import repetition
from rlhfcomp.methods.verdict_tr import trust_region
from rlhfcomp.methods.verdict_tr.method import VerdictTR
from rlhfcomp.methods.verdict_tr.soundness import Soundness
from rlhfcomp.policy.edits import BASE
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Reply
from rlhfcomp.samplers.in_process import InProcessSampler
from tests.support.models import PROMPTS, tiny_model, tiny_tokenizer
from tests.support.runs import count_letters, rows_of, weights_of


def tune(folder, judge=count_letters, model=None, tokenizer=None, **keys):
    usual = {"data.path": PROMPTS[:48], "data.held_out": PROMPTS[48:64], "budget.judge_calls": 128, "judge": judge}
    usual |= {"generation.max_new_tokens": 8, "verdict_tr.extra_replies": 64, "evaluation.strengths": []}
    return rlhfcomp.tune(
        model=model or tiny_model(), tokenizer=tokenizer or tiny_tokenizer(), output_dir=folder, **usual | keys
    )


def script_replies(monkeypatch, tokens_for):
    """The sampler's replies are replaced by these tokens, cut to the limit."""

    def sample(self, requests, edit=BASE, taps=None, advance=None):
        limit = self.policy.settings.reply_tokens
        replies = [self._as_reply(request, tuple(tokens_for(request))[:limit]) for request in requests]
        return replies if taps is None else self.policy.teacher_force(replies, edit, taps)

    monkeypatch.setattr(InProcessSampler, "sample", sample)


def test_with_no_max_kl_it_goes_on_while_verdicts_improve_and_stays_under_its_stated_ceiling(tmp_path, capsys):
    growth = []
    for seed in range(3):  # A random model learns little, so one seed may show no gain.
        summary = tune(tmp_path / str(seed), seed=seed, **{"budget.judge_calls": 512})
        assert summary["held_out"]["kl"] <= summary["max_kl"] == pytest.approx(2 * 8**0.5, abs=0.2)
        assert f"up to {summary['max_kl']:g} nats" in capsys.readouterr().err
        growth.append(summary["held_out"]["kl"] / summary["rounds"][0]["reach"])
    assert median(growth) > 1.5


@pytest.mark.parametrize(
    ("budgets", "hint", "expected"), [([256], None, 16), ([256], "Total", 0), ([64, 320], None, 0)]
)
def test_only_a_run_that_begins_large_and_unhinted_learns_from_prompts(tmp_path, monkeypatch, budgets, hint, expected):
    covered, extend = set(), Policy.with_end_of_prompt

    def watched(self, reply, tokens):
        if reply.prompt.text in PROMPTS:  # The start-up check has its own prompt.
            covered.add(tokens)
        return extend(self, reply, tokens)

    monkeypatch.setattr(Policy, "with_end_of_prompt", watched)
    for calls in budgets:
        tune(tmp_path, **{"budget.judge_calls": calls} | ({"hint": hint} if hint else {}))
    assert covered == {expected}


def test_an_adapter_whose_final_replies_are_unsound_is_weakened(tmp_path, monkeypatch):
    finish = VerdictTR.finish

    def finish_with_loops(self, records):
        monkeypatch.setattr(Soundness, "fault_beside", lambda *_: "repeat themselves")
        return finish(self, records)

    monkeypatch.setattr(VerdictTR, "finish", finish_with_loops)
    monkeypatch.setattr(trust_region, "_FIRST_REACH", 1.0)
    summary = tune(tmp_path, seed=1, **{"budget.judge_calls": 256})
    assert summary["tuning_kl"] < 0.8 * summary["rounds"][-1]["kl"]
    assert any("The adapter was weakened" in warning for warning in summary["warnings"])


def test_a_judge_that_rewards_a_loop_gets_the_whole_kl_only_with_a_given_max_kl(tmp_path):
    def loops(prompts, replies):
        return [repetition(reply) for reply in replies]

    def run(name, **keys):
        keys |= {"generation.max_new_tokens": 32, "generation.temperature": 0.3, "budget.judge_calls": 256}
        return tune(tmp_path / name, loops, **keys)

    own = run("guarded", **{"verdict_tr.repetition_penalty": 0})
    free = run("free", max_kl=own["max_kl"], **{"verdict_tr.repetition_penalty": 0})
    run("penalized", max_kl=own["max_kl"])
    assert "repeat themselves" in [record["unsound"] for record in own["rounds"]]
    assert own["tuning_kl"] < 0.7 * free["tuning_kl"]
    assert weights_of(tmp_path / "penalized") != weights_of(tmp_path / "free")


@pytest.mark.parametrize(
    ("tokens_for", "fault"),
    [
        (lambda i: range(i + 50, i + 850, 100), None),
        (lambda i: [i, i + 100] * 4, "repeat themselves"),
        (lambda i: [*range(6), i + 100, i + 200], "say the same to every prompt"),
        (lambda i: range(i, i + 800, 100) if i % 3 else [3], "come out empty"),
    ],
)
def test_each_kind_of_unsound_text_is_noticed(tokens_for, fault):
    def soundness(tokens_for):
        rows = [tuple(tokens_for(i)) for i in range(12)]
        return Soundness.of(
            [Reply(Prompt.from_text("?"), "a" * (len(row) - 1), (i,), row) for i, row in enumerate(rows)]
        )

    assert soundness(tokens_for).fault_beside(soundness(lambda i: range(i, i + 800, 100))) == fault


def test_the_size_of_the_held_out_set_does_not_change_the_adapter(tmp_path):
    for count in (2, 16):
        tune(tmp_path / str(count), max_kl=2, **{"data.held_out": PROMPTS[48 : 48 + count]})
    assert weights_of(tmp_path / "2") == weights_of(tmp_path / "16")


@pytest.mark.parametrize(
    ("template", "lengths", "least", "most"),
    [
        ({}, range(20, 100), 92, 160),
        ({}, [600], 32, 32),
        ({}, [100, 600], 512, 512),
        ({"chat_template": False}, [100], 32, 32),
    ],
    ids=["ends", "never ends", "ends at times", "plain text"],
)
def test_with_no_length_given_replies_get_room_to_end(tmp_path, monkeypatch, capsys, template, lengths, least, most):
    script_replies(monkeypatch, lambda request: [10 + request.seed % 99] * lengths[request.seed % len(lengths)] + [3])
    keys = {
        "generation.max_new_tokens": None,
        "budget.judge_calls": 4,
        "verdict_tr.extra_replies": 0,
        "data.held_out": 2,
    }
    keys |= {f"generation.{key}": value for key, value in template.items()}
    tune(tmp_path, lambda prompts, replies: [0] * len(replies), tiny_model(max_position_embeddings=1024), **keys)
    chosen = json.loads((tmp_path / "run.json").read_text())["recipe"]["generation"]["max_new_tokens"]
    assert least <= chosen <= most
    said = capsys.readouterr().err
    assert f"Replies may have {chosen} tokens" in said
    assert said.index("The whole run will take about") < said.index("Round 1 of 1")


def test_replies_with_the_same_tokens_in_another_order_are_different(tmp_path, monkeypatch):
    script_replies(
        monkeypatch, lambda request: torch.randperm(5, generator=torch.manual_seed(request.seed)).add(40).tolist()
    )
    summary = tune(tmp_path, lambda prompts, replies: [ord(reply[0]) for reply in replies], max_kl=2)
    assert summary["rounds"][-1]["evidence"] > 3


def test_calls_that_equal_replies_save_go_to_further_prompts(tmp_path, monkeypatch):
    varies = set(PROMPTS[::2])
    script_replies(monkeypatch, lambda request: [40 + request.seed % 60 * (request.prompt.text in varies), 3])
    summary = tune(tmp_path, lambda prompts, replies: [ord(reply[0]) for reply in replies])
    assert 0.65 * 128 < summary["judge_calls"] <= 128  # Half of the calls would go unused otherwise.


def test_where_most_prompts_tie_the_others_are_asked_again(tmp_path):
    telling, asked = set(PROMPTS[:48:6]), Counter()

    def ties_on_most(prompts, replies):
        asked.update(prompt in telling for prompt in prompts if prompt in PROMPTS[:48])
        return [
            score * (prompt in telling) for prompt, score in zip(prompts, count_letters(prompts, replies), strict=True)
        ]

    tune(tmp_path, ties_on_most, **{"budget.judge_calls": 384, "replay.replies_per_prompt": 4})
    assert asked[True] / asked.total() > 1.3 / 6  # Two whole passes over the prompts would give exactly one in six.


def test_the_summary_has_the_mean_score_and_replies_of_independent_noise(tmp_path, capsys):
    def is_long(prompts, replies):
        return [count > 12 for count in count_letters(prompts, replies)]

    held_out = tune(tmp_path, is_long, max_kl=0.02)["held_out"]
    rows = rows_of(tmp_path / "evaluation/replies.jsonl")
    shares = {side: fmean(is_long(rows, [row[side] for row in rows])) for side in ("base", "tuned")}
    assert held_out["score"] == shares | {"binary": True}
    assert f"{shares['base']:.1%} of replies before, {shares['tuned']:.1%} after" in capsys.readouterr().out
    assert held_out["kl"] > 0
    assert not any(row["base"] == row["tuned"] for row in rows)  # With shared noise, most would be equal.


def test_a_resumed_round_learns_from_the_logged_replies_where_it_samples_others(tmp_path, monkeypatch):
    before = tune(tmp_path, max_kl=2)
    last = sorted((tmp_path / "checkpoints").iterdir())[-1]
    advantages = load_file(last)["replies/advantages"]
    last.unlink()
    (manifest := tmp_path / "run.json").write_text(
        manifest.read_text().replace('"finished": true', '"finished": false')
    )
    real = InProcessSampler.sample
    monkeypatch.setattr(
        InProcessSampler,
        "sample",
        lambda self, requests, *rest, **options: real(
            self, [replace(r, seed=r.seed + 1) for r in requests], *rest, **options
        ),
    )
    after = tune(tmp_path, max_kl=2)
    assert (after["judge_calls"], after["comparisons"]) == (before["judge_calls"], before["comparisons"])
    assert torch.equal(load_file(last)["replies/advantages"], advantages)
