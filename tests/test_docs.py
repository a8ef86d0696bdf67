"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import yaml

import rlhfcomp
from rlhfcomp.ablation.study import Study
from rlhfcomp.ablation.sweep import Sweep
from rlhfcomp.ablation.whole_runs import WholeRunSweep
from rlhfcomp.cli.main import main
from rlhfcomp.config.files import load
from rlhfcomp.training.recipe import Recipe
from tests.support.models import PROMPTS, save_classifier, tiny_model, tiny_tokenizer
from tests.support.runs import ROOT, Project

PAGES = sorted(page for folder in (ROOT, ROOT / "docs", ROOT / "examples") for page in folder.glob("*.md"))
WALKTHROUGHS = ("README.md", "tutorial.md")  # test_examples.py follows these from top to bottom.


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pages_with(language):
    """Only pages that have such examples, so that no case passes by checking nothing."""
    pages = [page for page in PAGES if blocks(page, language) and page.name not in WALKTHROUGHS]
    assert pages, f"No {language} example was found."
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__, "model": tiny_model(), "tokenizer": tiny_tokenizer(), "prompts": PROMPTS}
    for code in blocks(page, "python"):
        exec(code, namespace)


def test_the_example_plugins_tune(tmp_path):
    project = Project(tmp_path)
    plugins = [code for code in blocks(ROOT / "docs/python.md", "python") if code.startswith("# mine.py")]
    (tmp_path / "mine.py").write_text("\n".join(plugins))
    adapter, optimizer = (
        {"kind": "custom", "factory": "mine.py:directions"},
        {"method": "mine.py:RandomSearch", "radius": 0.5},
    )
    recipe = yaml.safe_load(project.recipe.read_text()) | {"adapter": adapter, "optimizer": optimizer}
    project.recipe.write_text(yaml.safe_dump(recipe))
    summary = rlhfcomp.tune(project.recipe, output_dir=tmp_path / "run")
    assert summary["comparisons"] == 240
    assert 0.5 < summary["held_out"]["kl"] <= 3


def test_the_commands_for_your_own_model_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    project = Project(tmp_path)
    Path("my_prompts.jsonl").write_text("".join(f'{{"prompt": "{prompt}"}}\n' for prompt in PROMPTS))
    Path("new_prompts.txt").write_text("A new prompt\nAnother")
    Path("rewards.py").rename("other.py")
    save_classifier(tmp_path / load(Recipe, "demo").judge.model, "llama", ["NEGATIVE", "POSITIVE"])
    small = {"tune": ["--data.held_out", "8", "--budget.judge_calls", "32", "--generation.max_new_tokens", "8"]}
    lines = "".join(blocks(ROOT / "docs/tuning.md", "sh")).replace("MY_MODEL", project.model).splitlines()
    assert any(line.startswith("rlhfcomp tune") for line in lines)
    for line in lines:
        _, command, *flags = shlex.split(line, comments=True)
        assert main([command, *flags, *small.get(command, [])]) == 0, line


@pages_with("yaml")
def test_recipe_and_study_examples_parse(page):
    for keys in map(yaml.safe_load, blocks(page, "yaml")):
        if "methods" in keys:
            assert (WholeRunSweep if "judge_calls" in keys else Sweep)(load(Study, None, keys)).cases
        else:
            load(Recipe, "demo", keys)


def found_in_pages(pattern):
    found = [(page, match) for page in PAGES for match in re.findall(pattern, page.read_text())]
    assert len(found) > 5
    return found


def test_links_lead_somewhere():
    for page, (target, anchor) in found_in_pages(r"\]\((?!https://)([^)#]*)#?([^)]*)\)"):
        path = page.parent / target if target else page
        assert path.exists(), f"{page.name}: {target}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            assert anchor in anchors, f"{page.name}: {target}#{anchor}"


def test_named_files_exist():
    folders = ["recipes", "scripts", "launchers", "benchmarks", "examples"]
    folders += [path.name for path in (ROOT / "rlhfcomp").iterdir() if path.is_dir()]
    for page, name in found_in_pages(rf"\b(?:{'|'.join(folders)})/[\w/]+\.(?:yaml|py)"):
        assert (ROOT / name).exists() or (ROOT / "rlhfcomp" / name).exists(), f"{page.name}: {name}"


def test_named_keys_exist():
    sections = "|".join(name for name in Recipe.model_fields if name not in ("model", "optimizer"))
    reference = runpy.run_path(str(ROOT / "scripts/recipe_reference.py"))["PAGE"]
    for page, key in found_in_pages(rf"(?:`|--)((?:{sections})\.\w+)"):
        assert key.endswith(".py") or re.search(rf"`{key}[`:]", reference), f"{page.name}: {key}"


def test_the_recipe_reference_is_current():
    page = runpy.run_path(str(ROOT / "scripts/recipe_reference.py"))["PAGE"]
    assert (ROOT / "docs/recipe.md").read_text() == page + "\n"
