"""Runs that began under formats 2 and 3 keep their recipe, their defaults and every verdict."""

import shutil
from pathlib import Path

import pytest
from safetensors.torch import load_file

from rlhfcomp.cli.main import main
from rlhfcomp.config.packaged import packaged_recipes
from rlhfcomp.training.recipe import load_recipe
from tests.compatibility.test_format_1 import rewind, verdicts_of
from tests.support.runs import ROOT, summary_of

TUNING_RECIPES = [name for name in packaged_recipes() if "/" not in name and name != "hub"]


def in_a_copy(version, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / f"tests/fixtures/format-{version}", tmp_path / "copy"))
    return Path("run")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("checkpoints", [0, 1, 2])
def test_it_resumes_with_its_defaults_and_learns_from_every_logged_verdict(version, checkpoints, tmp_path, monkeypatch):
    run = in_a_copy(version, tmp_path, monkeypatch)
    before, verdicts = summary_of(run), verdicts_of(run)
    advantages = load_file(run / "checkpoints/round-002.safetensors")["replies/advantages"]
    rewind(run, checkpoints, lines_lost=0)
    assert main(["tune", "--config", "recipe.yaml"]) == 0
    after = summary_of(run)
    assert verdicts_of(run) == verdicts
    assert [after[key] for key in ("judge_calls", "comparisons", "max_kl")] == [
        before["judge_calls"],
        before["comparisons"],
        5,
    ]
    assert load_file(run / "checkpoints/round-002.safetensors")["replies/advantages"].equal(advantages)


@pytest.mark.parametrize("name", TUNING_RECIPES)
def test_a_packaged_recipe_names_the_wheels_model_only_for_a_run_that_began_with_it(name, tmp_path, monkeypatch):
    in_a_copy(3, tmp_path, monkeypatch)
    assert load_recipe(name, {"output_dir": "new"}).model == "openai-community/gpt2"
    assert load_recipe(name, {"output_dir": "run"}).model == "demo"


def test_the_earlier_demo_stays_with_its_run_after_an_extension(tmp_path, monkeypatch):
    in_a_copy(3, tmp_path, monkeypatch)
    assert main(["tune", "--config", "recipe.yaml", "--budget.judge_calls", "48"]) == 0
    recipe = load_recipe("demo", {"output_dir": "run"})
    assert (recipe.judge.kind, recipe.generation.temperature, recipe.budget.judge_calls) == ("function", 0.7, 1024)
    assert Path(recipe.data.path).name == "prompts.txt"


def test_naming_a_function_alone_still_replaces_the_demos_judge(tmp_path, monkeypatch):
    in_a_copy(3, tmp_path, monkeypatch)
    assert load_recipe("demo", {"judge.function": "rewards.py:score"}).judge.kind == "function"
