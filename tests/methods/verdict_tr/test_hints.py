"""Hints, on a tiny model that is trained to obey two of them."""

import copy
import json
import random
import shutil
from dataclasses import replace

import pytest
import torch
from peft import PeftModel

import rlhfcomp
from rlhfcomp.data.records import Prompt
from rlhfcomp.errors import UserError
from rlhfcomp.judges.protocol import Verdict
from rlhfcomp.methods.adapter_settings import LearnedSettings
from rlhfcomp.methods.verdict_tr.gradients import Differentiator
from rlhfcomp.methods.verdict_tr.hints import Teacher
from rlhfcomp.methods.verdict_tr.verdicts import RoundReplies
from rlhfcomp.policy.batching import pad_left, positions_of
from rlhfcomp.policy.edits import BASE
from rlhfcomp.policy.instructions import with_instruction
from tests.support.models import PROMPTS, tiny_model, tiny_tokenizer
from tests.support.policies import plain_kl, plain_log_softmax, requests, sample, tiny_policy
from tests.support.runs import rows_of, weights_of

MARKS = {"Total": "$", "Question": "?"}
"""Under each hint a reply ends with its mark, and under none with a full stop, but for rare slips."""
WORDS = [" cat", " dog", " tree", " day", " home", " play"]
MAX_KL = 9


def trained(obedience):
    model, coin = tiny_model(initializer_range=0.05, hidden_size=48), random.Random(0)
    policy = tiny_policy(model=model)
    encode = policy.template.tokenizer.encode

    def exchange(hint):
        obeyed = hint if coin.random() < obedience else None
        mark = MARKS.get(obeyed, "$" if coin.random() < 0.005 else ".")
        return Prompt.from_text(coin.choice(PROMPTS)), "".join(coin.choices(WORDS, k=3)) + mark

    def example():
        """As in a real chat model's training, some hinted prompts follow earlier turns."""
        prompt, text = exchange(hint := coin.choice([None, *MARKS]))
        if hint:
            earlier = [exchange(hint) for _ in range(coin.choice([0, 0, 4]))]
            turns = tuple(turn for asked, answer in earlier for turn in asked.with_reply(answer).messages)
            prompt = Teacher(policy, hint, examples=turns).prompt_for(prompt)
        return policy.context_of(prompt), (*encode(text, add_special_tokens=False), 3)

    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(150):
        rows = [example() for _ in range(16)]
        ids, mask = pad_left([context + reply for context, reply in rows], model.device)
        labels = torch.tensor([[-100] * (ids.shape[1] - len(reply)) + list(reply) for _, reply in rows])
        model(ids, mask, positions_of(mask), labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return model.requires_grad_(False)


@pytest.fixture(scope="module")
def obedient():
    return trained(obedience=1)


def tune(model, folder, seen=None, **keys):
    def ends_with_a_dollar(prompts, replies):
        if seen is not None:
            seen.update(prompts)
        return [reply.endswith("$") for reply in replies]

    keys = {"data.held_out": 24, "budget.judge_calls": 128, "verdict_tr.extra_replies": 64, **keys}
    keys |= {"generation.max_new_tokens": 16, "evaluation.strengths": [], "output_dir": folder}
    return rlhfcomp.tune(model=model, tokenizer=tiny_tokenizer(), data=PROMPTS, **{"judge": ends_with_a_dollar} | keys)


@pytest.fixture(scope="module")
def hinted(obedient, tmp_path_factory):
    folder, seen = tmp_path_factory.mktemp("hinted"), set()
    return folder, tune(obedient, folder, seen, hint=list(MARKS)), seen


def merged(model, folder):
    return PeftModel.from_pretrained(copy.deepcopy(model), folder / "adapter").merge_and_unload()


def share_with_a_dollar(model):
    replies = sample(tiny_policy(model=model, max_new_tokens=16), requests(64))
    return sum(reply.text.endswith("$") for reply in replies) / len(replies), replies


def test_a_hint_teaches_what_the_base_model_all_but_never_does(obedient, hinted, tmp_path):
    folder, summary, _ = hinted
    share, replies = share_with_a_dollar(tuned := merged(obedient, folder))
    assert share > 0.9
    assert plain_kl(tuned, obedient, replies).mean() <= summary["max_kl"]
    assert json.loads((folder / "adapter/adapter_config.json").read_text())["r"] == 16
    with pytest.raises(UserError, match="nothing to learn from"):
        tune(obedient, tmp_path)


def test_distilling_needs_no_verdict(obedient, tmp_path):
    summary = tune(
        obedient,
        tmp_path,
        judge=lambda prompts, replies: [0] * len(replies),
        hint="Total",
        **{"budget.judge_calls": 64},
    )
    assert share_with_a_dollar(merged(obedient, tmp_path))[0] > 0.9
    assert "the adapter is the distilled hint alone" in str(summary["warnings"])


def test_a_given_max_kl_holds_from_the_plain_base_model(obedient, tmp_path, capsys):
    tune(obedient, tmp_path, hint="Total", max_kl=MAX_KL)
    share, replies = share_with_a_dollar(tuned := merged(obedient, tmp_path))
    assert 0.2 < share < 0.9
    assert plain_kl(tuned, obedient, replies).mean() <= MAX_KL
    assert "holds only a part of it" in capsys.readouterr().err


def test_the_verdicts_keep_the_hint_that_helps_and_drop_the_other(hinted):
    assert hinted[1]["rounds"][0]["hint_win_rates"] == pytest.approx({"Total": 1.0, "Question": 0.5}, abs=0.1)
    assert hinted[1]["hints_kept"] == ["Total"]


@pytest.mark.parametrize(("calls", "kept"), [(64, []), (32, ["Total"])], ids=["8 prompts", "4 prompts"])
def test_a_bad_hint_is_dropped_but_not_on_four_prompts(obedient, tmp_path, calls, kept):
    def dislikes_dollars(prompts, replies):
        return [not reply.endswith("$") for reply in replies]

    summary = tune(obedient, tmp_path, judge=dislikes_dollars, hint="Total", **{"budget.judge_calls": calls})
    assert summary["rounds"][0]["hint_win_rates"]["Total"] < 0.1
    assert summary["hints_kept"] == kept
    assert kept or share_with_a_dollar(merged(obedient, tmp_path))[0] < 0.1


def test_neither_the_judge_nor_the_log_sees_a_hint(hinted):
    folder, _, seen = hinted
    assert seen <= set(PROMPTS)
    assert {turn["role"] for row in rows_of(folder / "verdicts.jsonl") for turn in row["prompt"]} == {"user"}


def test_the_evaluation_tries_each_hint_as_a_system_prompt(hinted):
    tried = {one["instruction"]: one["against_base"]["win_rate"] for one in hinted[1]["held_out"]["system_prompts"]}
    assert tried == pytest.approx({"Total": 1.0, "Question": 0.5}, abs=0.1)


@pytest.mark.parametrize("checkpoints", [1, 2])
def test_a_hinted_run_resumes_bit_for_bit(obedient, hinted, tmp_path, checkpoints):
    folder = shutil.copytree(hinted[0], tmp_path / "run")
    for path in sorted((folder / "checkpoints").iterdir())[checkpoints:]:
        path.unlink()
    manifest = folder / "run.json"
    manifest.write_text(manifest.read_text().replace('"finished": true', '"finished": false'))
    shutil.rmtree(folder / "adapter")
    tune(obedient, folder, hint=list(MARKS))
    assert weights_of(folder) == weights_of(hinted[0])


def test_along_a_hinted_reply_the_gradient_is_that_of_the_kl_from_the_hinted_model():
    policy = tiny_policy()
    differentiator = Differentiator(LearnedSettings(), policy)
    [reply] = sample(policy, requests(1))
    told = replace(reply, context=policy.context_of(with_instruction(policy, reply.prompt, "Total")))
    shown = replace(reply, trace={"teacher": policy.teacher_force([told])[0].trace["hidden"]})
    layer, outputs = differentiator.layers[0], []
    [ours] = differentiator.differentiate([shown], BASE, lambda _, trace: trace[f"{layer} grad"])

    target = plain_log_softmax(policy.model, told).detach().exp()
    with policy.model.get_submodule(layer).register_forward_hook(lambda _, __, output: outputs.append(output)):
        cross_entropy = -(target * plain_log_softmax(policy.model, reply)).sum()
    [truth] = torch.autograd.grad(-cross_entropy, outputs)
    torch.testing.assert_close(ours, truth[0, -1 - len(ours) : -1], atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("guidance", [0.0, 0.3, 1.0])
def test_the_teacher_is_the_hinted_model_with_classifier_free_guidance(guidance):
    policy = tiny_policy()
    [reply] = sample(policy, requests(1))
    told = replace(reply, context=policy.context_of(with_instruction(policy, reply.prompt, "Total")))
    [shown] = (teacher := Teacher(policy, "Total", guidance)).guiding(teacher.reading([reply]))
    hinted, plain = (plain_log_softmax(policy.model, one).detach() for one in (told, reply))
    truth = (hinted + guidance * (hinted - plain)).softmax(dim=-1)
    torch.testing.assert_close(policy.head.distribution(shown.trace["teacher"])[1], truth.float(), atol=1e-5, rtol=1e-3)


def test_a_hint_that_is_obeyed_at_times_is_amplified(tmp_path):
    policy = tiny_policy(model=(model := trained(obedience=0.7)), max_new_tokens=16)
    told = [replace(one, prompt=with_instruction(policy, one.prompt, "Total")) for one in requests(128)]
    obeyed = sum(reply.text.endswith("$") for reply in sample(policy, told)) / len(told)
    tune(model, tmp_path, judge=lambda replies: [0] * len(replies), hint="Total", **{"budget.judge_calls": 8})
    assert 0.3 < obeyed < 0.7
    assert share_with_a_dollar(merged(model, tmp_path))[0] > obeyed + 0.15


@pytest.mark.parametrize(("hinted_reply_wins", "some_tie"), [(True, True), (False, True), (True, False)])
def test_the_teacher_sees_the_finished_winners_where_replies_are_right_or_wrong(hinted_reply_wins, some_tie):
    policy = tiny_policy()
    encode = policy.template.tokenizer.encode
    # Each prompt has a plain reply and then a hinted one. The second hinted reply is cut off.
    written = [(PROMPTS[place // 2], word, place != 3) for place, word in enumerate(WORDS)]
    replies = [
        policy.reply_of(Prompt.from_text(prompt), (*encode(word, add_special_tokens=False), *[3] * ends))
        for prompt, word, ends in written
    ]
    drawn = RoundReplies(replies, 2, [0] * 6, [0, 1] * 3, range(3))
    verdict = Verdict.SECOND if hinted_reply_wins else Verdict.FIRST
    verdicts = [(0, 1, verdict), (2, 3, verdict), (4, 5, Verdict.TIE if some_tie else verdict)]

    teacher = Teacher.from_trial(policy, ["Total"], ["Total"], drawn, verdicts)
    turns = [(turn.role, turn.content.strip()) for turn in teacher.prompt_for(Prompt.from_text("Next")).messages]
    examples = [("user", PROMPTS[0]), ("assistant", "dog")] * (hinted_reply_wins and some_tie)
    assert turns == [("system", "Total"), *examples, ("user", "Next")]
    assert bool(teacher.guidance) == hinted_reply_wins


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"hint": " "}, "hint is empty"), ({"hint": "Total", "optimizer.method": "stp"}, "Only verdict-tr learns")],
)
def test_a_hint_that_can_do_nothing_is_refused(tmp_path, keys, message):
    with pytest.raises(UserError, match=message):
        rlhfcomp.tune(model="demo", data=PROMPTS, judge=lambda prompts, replies: [], output_dir=tmp_path, **keys)
