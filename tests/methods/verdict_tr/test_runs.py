"""Whole runs of the default method, on a tiny model whose judge counts letters."""

import json
import random
import shutil
from itertools import pairwise
from statistics import median

import pytest
import torch
from peft import PeftModel
from safetensors.torch import load, load_file
from transformers import AutoModelForCausalLM

import rlhfcomp
from rlhfcomp.config.files import load as load_settings
from rlhfcomp.errors import UserError
from rlhfcomp.methods.verdict_tr import belief, method, trust_region
from rlhfcomp.samplers.in_process import InProcessSampler
from rlhfcomp.training.recipe import Recipe
from rlhfcomp.training.settle import method_for
from tests.support.models import PROMPTS, tiny_model, tiny_tokenizer
from tests.support.policies import plain_kl, requests, sample, tiny_policy
from tests.support.runs import Project, calls_in, paired_win_rate, rows_of, summary_of, weights_of


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return Project(tmp_path_factory.mktemp("default"), default_method=True)


@pytest.fixture(scope="module")
def finished(project):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CALL_LOG", str(project.folder / "calls.log"))
        project.finish(project.folder / "finished")
    return project.folder / "finished"


def letters(prompts, replies):
    return [sum(map(str.isalpha, reply.encode("ascii", "ignore").decode())) for reply in replies]


def tune_in_memory(folder, judge, model=None, **keys):
    keys = {"data.held_out": 16, "budget.judge_calls": 64, "generation.max_new_tokens": 8, **keys}
    keys["evaluation.strengths"] = []
    model = model or tiny_model()
    return rlhfcomp.tune(model=model, tokenizer=tiny_tokenizer(), data=PROMPTS, judge=judge, output_dir=folder, **keys)


def test_it_wins_within_the_kl_limit_and_counts_every_call_and_verdict(project, finished):
    summary = summary_of(finished)
    assert paired_win_rate(project.model, finished, pairs=512) > 0.62  # Seeds give 0.65 to 0.74.
    assert 2 < summary["tuning_kl"] <= 3
    assert summary["held_out"]["kl"] <= 3
    assert summary["judge_calls"] == 256
    assert calls_in(project.folder / "calls.log").total() == 256 + summary["held_out"]["judge_calls"]
    assert summary["comparisons"] == sum(len(rows_of(log)) for log in finished.glob("verdicts*.jsonl"))
    confirmed = [(old, new) for old, new in pairwise(summary["rounds"]) if new.get("last_step") == "confirmed"]
    assert min(new["radius"] / old["radius"] for old, new in confirmed) == pytest.approx(1.5)
    assert "Tests of the steps" in (finished / "report.html").read_text()


def test_the_export_is_a_plain_lora_of_rank_16_on_several_blocks(project, finished):
    config = json.loads((finished / "adapter/adapter_config.json").read_text())
    assert (config["r"], len(config["target_modules"])) == (16, 6)
    ids, base = torch.tensor([[0, 5, 6, 7]]), AutoModelForCausalLM.from_pretrained(project.model)
    before = base(ids).logits
    tuned = PeftModel.from_pretrained(base, finished / "adapter")
    live = tuned(ids).logits
    torch.testing.assert_close(tuned.merge_and_unload()(ids).logits, live, atol=1e-3, rtol=1e-3)
    assert (live - before).abs().max() > 0.1


def test_only_the_order_of_the_scores_matters(project, finished, tmp_path):
    project.finish(tmp_path, "--judge.function", "rewards.py:exponential")
    assert weights_of(tmp_path) == weights_of(finished)


@pytest.mark.parametrize(
    "flags",
    [
        ("--judge", "{kind: custom, factory: 'rewards.py:comparing'}"),
        ("--adapter.backward", "false"),
        ("--verdict_tr", "{extra_replies: 0, test_steps: false}"),
        ("--verdict_tr.curvature", "true"),
        ("--adapter.kind", "learned", "--adapter.dim", 4, "--optimizer.method", "sign-sgd"),
        ("--adapter.kind", "learned", "--adapter.dim", 4, "--feedback", "duel", "--budget.judge_calls", 768),
    ],
    ids=["pairwise", "forward only", "plain", "curvature", "sign-sgd", "duel"],
)
def test_every_variant_wins_within_its_budget(project, tmp_path, flags):
    summary = project.finish(tmp_path, *flags)
    assert paired_win_rate(project.model, tmp_path) > 0.58
    assert summary["tuning_kl"] <= 3
    assert summary["judge_calls"] <= json.loads((tmp_path / "run.json").read_text())["recipe"]["budget"]["judge_calls"]


@pytest.mark.parametrize("flags", [(), ("--adapter.kind", "learned", "--optimizer.method", "posterior-tr")])
def test_a_file_of_pairs_teaches_it(project, tmp_path, flags):
    summary = project.finish(tmp_path, *project.from_pairs, *flags)
    assert summary["held_out"]["pair_accuracy"] > 0.9
    assert (summary["judge_calls"], summary["tuning_kl"] <= 3) == (0, True)


def test_more_comparisons_take_in_more_pairs_and_then_change_nothing(project, tmp_path):
    totals = [project.finish(tmp_path, *project.from_pairs, "--budget.comparisons", n)["comparisons"] for n in (20, 50)]
    weights = weights_of(tmp_path)
    assert totals == [20, 32]
    project.finish(tmp_path, *project.from_pairs, "--budget.comparisons", 99)
    assert weights_of(tmp_path) == weights


def test_a_random_judge_is_given_little_kl_and_the_run_says_so(tmp_path):
    def coin(prompts, replies):
        return [random.Random(repr(pair)).random() for pair in zip(prompts, replies, strict=True)]

    runs = [tune_in_memory(tmp_path / str(seed), coin, seed=seed) for seed in range(5)]
    assert median(run["held_out"]["kl"] for run in runs) < 0.05
    assert sum("show no slope" in str(run["warnings"]) for run in runs) >= 3


@pytest.mark.parametrize("keys", [{"budget.judge_calls": 32}, {"budget.judge_calls": 4, "verdict_tr.extra_replies": 0}])
def test_a_judge_that_sees_only_ties_leaves_the_base_model(tmp_path, keys):
    summary = tune_in_memory(tmp_path, lambda prompts, replies: [0] * len(replies), **keys)
    assert any("show no slope" in warning for warning in summary["warnings"])
    assert not any(weight.any() for name, weight in load(weights_of(tmp_path)).items() if "lora_B" in name)


def test_a_step_that_fresh_verdicts_refute_is_undone(tmp_path):
    calls = 0

    def fickle(prompts, replies):
        nonlocal calls
        calls += len(replies)
        return [score * (1 if calls <= 384 else -1) for score in letters(prompts, replies)]

    keys = {"budget.judge_calls": 768, "replay.rounds": 2, "max_kl": 8}
    assert tune_in_memory(tmp_path, fickle, **keys)["rounds"][1]["last_step"] == "undone"
    assert not load_file(tmp_path / "checkpoints/round-002.safetensors")["thetas"][1].any()


def test_verdicts_label_the_judged_replies_and_their_model_labels_the_extra_ones(tmp_path, monkeypatch):
    fits, real = [], belief.GradientBelief.fit
    monkeypatch.setattr(belief.GradientBelief, "fit", lambda *given: fits.append(given) or real(*given))
    tune_in_memory(tmp_path, letters, **{"replay.rounds": 1, "verdict_tr.extra_replies": 32})
    [(_, kept, _, labels, _)] = fits
    assert torch.equal(labels[kept.judged], kept.advantages[kept.judged])
    assert labels[~kept.judged].count_nonzero() == 32


def test_a_round_that_leaves_the_belief_moves_into_the_stored_prior_mean(tmp_path, monkeypatch):
    monkeypatch.setattr(belief, "KEPT_REPLIES", 32)
    tune_in_memory(tmp_path, letters, **{"replay.rounds": 2, "verdict_tr.extra_replies": 0})
    stored = [load_file(tmp_path / f"checkpoints/round-00{number}.safetensors") for number in (1, 2)]
    assert [bool(tensors["prior_mean"].any()) for tensors in stored] == [False, True]


def test_the_adapter_stops_at_the_peak_that_the_hessian_predicts(tmp_path, monkeypatch):
    monkeypatch.setattr(trust_region.Line, "peak", lambda self: 0.8)
    summary = tune_in_memory(tmp_path, letters, **{"replay.rounds": 2, "verdict_tr.extra_replies": 0})
    assert summary["rounds"][0]["kl"] == pytest.approx(0.8**2 / 2)


@pytest.mark.parametrize(("max_kl", "checked"), [(2, (384 + 80) // 7), (None, 16)], ids=["at the limit", "far from it"])
def test_extra_sampling_is_bounded_and_held_out_prompts_wait_for_the_evaluation(tmp_path, monkeypatch, max_kl, checked):
    asked, real = [], InProcessSampler.sample

    def spy(self, requests, *args, **options):
        asked.append([request.prompt.text for request in requests])
        return real(self, requests, *args, **options)

    monkeypatch.setattr(InProcessSampler, "sample", spy)
    model, keys = tiny_model().train(), {"verdict_tr.extra_replies": 80, "budget.judge_calls": 384, "replay.rounds": 2}
    summary = tune_in_memory(tmp_path, letters, model, max_kl=max_kl, **keys)
    held_out = {row["prompt"] for row in rows_of(tmp_path / "evaluation/replies.jsonl")}
    del asked[0]  # The check of the numerics.
    assert not held_out & {prompt for call in asked[:-2] for prompt in call}
    assert sum(map(len, asked[:3])) == 384 + 80
    assert {len(call) for call in asked[3:-2]} == {checked}  # The KL check.
    assert summary["judge_calls"] == 384
    assert all(weight.requires_grad and weight.grad is None for weight in model.parameters())


@pytest.mark.parametrize("share", [0.3, 4.0])
def test_the_export_has_the_intended_kl_and_never_more_than_the_limit(project, tmp_path, monkeypatch, share):
    """The rounds aim at a share of the limit, and their estimate of the KL is made four times too small."""
    whitened = trust_region._whitened
    monkeypatch.setattr(trust_region, "_whitened", lambda fisher: whitened(fisher / 4))
    monkeypatch.setattr(method, "TARGET_SHARE", share)
    intended = project.finish(tmp_path, "--replay.rounds", 1)["rounds"][-1]["kl"]
    assert intended == pytest.approx(3 * share)
    base = AutoModelForCausalLM.from_pretrained(project.model)
    tuned = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(project.model), tmp_path / "adapter")
    replies = sample(tiny_policy(model=tuned.merge_and_unload(), max_new_tokens=8), requests(64))
    assert 0.75 * min(intended, 3) < plain_kl(tuned, base, replies).mean() < min(1.25 * intended, 3)


def test_a_limit_under_the_rounding_errors_gives_the_base_model(tmp_path):
    summary = tune_in_memory(tmp_path, letters, max_kl=1e-12, budget={"judge_calls": 384})
    assert summary["rounds"][-1]["kl"] > 0
    assert summary["tuning_kl"] == 0
    assert "the export is the base model" in str(summary["warnings"])


@pytest.mark.parametrize("checkpoints", [0, 1, 3])
def test_a_resumed_run_ends_bit_for_bit_and_asks_nothing_again(project, finished, tmp_path, checkpoints, monkeypatch):
    run = shutil.copytree(finished, tmp_path / "run", ignore=shutil.ignore_patterns("adapter", "summary.json"))
    for path in sorted(run.glob("checkpoints/*"))[checkpoints:]:
        path.unlink()
    (run / "run.json").write_text(json.dumps(json.loads((run / "run.json").read_text()) | {"finished": False}))
    monkeypatch.setenv("CALL_LOG", str(tmp_path / "calls.log"))
    project.finish(run)
    assert weights_of(run) == weights_of(finished)
    last = [load_file(max(folder.glob("checkpoints/*"))) for folder in (run, finished)]
    torch.testing.assert_close(*last, atol=0, rtol=0)
    assert not (tmp_path / "calls.log").exists()


def test_a_larger_budget_adds_rounds_on_new_questions(project, finished, tmp_path):
    run = shutil.copytree(finished, tmp_path / "run")
    summary = project.finish(run, "--budget.judge_calls", 384)
    assert summary["rounds"][:8] == summary_of(finished)["rounds"]
    assert (len(summary["rounds"]), summary["judge_calls"]) == (12, 384)


def test_an_interrupted_run_exports_its_adapter_so_far(project, tmp_path, monkeypatch):
    for name, value in {"CALL_LOG": tmp_path / "calls.log", "STOP_AT": 150, "STOP_WITH": "SIGTERM"}.items():
        monkeypatch.setenv(name, str(value))
    assert project.tune(tmp_path / "run") == 130
    assert any(weight.any() for name, weight in load(weights_of(tmp_path / "run")).items() if "lora_B" in name)


def test_two_processes_survive_a_kill_and_agree_with_one(project, finished, tmp_path):
    run, log = tmp_path / "run", tmp_path / "calls.log"
    assert project.launch(run, processes=2, CALL_LOG=log, STOP_AT=150, STOP_WITH="SIGKILL").returncode != 0
    done = project.launch(run, processes=2, CALL_LOG=log)
    assert done.returncode == 0, done.stderr
    assert {line[0] for line in log.read_text().splitlines()} == {"0", "1"}
    assert rows_of(run / "verdicts.jsonl") == rows_of(finished / "verdicts.jsonl")
    assert weights_of(run) == weights_of(finished)


def test_a_folder_that_began_with_steer_keeps_it_under_a_recipe_that_names_no_method(project, tmp_path):
    small = ("--budget.comparisons", 100, "--replay.rounds", 1)
    project.finish(tmp_path, *small, "--adapter.dim", 4, "--budget.judge_calls", 32)
    for calls in (48, 64):
        summary = project.finish(tmp_path, *small, "--budget", f"{{judge_calls: {calls}, comparisons: {4 * calls}}}")
        assert (summary["adapter_dim"], summary["judge_calls"]) == (4, calls)
    assert project.tune(tmp_path, *small, "--adapter.kind", "learned", "--budget.judge_calls", 96) == 2


@pytest.mark.parametrize(
    ("keys", "chosen", "cause"),
    [
        ({}, ("learned", "verdict-tr"), ""),
        ({"adapter": None, "optimizer": None}, ("learned", "verdict-tr"), ""),
        ({"feedback": "dataset", "adapter.start": "lora"}, ("learned", "verdict-tr"), ""),
        ({"adapter.backward": False, "adapter.gates": 4}, ("learned", "verdict-tr"), ""),
        ({"optimizer.method": "verdict-tr", "adapter.layers": [3]}, ("learned", "verdict-tr"), ""),
        ({"optimizer.method": "stp", "adapter.kind": "steer"}, ("steer", "stp"), ""),
        ({"adapter.kind": "learned", "feedback": "duel"}, ("learned", "posterior-tr"), "'feedback: duel'"),
        ({"adapter.layers": [3]}, ("steer", "posterior-tr"), "'adapter.layers'"),
        ({"optimizer.radius": 2}, ("steer", "posterior-tr"), "'optimizer.radius'"),
        ({"optimizer.method": "stp"}, ("steer", "stp"), "'optimizer.method'"),
        ({"feedback": "duel"}, ("steer", "posterior-tr"), "'feedback: duel'"),
        ({"adapter.kind": "tinylora"}, ("tinylora", "posterior-tr"), "'adapter.kind'"),
    ],
)
def test_a_key_that_implies_another_adapter_or_method_is_named_in_one_line(keys, chosen, cause, capsys):
    recipe = load_settings(Recipe, "demo", keys)
    method_for(recipe)
    assert (recipe.adapter.kind, recipe.optimizer.method) == chosen
    assert [line.partition(" implies ")[0] for line in capsys.readouterr().err.splitlines()] == [cause] * bool(cause)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"feedback": "duel"}, "no use for feedback: duel"),
        ({"adapter.kind": "steer"}, "cannot tune 'steer'"),
        ({"optimizer.radius": 1}, "no key 'optimizer.radius'"),
        ({"adapter.dim": 3}, "'adapter.dim' does nothing"),
        ({"optimizer.method": "stp", "verdict_tr.extra_replies": 0}, "do nothing for stp"),
    ],
)
def test_keys_that_would_do_nothing_are_refused(keys, message):
    with pytest.raises(UserError, match=message):
        load_settings(Recipe, "demo", {"optimizer.method": "verdict-tr"} | keys)
