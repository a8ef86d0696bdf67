import json
from itertools import count

import pytest
import yaml

from rlhfcomp.cli.main import main
from tests.support.chat_server import chat_server, completion, failure, prefer_good, replies_in
from tests.support.models import save_tiny_model

# By the word "good", six are right, two tied and two wrong. The chosen reply is always the longer.
PAIRS = [("good day", "poor")] * 6 + [("nice day", "poor")] * 2 + [("nice day", "good")] * 2


@pytest.fixture
def pairs(tmp_path):
    rows = [{"prompt": f"Day {n}?", "chosen": chosen, "rejected": other} for n, (chosen, other) in enumerate(PAIRS)]
    (tmp_path / "pairs.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return ["--data.path", str(tmp_path / "pairs.jsonl")]


def flags(judge):
    return [word for key, value in judge.items() for word in (f"--judge.{key}", str(value))]


def test_figures_match_a_count_by_hand(pairs, capsys):
    usage = {"prompt_tokens": 100, "completion_tokens": 1}
    with chat_server(lambda request: completion(prefer_good(request), usage=usage)) as server:
        assert main(["check-judge", *pairs, *flags(server.settings)]) == 0
    report = capsys.readouterr().out
    assert "10: 6 right, 2 tied, 2 wrong, 0 unreadable" in report
    assert "Agreement    0.70" in report
    assert "Order flips  20%" in report
    assert "won 75% of decided pairs; by the labels, 100%" in report
    assert "Judge calls  20" in report
    assert "2,000 read, 20 written" in report


def test_unreadable_pairs_stay_out_of_the_agreement(pairs, capsys):
    with chat_server(lambda request: "Hmm" if "nice day" in replies_in(request) else prefer_good(request)) as server:
        main(["check-judge", *pairs, *flags(server.settings)])
    report = capsys.readouterr().out
    assert "6 right, 0 tied, 0 wrong, 4 unreadable" in report
    assert "Agreement    1.00" in report
    assert "'Hmm'" in report


def test_a_judge_that_always_prefers_the_first_reply_scores_one_half(pairs, tmp_path, capsys):
    (tmp_path / "first.py").write_text("def make(): return lambda prompts, *_: [-1] * len(prompts)")
    main(["check-judge", *pairs, *flags({"kind": "custom", "factory": f"{tmp_path}/first.py:make"})])
    report = capsys.readouterr().out
    assert "5 right, 0 tied, 5 wrong" in report
    assert "coin" in report


def test_a_tuning_recipe_gives_its_judge_and_nothing_else(pairs, tmp_path, capsys):
    (tmp_path / "rewards.py").write_text("def score(prompts, replies): return [len(text) for text in replies]")
    recipe = {
        "model": "never-loaded",
        "data": {"path": "prompts.csv", "columns": {"prompt": "question"}},
        "judge": {"kind": "function", "function": "rewards.py:score"},
        "budget": {"judge_calls": 4},
    }
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(recipe))
    command = ["check-judge", "--config", str(tmp_path / "recipe.yaml"), *pairs]
    assert main([*command, "--pairs", "7"]) == 0
    assert "7: 7 right" in capsys.readouterr().out
    assert main([*command, "--pair", "7"]) == 2
    assert "Did you mean 'pairs'?" in capsys.readouterr().err


def test_a_local_model(pairs, tmp_path, capsys):
    judge = {"kind": "local", "model": save_tiny_model(tmp_path / "model")}
    assert main(["check-judge", *pairs, *flags(judge), "--pairs", "3"]) == 0
    assert "Judge calls  6" in capsys.readouterr().out


def test_verdicts_before_an_error_are_reported(pairs, capsys):
    number, quota = count(), failure(429, "No credit", "insufficient_quota")
    with chat_server(lambda request: prefer_good(request) if next(number) < 6 else quota) as server:
        assert main(["check-judge", *pairs, *flags(server.settings), "--judge.concurrency", "1"]) == 2
    printed = capsys.readouterr()
    assert "Pairs        3:" in printed.out
    assert "quota is used up" in printed.err
